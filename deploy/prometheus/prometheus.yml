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
        targets:
          - node-1.strongroom.internal:8200
          - node-2.strongroom.internal:8200
          - node-3.strongroom.internal:8200
          - node-4.strongroom.internal:8200
          - node-5.strongroom.internal:8200
    metric_relabel_configs:
      # A node knows its cluster's name only while unsealed, which would split its series in two.
      - {action: labeldrop, regex: exported_cluster}

  - job_name: strongroom-gateway
    static_configs:
      - labels: {cluster: main}
        targets:
          - gateway-1.strongroom.internal:9102
          - gateway-2.strongroom.internal:9102
