# /etc/strongroom/gateway.hcl, the same on both gateways' hosts. Set the floating address and the nodes' addresses.

listener "tcp" {
  # The gateway starts even while the other host has this address. The certificate must be valid for it.
  address       = "192.0.2.10:8200"
  tls_cert_file = "/etc/strongroom/tls/gateway.pem"
  tls_key_file  = "/etc/strongroom/tls/gateway.key"
}

cluster {
  # It finds the other members.
  nodes       = ["https://192.0.2.21:8200", "https://192.0.2.22:8200", "https://192.0.2.23:8200"]
  tls_ca_file = "/etc/strongroom/tls/ca.pem"

  # Without this, a read could miss a write that the other gateway acknowledged just before the address moved.
  read_consistency = "strong"
}

# For keepalived's checks and for Prometheus. It asks for no token, so let no one else reach it.
telemetry {
  address = "0.0.0.0:9102"
}
