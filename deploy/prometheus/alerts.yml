# Add this file to `rule_files` in prometheus.yml. `promtool test rules alerts.test.yml` tests it.
groups:
  - name: promptgate
    rules:
      # Any target that has lately been a gateway, whatever its job is called.
      - alert: PromptgateDown
        expr: up == 0 and on (job, instance) last_over_time(promptgate_build_info[1d])
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} no longer answers"
          description: "Apps that use this gateway cannot reach their model."

      - alert: PromptgateUpstreamFailing
        expr: |
          sum by (job, instance) (rate(promptgate_upstream_errors_total[5m]))
            / sum by (job, instance) (rate(promptgate_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of calls to the upstream fail"
          description: "The gateway's log gives the cause of each."

      - alert: PromptgateSheddingLoad
        expr: rate(promptgate_shed_total[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Requests are turned away for lack of {{ $labels.reason }}"
          description: "Add replicas, or raise server.max_connections or server.max_buffered."

      - alert: PromptgateBlockingOften
        expr: |
          sum by (app) (rate(promptgate_events_total{type="blocked"}[10m]))
            / sum by (app) (rate(promptgate_requests_total[10m])) > 0.1
          and sum by (app) (increase(promptgate_events_total{type="blocked"}[10m])) >= 20
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 10% of the requests to {{ $labels.app }} are blocked"
          description: "This is an attack, or a rule that refuses honest users. The dashboard shows which."

      - alert: PromptgateSlow
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (rate(promptgate_added_latency_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The gateway adds over 250 ms to 1% of requests"
          description: "Look for a shortage of CPU, very large prompts, or a slow judge or Redis."

      - alert: PromptgateJudgeFailing
        expr: |
          sum by (job, instance) (rate(promptgate_judge_calls_total{outcome="failed"}[10m]))
            / sum by (job, instance) (rate(promptgate_judge_calls_total[10m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 20% of calls to the judge fail"
          description: "Doubtful requests are being decided without it."

      - alert: PromptgateRedisDown
        expr: promptgate_redis_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Redis cannot be reached"
          description: "Each replica is counting limits and strikes on its own."

      - alert: PromptgateAuditFailing
        expr: |
          increase(promptgate_events_dropped_total[15m]) > 0 or increase(promptgate_audit_errors_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "Events are not reaching the audit store"
          description: "Requests are still guarded and logged, but the dashboard is missing events."

      - alert: PromptgateReloadFailed
        expr: increase(promptgate_reloads_total{outcome="failed"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A changed config was refused"
          description: "The old one is still in force, and a restart may fail. Run promptgate check."
