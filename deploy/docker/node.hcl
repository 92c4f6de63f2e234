# compose.yaml gives each node its name and address.

storage "raft" {
  path = "/var/lib/strongroom"

  retry_join { leader_api_addr = "http://node-1:8200" }
  retry_join { leader_api_addr = "http://node-2:8200" }
  retry_join { leader_api_addr = "http://node-3:8200" }
}

listener "tcp" {
  address     = "0.0.0.0:8200"
  tls_disable = true
}
