# docs/runbook.md has a section for each alert. The jobs are named so that a real Vault's series do not match.
groups:
  - name: strongroom
    rules:
      - alert: StrongroomNoLeader
        expr: |
          group by (cluster) (up{job="strongroom-node"})
            unless on (cluster) vault_core_active{job="strongroom-node"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No node leads {{ $labels.cluster }}."}

      # Only the leader reports on members. `by` keeps an alert going when another node takes the lead.
      - alert: StrongroomNoFailureTolerance
        expr: max by (cluster) (vault_autopilot_failure_tolerance{job="strongroom-node"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.cluster }} loses its quorum if one more voter fails."}

      - alert: StrongroomNodeDown
        expr: up{job="strongroom-node"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped."}

      - alert: StrongroomNodeSealed
        expr: vault_core_unsealed{job="strongroom-node"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is sealed."}

      - alert: StrongroomStorageFailed
        expr: strongroom_storage_failed == 1
        labels: {severity: critical}
        annotations: {summary: "The storage of {{ $labels.instance }} has failed."}

      - alert: StrongroomNodeLagging
        expr: |
          max by (cluster, node_id) (strongroom_raft_lag_entries) > 1000
            or max by (cluster, node_id) (strongroom_raft_last_contact_seconds) > 10
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node_id }} is not keeping up with the leader."}

      - alert: StrongroomGatewayDown
        expr: up{job="strongroom-gateway"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped."}

      - alert: StrongroomAllGatewaysDown
        expr: max by (cluster) (up{job="strongroom-gateway"}) == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No gateway of {{ $labels.cluster }} can be scraped."}

      - alert: StrongroomHighErrorRate
        expr: |
          sum by (cluster) (rate(strongroom_gateway_responses_total{code="5xx"}[5m]))
            / sum by (cluster) (rate(strongroom_gateway_responses_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.cluster }} get a 5xx."}

      - alert: StrongroomAuditFailing
        expr: |
          increase(vault_audit_log_request_failure{job="strongroom-node"}[5m]) > 0
            or increase(vault_audit_log_response_failure{job="strongroom-node"}[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot write its audit log."}

      # A gateway keeps requests from a node whose devices are all blocked, so that node may count no failure.
      - alert: StrongroomAuditDeviceBlocked
        expr: |
          max without (state) (strongroom_audit_devices{state="blocked"}) > 0
            or increase(strongroom_audit_lost_entries_total[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "An audit device of {{ $labels.instance }} is blocked, or is losing entries."}

      - alert: StrongroomSnapshotsFailing
        expr: max by (cluster, config) (strongroom_snapshot_auto_consecutive_errors) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The last snapshot of the schedule {{ $labels.config }} failed."}

      - alert: StrongroomCertificateExpiring
        expr: |
          (strongroom_tls_certificate_expiry_timestamp_seconds
            or strongroom_gateway_tls_certificate_expiry_timestamp_seconds) - time() < 21 * 86400
        labels: {severity: warning}
        annotations: {summary: "A certificate of {{ $labels.instance }} has {{ $value | humanizeDuration }} left."}
