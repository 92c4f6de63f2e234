# Three nodes and a gateway on one machine, for trying Strongroom out. There is no TLS on the API.
name: strongroom

x-common: &common
  build: {context: ../.., dockerfile: deploy/docker/Dockerfile}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *common
  configs: [{source: node, target: /etc/strongroom/node.hcl}]
  # Lets the node lock its memory without any capability.
  ulimits: {memlock: -1}
  stop_grace_period: 45s

services:
  node-1:
    <<: *node
    environment: {VAULT_RAFT_NODE_ID: node-1, VAULT_API_ADDR: "http://node-1:8200"}
    volumes: ["node-1:/var/lib/strongroom"]
  node-2:
    <<: *node
    environment: {VAULT_RAFT_NODE_ID: node-2, VAULT_API_ADDR: "http://node-2:8200"}
    volumes: ["node-2:/var/lib/strongroom"]
  node-3:
    <<: *node
    environment: {VAULT_RAFT_NODE_ID: node-3, VAULT_API_ADDR: "http://node-3:8200"}
    volumes: ["node-3:/var/lib/strongroom"]
  gateway:
    <<: *common
    command: [strongroom-gateway, -config=/etc/strongroom/gateway.hcl]
    configs: [{source: gateway, target: /etc/strongroom/gateway.hcl}]
    ports: ["127.0.0.1:8200:8200", "127.0.0.1:9102:9102"]
    stop_grace_period: 100s

configs:
  node: {file: node.hcl}
  gateway: {file: gateway.hcl}

volumes:
  node-1:
  node-2:
  node-3:
