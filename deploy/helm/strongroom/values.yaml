image:
  # No image is published: build deploy/docker/Dockerfile and push it to a registry of your own.
  repository: strongroom
  # The chart's appVersion if empty.
  tag: ""
  pullSecrets: []

# A Secret with tls.crt, tls.key and ca.crt. The certificate must name *.RELEASE-nodes.NAMESPACE.svc, and whatever
# clients call the gateway, such as RELEASE.NAMESPACE.svc.
tlsSecret: strongroom-tls

node:
  # Before lowering this, remove the last nodes from the cluster.
  replicas: 5
  storage: 10Gi
  storageClass: ""
  # With false, nodes may share a Kubernetes node, and so fail together.
  oneToAHost: true
  # An unprivileged pod cannot lift its limit on locked memory. Keep swap off.
  disableMlock: true
  # Addresses and networks whose X-Forwarded-For is believed. Any pod in them can claim any client address.
  trustedProxies: []
  unauthenticatedMetrics: true
  # HCL, added at the top level.
  extraConfig: ""
  resources:
    requests: {cpu: 500m, memory: 1Gi}
  nodeSelector: {}
  tolerations: []

gateway:
  replicas: 2
  serviceType: ClusterIP
  serviceAnnotations: {}
  extraConfig: ""
  resources:
    requests: {cpu: 250m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []
