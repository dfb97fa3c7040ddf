# For promtool test rules.
rule_files:
  - alerts.yaml
tests:
  - interval: 1m
    input_series:
      - series: sluice_quota_breaker_state{quota="vpc"}
        values: 0 2 0 0 2 1 2 1 0
      - series: sluice_batcher_requests_total{batcher="create_instance",outcome="unknown"}
        values: 0 0 0 0 1x30
    alert_rule_test:
      - { eval_time: 3m, alertname: SluiceCircuitOpen }
      - eval_time: 7m
        alertname: SluiceCircuitOpen
        exp_alerts:
          - exp_labels: { severity: critical, quota: vpc }
            exp_annotations:
              summary: The API behind quota vpc keeps failing
              description: A transport sends each request once and sheds retries. A plain batcher refuses new requests.
      - { eval_time: 3m, alertname: SluiceOutcomeUnknown }
      - eval_time: 5m
        alertname: SluiceOutcomeUnknown
        exp_alerts:
          - exp_labels: { severity: warning, batcher: create_instance, outcome: unknown }
            exp_annotations:
              summary: A write of create_instance may have taken effect without its caller knowing
              description: Look for resources that nobody owns.
      - { eval_time: 25m, alertname: SluiceOutcomeUnknown }
