# Each alert once where it must fire, and once where it must stay quiet.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{instance="a"}', values: 1 1 0x30 }
      - { series: 'promptgate_build_info{instance="a"}', values: 1 1 stale }
    alert_rule_test:
      - alertname: PromptgateDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a no longer answers"
              description: "Apps that use this gateway cannot reach their model."
  - interval: 1m
    input_series:
      - { series: 'up{instance="a"}', values: 1x30 }
      - { series: 'promptgate_build_info{instance="a"}', values: 1x30 }
      - { series: 'up{instance="another-service"}', values: 0x30 }
    alert_rule_test: [{ alertname: PromptgateDown, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_upstream_errors_total{instance="a",kind="timeout"}', values: 0+10x30 }
      - { series: 'promptgate_requests_total{instance="a"}', values: 0+100x30 }
    alert_rule_test:
      - alertname: PromptgateUpstreamFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "Over 5% of calls to the upstream fail"
              description: "The gateway's log gives the cause of each."
  - interval: 1m
    input_series:
      - { series: 'promptgate_upstream_errors_total{instance="a",kind="timeout"}', values: 0+1x30 }
      - { series: 'promptgate_requests_total{instance="a"}', values: 0+100x30 }
    alert_rule_test: [{ alertname: PromptgateUpstreamFailing, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_shed_total{reason="memory"}', values: 0+2x30 }
    alert_rule_test:
      - alertname: PromptgateSheddingLoad
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, reason: memory }
            exp_annotations:
              summary: "Requests are turned away for lack of memory"
              description: "Add replicas, or raise server.max_connections or server.max_buffered."
  - interval: 1m
    input_series:
      - { series: 'promptgate_shed_total{reason="memory"}', values: 7x30 }
    alert_rule_test: [{ alertname: PromptgateSheddingLoad, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_events_total{app="shop",type="blocked"}', values: 0+20x30 }
      - { series: 'promptgate_requests_total{app="shop"}', values: 0+100x30 }
    alert_rule_test:
      - alertname: PromptgateBlockingOften
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, app: shop }
            exp_annotations:
              summary: "Over 10% of the requests to shop are blocked"
              description: "This is an attack, or a rule that refuses honest users. The dashboard shows which."
  - interval: 1m
    input_series:
      - { series: 'promptgate_events_total{app="shop",type="blocked"}', values: 0+5x30 }
      - { series: 'promptgate_requests_total{app="shop"}', values: 0+100x30 }
      - { series: 'promptgate_events_total{app="quiet",type="blocked"}', values: 0+1x30 }
      - { series: 'promptgate_requests_total{app="quiet"}', values: 0+2x30 }
    alert_rule_test: [{ alertname: PromptgateBlockingOften, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_added_latency_seconds_bucket{instance="a",le="0.25"}', values: 0+90x30 }
      - { series: 'promptgate_added_latency_seconds_bucket{instance="a",le="1"}', values: 0+100x30 }
      - { series: 'promptgate_added_latency_seconds_bucket{instance="a",le="+Inf"}', values: 0+100x30 }
    alert_rule_test:
      - alertname: PromptgateSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "The gateway adds over 250 ms to 1% of requests"
              description: "Look for a shortage of CPU, very large prompts, or a slow judge or Redis."
  - interval: 1m
    input_series:
      - { series: 'promptgate_added_latency_seconds_bucket{instance="a",le="0.25"}', values: 0+100x30 }
      - { series: 'promptgate_added_latency_seconds_bucket{instance="a",le="1"}', values: 0+100x30 }
      - { series: 'promptgate_added_latency_seconds_bucket{instance="a",le="+Inf"}', values: 0+100x30 }
    alert_rule_test: [{ alertname: PromptgateSlow, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_judge_calls_total{instance="a",outcome="failed"}', values: 0+5x30 }
      - { series: 'promptgate_judge_calls_total{instance="a",outcome="cleared"}', values: 0+5x30 }
    alert_rule_test:
      - alertname: PromptgateJudgeFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Over 20% of calls to the judge fail"
              description: "Doubtful requests are being decided without it."
  - interval: 1m
    input_series:
      - { series: 'promptgate_judge_calls_total{instance="a",outcome="failed"}', values: 0+1x30 }
      - { series: 'promptgate_judge_calls_total{instance="a",outcome="cleared"}', values: 0+9x30 }
    alert_rule_test: [{ alertname: PromptgateJudgeFailing, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_redis_up{instance="a"}', values: 1 0x30 }
    alert_rule_test:
      - alertname: PromptgateRedisDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Redis cannot be reached"
              description: "Each replica is counting limits and strikes on its own."
  - interval: 1m
    input_series:
      - { series: 'promptgate_redis_up{instance="a"}', values: 1 0 0 1x30 }
    alert_rule_test: [{ alertname: PromptgateRedisDown, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_events_dropped_total{instance="a"}', values: 0x15 3x15 }
    alert_rule_test:
      - alertname: PromptgateAuditFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Events are not reaching the audit store"
              description: "Requests are still guarded and logged, but the dashboard is missing events."
  - interval: 1m
    input_series:
      - { series: 'promptgate_events_dropped_total{instance="a"}', values: 3x30 }
      - { series: 'promptgate_audit_errors_total{instance="a"}', values: 0x15 1x15 }
    alert_rule_test: [{ alertname: PromptgateAuditFailing, eval_time: 20m }]

  - interval: 1m
    input_series:
      - { series: 'promptgate_reloads_total{outcome="failed"}', values: 0 1x30 }
    alert_rule_test:
      - alertname: PromptgateReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, outcome: failed }
            exp_annotations:
              summary: "A changed config was refused"
              description: "The old one is still in force, and a restart may fail. Run promptgate check."
  - interval: 1m
    input_series:
      - { series: 'promptgate_reloads_total{outcome="failed"}', values: 0x30 }
      - { series: 'promptgate_reloads_total{outcome="ok"}', values: 0 1x30 }
    alert_rule_test: [{ alertname: PromptgateReloadFailed, eval_time: 20m }]
