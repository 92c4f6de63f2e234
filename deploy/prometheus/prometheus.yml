# The alerts and dashboards rely on the two job names, and on a `cluster` label on every target.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: strongroom-node
    scheme: https
    metrics_path: /v1/sys/metrics
    params: {format: [prometheus]}
    tls_config: {ca_file: /etc/prometheus/strongroom-ca.pem}
    static_configs:
      - labels: {cluster: main}
        targets: ["192.0.2.21:8200", "192.0.2.22:8200", "192.0.2.23:8200", "192.0.2.24:8200", "192.0.2.25:8200"]
    metric_relabel_configs:
      # A node knows its cluster's name only while unsealed, which would split its series in two.
      - {action: labeldrop, regex: exported_cluster}

  - job_name: strongroom-gateway
    static_configs:
      - labels: {cluster: main}
        targets: ["192.0.2.11:9102", "192.0.2.12:9102"]
