# /etc/strongroom/node.hcl, the same on all five nodes. A node's name and addresses are in its node.env.

# The one place for logs that the unit lets the node write in.
audit_allowed_folders = ["/var/log/strongroom"]

storage "raft" {
  path = "/var/lib/strongroom"

  retry_join {
    leader_api_addr     = "https://192.0.2.21:8200"
    leader_ca_cert_file = "/etc/strongroom/tls/ca.pem"
  }

  retry_join {
    leader_api_addr     = "https://192.0.2.22:8200"
    leader_ca_cert_file = "/etc/strongroom/tls/ca.pem"
  }

  retry_join {
    leader_api_addr     = "https://192.0.2.23:8200"
    leader_ca_cert_file = "/etc/strongroom/tls/ca.pem"
  }

  retry_join {
    leader_api_addr     = "https://192.0.2.24:8200"
    leader_ca_cert_file = "/etc/strongroom/tls/ca.pem"
  }

  retry_join {
    leader_api_addr     = "https://192.0.2.25:8200"
    leader_ca_cert_file = "/etc/strongroom/tls/ca.pem"
  }
}

listener "tcp" {
  address       = "0.0.0.0:8200"
  tls_cert_file = "/etc/strongroom/tls/node.pem"
  tls_key_file  = "/etc/strongroom/tls/node.key"

  # The gateways' own addresses, not the floating one. Joining nodes and Prometheus send no such header.
  x_forwarded_for_authorized_addrs   = "192.0.2.11,192.0.2.12"
  x_forwarded_for_reject_not_present = false

  # A sealed node cannot check a token, so only thus can it tell Prometheus that it is sealed.
  telemetry {
    unauthenticated_metrics_access = true
  }
}
