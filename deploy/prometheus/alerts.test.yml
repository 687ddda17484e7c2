# promtool test rules deploy/prometheus/alerts.test.yml
# Beside each series that must fire there is one that must not.
rule_files: [alerts.yml]

tests:
  - name: the monitor's warnings
    interval: 1m
    input_series:
      - { series: 'stream_alloc_monitor_warning{kind="no_workers"}', values: 0 1 0 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="outcomes_quiet"}', values: 0 1 0 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="boundaries_stopped"}', values: 0 1 0 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="model_stale"}', values: 0 1 0 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="results_stale"}', values: 0 1 0 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="uneven_missing"}', values: 0x2 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="stray_assignments"}', values: 0x2 1x20 }
      - { series: 'stream_alloc_monitor_warning{kind="unreadable_events"}', values: 0x2 1x20 }
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 1m
        exp_samples: []
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="StreamAllocNoWorkers"}', value: 1 }
          - { labels: '{alertname="StreamAllocOutcomesQuiet"}', value: 1 }
          - { labels: '{alertname="StreamAllocBoundariesStopped"}', value: 1 }
          - { labels: '{alertname="StreamAllocModelStale"}', value: 1 }
          - { labels: '{alertname="StreamAllocResultsStale"}', value: 1 }
          - { labels: '{alertname="StreamAllocUnevenMissing"}', value: 1 }
          - { labels: '{alertname="StreamAllocStrayAssignments"}', value: 1 }
          - { labels: '{alertname="StreamAllocUnreadableEvents"}', value: 1 }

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
      - series: stream_alloc_events_total{job="good", instance="a", type="outcome"}
        values: 0+100x40
      - series: stream_alloc_rejections_total{job="good", instance="b", reason="late_outcome"}
        values: 0+1x40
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
