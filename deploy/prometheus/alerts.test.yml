# promtool test rules deploy/prometheus/alerts.test.yml
# Beside each series that must fire there is one that must not.
rule_files: [alerts.yml]

tests:
  - name: the monitor's warnings, which are off, then on, then of a final experiment
    interval: 1m
    input_series:
      - { series: 'stream_alloc_monitor_warning{kind="no_workers"}', values: 0 1 0x7 1x9 0x10 }
      - { series: 'stream_alloc_monitor_warning{kind="outcomes_quiet"}', values: 0 1 0x7 1x9 0x10 }
      - { series: 'stream_alloc_monitor_warning{kind="boundaries_stopped"}', values: 0 1 0x7 1x9 0x10 }
      - { series: 'stream_alloc_monitor_warning{kind="model_stale"}', values: 0 1 0x7 1x9 0x10 }
      - { series: 'stream_alloc_monitor_warning{kind="results_stale"}', values: 0 1 0x7 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="rules_unchecked"}', values: 0 1 0x7 1x9 0x10 }
      - { series: 'stream_alloc_monitor_warning{kind="guardrail"}', values: 0x9 1x9 0x10 }
      - { series: 'stream_alloc_monitor_warning{kind="uneven_missing"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="stray_assignments"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="unreadable_events"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="one_outcome_value"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="many_clipped"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="many_rejected"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="many_unknown_subjects"}', values: 0x9 1x20 }
      - { series: 'stream_alloc_monitor_final', values: 0x19 1x10 }
    promql_expr_test:
      - &quiet { expr: 'ALERTS{alertstate="firing"}', eval_time: 1m, exp_samples: [] }
      - { <<: *quiet, eval_time: 9m }
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="StreamAllocNoWorkers"}', value: 1 }
          - { labels: '{alertname="StreamAllocOutcomesQuiet"}', value: 1 }
          - { labels: '{alertname="StreamAllocBoundariesStopped"}', value: 1 }
          - { labels: '{alertname="StreamAllocModelStale"}', value: 1 }
          - { labels: '{alertname="StreamAllocResultsStale"}', value: 1 }
          - { labels: '{alertname="StreamAllocRulesUnchecked"}', value: 1 }
          - { labels: '{alertname="StreamAllocGuardrail"}', value: 1 }
          - { labels: '{alertname="StreamAllocUnevenMissing"}', value: 1 }
          - { labels: '{alertname="StreamAllocStrayAssignments"}', value: 1 }
          - { labels: '{alertname="StreamAllocUnreadableEvents"}', value: 1 }
          - { labels: '{alertname="StreamAllocOneOutcomeValue"}', value: 1 }
          - { labels: '{alertname="StreamAllocManyClipped"}', value: 1 }
          - { labels: '{alertname="StreamAllocManyRejectedOutcomes"}', value: 1 }
          - { labels: '{alertname="StreamAllocManyUnknownSubjects"}', value: 1 }
      - { <<: *quiet, eval_time: 22m }

  - name: monitors
    interval: 1m
    input_series:
      - series: stream_alloc_monitor_warning{instance="restarting", kind="outcomes_quiet"}
        values: 1x17 stale
      - { series: 'stream_alloc_monitor_ready{instance="waiting"}', values: 0x30 }
      - { series: 'stream_alloc_monitor_ready{instance="restarting"}', values: 1x17 0x12 }
      - { series: 'stream_alloc_monitor_guardrail_withdrawals{instance="acted"}', values: 0x15 1x14 }
      - { series: 'stream_alloc_monitor_guardrail_withdrawals{instance="long-ago"}', values: 1x30 }
      - { series: 'stream_alloc_monitor_experiment_up{instance="denied"}', values: 0x30 }
      - { series: 'stream_alloc_monitor_broken_files{instance="typo"}', values: 1x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamAllocOutcomesQuiet", instance="restarting"}', value: 1 }
          - { labels: '{alertname="StreamAllocNotReady", instance="waiting"}', value: 1 }
          - { labels: '{alertname="StreamAllocGuardrailWithdrawal", instance="acted"}', value: 1 }
          - { labels: '{alertname="StreamAllocExperimentDown", instance="denied"}', value: 1 }
          - { labels: '{alertname="StreamAllocBrokenFile", instance="typo"}', value: 1 }

  - name: gateways
    interval: 1m
    input_series:
      - series: stream_alloc_http_requests_total{instance="failing", route="arrivals", status="503"}
        values: 0+10x30
      - series: stream_alloc_http_requests_total{instance="failing", route="healthz", status="200"}
        values: 0+1000x30
      - series: stream_alloc_http_requests_total{instance="sound", route="arrivals", status="200"}
        values: 0+100x30
      - series: stream_alloc_http_requests_total{instance="sound", route="arrivals", status="503"}
        values: 0+1x30
      - series: stream_alloc_http_requests_total{instance="paused", route="arrivals", status="422"}
        values: 0+100x30
      - { series: 'stream_alloc_http_ready{instance="cut-off"}', values: 0x30 }
      - { series: 'stream_alloc_http_ready{instance="sound"}', values: 1x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamAllocRequestsFailing", instance="failing"}', value: 1 }
          - { labels: '{alertname="StreamAllocNotReady", instance="cut-off"}', value: 1 }

  - name: folders, barriers and feeds
    interval: 1m
    input_series:
      - { series: 'stream_alloc_experiment_up{instance="crashing"}', values: 0x30 }
      - { series: 'stream_alloc_experiment_up{instance="restarted"}', values: 1x18 0 0 1x9 }
      - { series: 'stream_alloc_broken_files{instance="typo"}', values: 1x30 }
      - { series: 'stream_alloc_broken_files{instance="mended"}', values: 1x10 0x19 }
      - { series: 'stream_alloc_barrier_wait_seconds{instance="held"}', values: 0+60x30 }
      - { series: 'stream_alloc_barrier_wait_seconds{instance="rebalancing"}', values: 45x30 }
      - { series: 'stream_alloc_open_transaction_seconds{instance="hung"}', values: 0+60x30 }
      - { series: 'stream_alloc_open_transaction_seconds{instance="flink"}', values: 42x30 }
      - { series: 'stream_alloc_feed_up{instance="no-topic"}', values: 0x30 }
      - { series: 'stream_alloc_feed_up{instance="strangers"}', values: 1x30 }
      - { series: 'stream_alloc_feed_lag_records{instance="stuck"}', values: 7x30 }
      - { series: 'stream_alloc_feed_records_total{instance="stuck", fate="sent"}', values: 9x30 }
      - { series: 'stream_alloc_feed_lag_records{instance="idle"}', values: 0x30 }
      - { series: 'stream_alloc_feed_lag_records{instance="strangers"}', values: 7x30 }
      - { series: 'stream_alloc_feed_lag_records{instance="slow"}', values: 2000+500x30 }
      - series: stream_alloc_feed_records_total{instance="strangers", fate="stranger"}
        values: 0+1000x30
      - series: stream_alloc_feed_records_total{instance="slow", fate="sent"}
        values: 0+1000x30
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamAllocExperimentDown", instance="crashing"}', value: 1 }
          - { labels: '{alertname="StreamAllocBrokenFile", instance="typo"}', value: 1 }
          - { labels: '{alertname="StreamAllocBarrierHeld", instance="held"}', value: 1 }
          - { labels: '{alertname="StreamAllocOpenTransaction", instance="hung"}', value: 1 }
          - { labels: '{alertname="StreamAllocFeedStalled", instance="no-topic"}', value: 1 }
          - { labels: '{alertname="StreamAllocFeedStalled", instance="stuck"}', value: 1 }
          - { labels: '{alertname="StreamAllocFallingBehind", instance="slow"}', value: 1 }

  - name: workers in trouble
    interval: 1m
    input_series:
      - { series: 'up{job="stream-alloc-worker", instance="down"}', values: 0x30 }
      - { series: 'up{job="something-else", instance="other"}', values: 0x30 }
      - { series: 'stream_alloc_ready{instance="stuck"}', values: 0x30 }
      - { series: 'stream_alloc_ready{instance="rebalanced"}', values: 1x17 0x3 1x10 }
      - { series: 'stream_alloc_results_age_seconds{instance="silent"}', values: 0+60x30 }
      - { series: 'stream_alloc_results_age_seconds{instance="reporting"}', values: 5x30 }
      - { series: 'stream_alloc_lag_records{instance="losing"}', values: 2000+500x30 }
      - { series: 'stream_alloc_lag_records{instance="gaining"}', values: 90000-2000x30 }
      - { series: 'stream_alloc_lag_records{instance="keeping-up"}', values: 40x30 }
      - series: stream_alloc_assignment_latency_seconds_bucket{instance="slow", le="1.0"}
        values: 0+90x30
      - series: stream_alloc_assignment_latency_seconds_bucket{instance="slow", le="2.5"}
        values: 0+100x30
      - series: stream_alloc_assignment_latency_seconds_bucket{instance="slow", le="+Inf"}
        values: 0+100x30
      - series: stream_alloc_assignment_latency_seconds_bucket{instance="quick", le="1.0"}
        values: 0+100x30
      - series: stream_alloc_assignment_latency_seconds_bucket{instance="quick", le="+Inf"}
        values: 0+100x30
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="StreamAllocDown", instance="down"}', value: 1 }
          - { labels: '{alertname="StreamAllocNotReady", instance="stuck"}', value: 1 }
          - { labels: '{alertname="StreamAllocResultsStale", instance="silent"}', value: 1 }
          - { labels: '{alertname="StreamAllocFallingBehind", instance="losing"}', value: 1 }
          - { labels: '{alertname="StreamAllocSlowAssignments", instance="slow"}', value: 1 }

  - name: rejections, which one worker may count for events that another read
    interval: 1m
    input_series:
      - series: stream_alloc_events_total{job="bad", instance="a", type="outcome"}
        values: 0+100x40
      - series: stream_alloc_rejections_total{job="bad", instance="b", reason="late_outcome"}
        values: 0+10x40
      - series: stream_alloc_events_total{job="final", instance="a", type="outcome"}
        values: 0+100x40
      - series: stream_alloc_rejections_total{job="final", instance="b", reason="late_outcome"}
        values: 0+100x40
      - { series: 'stream_alloc_final{job="final", instance="a"}', values: 1x40 }
      - { series: 'stream_alloc_final{job="final", instance="b"}', values: 0x40 }
      - { series: 'stream_alloc_final{job="bad", instance="a"}', values: 0x40 }
      - series: stream_alloc_events_total{job="good", instance="a", type="outcome"}
        values: 0+100x40
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="late_outcome"}
        values: 0+1x40
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="paused"}
        values: 0+40x40
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="not_in_traffic"}
        values: 0+40x40
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="last_treatment"}
        values: 0x25 1x15
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="not_withdrawn"}
        values: 0x25 1x15
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="invalid_amendment"}
        values: 0x25 1x15
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="conflicting_control"}
        values: 0x25 1x15
      - series: stream_alloc_stray_control_events_total{job="good", instance="b"}
        values: 0x25 1x15
    alert_rule_test:
      - alertname: StreamAllocStrayControlEvent
        eval_time: 20m
        exp_alerts: []
      - alertname: StreamAllocStrayControlEvent
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: good, instance: b, severity: critical }
            exp_annotations:
              summary: "A control event did nothing, because it was not sent to partition 0."
      - alertname: StreamAllocManyRejections
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: Over 5% of events are being rejected. }
      - alertname: StreamAllocControlEventRejected
        eval_time: 20m
        exp_alerts: []
      - alertname: StreamAllocControlEventRejected
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: good, instance: b, reason: last_treatment, severity: critical }
            exp_annotations: { summary: "A control event did not take effect: last_treatment." }
          - exp_labels: { job: good, instance: b, reason: not_withdrawn, severity: critical }
            exp_annotations: { summary: "A control event did not take effect: not_withdrawn." }
          - exp_labels: { job: good, instance: b, reason: invalid_amendment, severity: critical }
            exp_annotations: { summary: "A control event did not take effect: invalid_amendment." }
          - exp_labels: { job: good, instance: b, reason: conflicting_control, severity: critical }
            exp_annotations: { summary: "A control event did not take effect: conflicting_control." }
