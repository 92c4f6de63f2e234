# Run by `promtool test rules`. Each test has a healthy series that must stay quiet.
rule_files: [alerts.yml]

tests:
  - name: an election is no outage, but a lasting lack of a leader is, even with every node down
    interval: 1m
    input_series:
      - {series: 'up{job="strongroom-node", cluster="a"}', values: 1x9}
      - {series: 'vault_core_active{job="strongroom-node", cluster="a"}', values: 1 0 1 0x6}
      - {series: 'up{job="strongroom-node", cluster="b"}', values: 1x4 0x4}
      - {series: 'vault_core_active{job="strongroom-node", cluster="b"}', values: 1x4 stale}
    alert_rule_test:
      - {eval_time: 1m, alertname: StrongroomNoLeader}
      - eval_time: 6m
        alertname: StrongroomNoLeader
        exp_alerts:
          - {exp_labels: {severity: critical, cluster: a}, exp_annotations: {summary: No node leads a.}}
          - {exp_labels: {severity: critical, cluster: b}, exp_annotations: {summary: No node leads b.}}

  - name: a change of leader does not restart the wait for lost tolerance
    interval: 1m
    input_series:
      - {series: 'vault_autopilot_failure_tolerance{job="strongroom-node", cluster="a", instance="1"}', values: 0 stale}
      - {series: 'vault_autopilot_failure_tolerance{job="strongroom-node", cluster="a", instance="2"}', values: _ 0 0}
      - {series: 'vault_autopilot_failure_tolerance{job="strongroom-node", cluster="b"}', values: 1x2}
    alert_rule_test:
      - {eval_time: 1m, alertname: StrongroomNoFailureTolerance}
      - eval_time: 2m
        alertname: StrongroomNoFailureTolerance
        exp_alerts:
          - exp_labels: {severity: critical, cluster: a}
            exp_annotations: {summary: a loses its quorum if one more voter fails.}

  - name: nodes that are down, sealed or failed
    interval: 1m
    input_series:
      - {series: 'up{job="strongroom-node", instance="down"}', values: 0x2}
      - {series: 'up{job="strongroom-node", instance="restarted"}', values: 1 0 1}
      - {series: 'vault_core_unsealed{job="strongroom-node", instance="sealed"}', values: 0x2}
      - {series: 'vault_core_unsealed{job="strongroom-node", instance="restarted"}', values: 1 0 0}
      - {series: 'vault_core_unsealed{job="vault", instance="other"}', values: 0x2}
      - {series: 'strongroom_storage_failed{instance="full"}', values: 0 0 1}
      - {series: 'strongroom_storage_failed{instance="sound"}', values: 0x2}
    alert_rule_test:
      - eval_time: 2m
        alertname: StrongroomNodeDown
        exp_alerts:
          - exp_labels: {severity: warning, job: strongroom-node, instance: down}
            exp_annotations: {summary: down cannot be scraped.}
      - eval_time: 2m
        alertname: StrongroomNodeSealed
        exp_alerts:
          - exp_labels: {severity: warning, job: strongroom-node, instance: sealed}
            exp_annotations: {summary: sealed is sealed.}
      - eval_time: 2m
        alertname: StrongroomStorageFailed
        exp_alerts:
          - exp_labels: {severity: critical, instance: full}
            exp_annotations: {summary: The storage of full has failed.}

  - name: a member lags by entries, or by silence when nothing is written
    interval: 1m
    input_series:
      - {series: 'strongroom_raft_lag_entries{node_id="slow"}', values: 2000x5}
      - {series: 'strongroom_raft_lag_entries{node_id="joining"}', values: 5000-1000x5}
      - {series: 'strongroom_raft_last_contact_seconds{node_id="silent"}', values: 20+60x5}
      - {series: 'strongroom_raft_last_contact_seconds{node_id="joining"}', values: 0.1x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: StrongroomNodeLagging
        exp_alerts:
          - exp_labels: {severity: warning, node_id: slow}
            exp_annotations: {summary: slow is not keeping up with the leader.}
          - exp_labels: {severity: warning, node_id: silent}
            exp_annotations: {summary: silent is not keeping up with the leader.}

  - name: one gateway down is a warning, and both an outage
    interval: 1m
    input_series:
      - {series: 'up{job="strongroom-gateway", cluster="a", instance="first"}', values: 0x4}
      - {series: 'up{job="strongroom-gateway", cluster="a", instance="second"}', values: 1 1 1 0 0}
    alert_rule_test:
      - eval_time: 2m
        alertname: StrongroomGatewayDown
        exp_alerts:
          - exp_labels: {severity: warning, job: strongroom-gateway, cluster: a, instance: first}
            exp_annotations: {summary: first cannot be scraped.}
      - {eval_time: 2m, alertname: StrongroomAllGatewaysDown}
      - eval_time: 4m
        alertname: StrongroomAllGatewaysDown
        exp_alerts:
          - exp_labels: {severity: critical, cluster: a}
            exp_annotations: {summary: No gateway of a can be scraped.}

  - name: only a lasting share of 5xx is an error rate
    interval: 1m
    input_series:
      - {series: 'strongroom_gateway_responses_total{cluster="a", code="2xx"}', values: 0+900x10}
      - {series: 'strongroom_gateway_responses_total{cluster="a", code="5xx"}', values: 0+100x10}
      - {series: 'strongroom_gateway_responses_total{cluster="b", code="4xx"}', values: 0+900x10}
      - {series: 'strongroom_gateway_responses_total{cluster="b", code="5xx"}', values: 0+1x10}
      - {series: 'strongroom_gateway_responses_total{cluster="idle", code="5xx"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: StrongroomHighErrorRate}
      - eval_time: 10m
        alertname: StrongroomHighErrorRate
        exp_alerts:
          - exp_labels: {severity: critical, cluster: a}
            exp_annotations: {summary: 10% of requests to a get a 5xx.}

  - name: either kind of audit failure fires, and an old one does not
    interval: 1m
    input_series:
      - {series: 'vault_audit_log_request_failure{job="strongroom-node", instance="one"}', values: 0 0 1}
      - {series: 'vault_audit_log_response_failure{job="strongroom-node", instance="two"}', values: 0 0 1}
      - {series: 'vault_audit_log_request_failure{job="strongroom-node", instance="old"}', values: 3x2}
    alert_rule_test:
      - eval_time: 2m
        alertname: StrongroomAuditFailing
        exp_alerts:
          - exp_labels: {severity: critical, job: strongroom-node, instance: one}
            exp_annotations: {summary: one cannot write its audit log.}
          - exp_labels: {severity: critical, job: strongroom-node, instance: two}
            exp_annotations: {summary: two cannot write its audit log.}

  - name: a blocked audit device fires, and so does one that loses entries
    interval: 1m
    input_series:
      - {series: 'strongroom_audit_devices{instance="stuck", state="blocked"}', values: 0 1 1 1}
      - {series: 'strongroom_audit_devices{instance="well", state="blocked"}', values: 0 1 0 0}
      - {series: 'strongroom_audit_devices{instance="well", state="working"}', values: 2 1 2 2}
      - {series: 'strongroom_audit_lost_entries_total{instance="lossy"}', values: 0 4 4 4}
    alert_rule_test:
      - eval_time: 3m
        alertname: StrongroomAuditDeviceBlocked
        exp_alerts:
          - exp_labels: {severity: critical, instance: stuck}
            exp_annotations: {summary: "An audit device of stuck is blocked, or is losing entries."}
          - exp_labels: {severity: critical, instance: lossy}
            exp_annotations: {summary: "An audit device of lossy is blocked, or is losing entries."}

  - name: a schedule that has recovered is quiet
    interval: 1m
    input_series:
      - {series: 'strongroom_snapshot_auto_consecutive_errors{config="daily"}', values: 1x5}
      - {series: 'strongroom_snapshot_auto_consecutive_errors{config="often"}', values: 1 2 3 0 0 0}
    alert_rule_test:
      - eval_time: 5m
        alertname: StrongroomSnapshotsFailing
        exp_alerts:
          - exp_labels: {severity: warning, config: daily}
            exp_annotations: {summary: The last snapshot of the schedule daily failed.}

  - name: certificates of nodes and of gateways
    interval: 1m
    input_series:
      - {series: 'strongroom_tls_certificate_expiry_timestamp_seconds{instance="node"}', values: "1728000"}
      - {series: 'strongroom_tls_certificate_expiry_timestamp_seconds{instance="renewed"}', values: "1900800"}
      - {series: 'strongroom_gateway_tls_certificate_expiry_timestamp_seconds{instance="gateway"}', values: "3600"}
    alert_rule_test:
      - eval_time: 0m
        alertname: StrongroomCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, instance: node}
            exp_annotations: {summary: A certificate of node has 20d 0h 0m 0s left.}
          - exp_labels: {severity: warning, instance: gateway}
            exp_annotations: {summary: A certificate of gateway has 1h 0m 0s left.}
