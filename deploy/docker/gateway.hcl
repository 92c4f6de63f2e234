listener "tcp" {
  address     = "0.0.0.0:8200"
  tls_disable = true
}

cluster {
  nodes = ["http://node-1:8200", "http://node-2:8200", "http://node-3:8200"]
}

telemetry {
  address = "0.0.0.0:9102"
}
