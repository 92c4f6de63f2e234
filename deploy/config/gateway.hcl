# /etc/strongroom/gateway.hcl, the same on both gateways.

listener "tcp" {
  # The wildcard takes in the floating address whenever this host has it.
  address       = "0.0.0.0:8200"
  tls_cert_file = "/etc/strongroom/tls/gateway.pem"
  tls_key_file  = "/etc/strongroom/tls/gateway.key"
}

cluster {
  # All five, so that they can be unsealed through a gateway that has just started.
  nodes = [
    "https://node-1.strongroom.internal:8200",
    "https://node-2.strongroom.internal:8200",
    "https://node-3.strongroom.internal:8200",
    "https://node-4.strongroom.internal:8200",
    "https://node-5.strongroom.internal:8200",
  ]
  tls_ca_file = "/etc/strongroom/tls/ca.pem"
}

# Plain HTTP with no token: let only Prometheus reach it.
telemetry {
  address = "0.0.0.0:9102"
}
