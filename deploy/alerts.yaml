# Prometheus alert rules for Sluice. If your Namespace is not "sluice", replace
# that prefix in the metric names.
groups:
  - name: sluice
    rules:
      - alert: SluiceCircuitOpen
        expr: sluice_quota_breaker_state > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The API behind quota {{ $labels.quota }} keeps failing"
          description: "A transport sends each request once and sheds retries. A plain batcher refuses new requests."

      - alert: SluiceOutcomeUnknown
        expr: increase(sluice_batcher_requests_total{outcome="unknown"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A write of {{ $labels.batcher }} may have taken effect without its caller knowing"
          description: "Look for resources that nobody owns."

      - alert: SluiceRequestsStuck
        expr: sluice_batcher_oldest_request_age_seconds > 600
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A request of {{ $labels.batcher }} has waited for over ten minutes"
          description: "Compare the queue depth with the quota's rate, and look for a locked resource."

      - alert: SluiceShedding
        expr: sum without (priority) (rate(sluice_batcher_shed_requests_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The queue of {{ $labels.batcher }} is full"
          description: "Requests come faster than the API takes them."

      - alert: SluiceMostlyPaused
        expr: rate(sluice_quota_paused_seconds_total[10m]) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Quota {{ $labels.quota }} is paused more than half of the time"
          description: "Another client may be using up the limit."

      - alert: SluiceRequestsFailing
        expr: >-
          sum without (outcome) (rate(sluice_batcher_requests_total{outcome=~"error|overloaded|circuit_open"}[10m]))
          / sum without (outcome) (rate(sluice_batcher_requests_total[10m])) > 0.25
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Over a quarter of the requests of {{ $labels.batcher }} fail"
          description: "An expected 404 counts as an error too."

      - alert: SluiceCrashing
        expr: increase(sluice_batcher_restarts_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A handler or actor of {{ $labels.batcher }} has crashed"
          description: "The log has the stack."

      - alert: SluiceStoreLost
        expr: sluice_quota_store_fallback == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Quota {{ $labels.quota }} cannot reach its store"
          description: "The process goes on alone, and does not hear of others' 429s."
