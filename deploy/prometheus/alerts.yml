# No alert names a treatment or a result, so they are safe to send to a blinded team.
groups:
  - name: stream-alloc
    rules:
      - alert: StreamAllocNoWorkers
        expr: stream_alloc_monitor_warning{kind="no_workers"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No worker is reporting, so nobody is being assigned."

      - alert: StreamAllocDown
        expr: up{job=~"stream-alloc-.*"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: StreamAllocNotReady
        expr: stream_alloc_ready == 0 or stream_alloc_monitor_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is waiting out an outage, or is still reading its history."

      - alert: StreamAllocFallingBehind
        expr: >-
          min_over_time(stream_alloc_lag_records[5m]) > 1000
          and deriv(stream_alloc_lag_records[5m]) >= 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.stage }} has a backlog that is not shrinking."

      - alert: StreamAllocSlowAssignments
        expr: >-
          histogram_quantile(0.99, rate(stream_alloc_assignment_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Assignments take over a second at the 99th percentile."

      - alert: StreamAllocManyRejections
        expr: >-
          sum without (instance, pod, reason) (rate(stream_alloc_rejections_total[15m]))
          > 0.05 * sum without (instance, pod, type) (rate(stream_alloc_events_total[15m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of events are being rejected."

      - alert: StreamAllocControlEventRejected
        expr: >-
          increase(stream_alloc_rejections_total{
          reason=~"last_treatment|not_withdrawn|invalid_amendment|conflicting_control"}[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A control event did not take effect: {{ $labels.reason }}."

      - alert: StreamAllocStrayControlEvent
        expr: increase(stream_alloc_stray_control_events_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A control event did nothing, because it was not sent to partition 0."

      - alert: StreamAllocOutcomesQuiet
        expr: stream_alloc_monitor_warning{kind="outcomes_quiet"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The outcome feed has gone quiet while outcomes are pending."

      - alert: StreamAllocBoundariesStopped
        expr: stream_alloc_monitor_warning{kind="boundaries_stopped"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Boundaries have stopped, so nothing is counted or eliminated."

      - alert: StreamAllocModelStale
        expr: stream_alloc_monitor_warning{kind="model_stale"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The learner is overdue, so allocation does not use the latest outcomes."

      - alert: StreamAllocResultsStale
        expr: >-
          stream_alloc_results_age_seconds > 600
          or stream_alloc_monitor_warning{kind="results_stale"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The reporter is dead or behind, so the published results are out of date."

      - alert: StreamAllocUnevenMissing
        expr: stream_alloc_monitor_warning{kind="uneven_missing"} == 1
        labels: { severity: warning }
        annotations:
          summary: "Outcomes are missing more often for one treatment."

      - alert: StreamAllocStrayAssignments
        expr: stream_alloc_monitor_warning{kind="stray_assignments"} == 1
        labels: { severity: critical }
        annotations:
          summary: "Assignments stray from their probabilities. Run stream-alloc audit."

      - alert: StreamAllocUnreadableEvents
        expr: stream_alloc_monitor_warning{kind="unreadable_events"} == 1
        labels: { severity: warning }
        annotations:
          summary: "The monitor met events that do not fit its experiment."

      - alert: StreamAllocOneOutcomeValue
        expr: stream_alloc_monitor_warning{kind="one_outcome_value"} == 1
        labels: { severity: warning }
        annotations:
          summary: "Every reported outcome is the same, and most are missing."

      - alert: StreamAllocManyClipped
        expr: stream_alloc_monitor_warning{kind="many_clipped"} == 1
        labels: { severity: warning }
        annotations:
          summary: "Many outcomes lie beyond the range, and are clipped."

      - alert: StreamAllocManyRejectedOutcomes
        expr: stream_alloc_monitor_warning{kind="many_rejected"} == 1
        labels: { severity: warning }
        annotations:
          summary: "Many subjects' outcomes were rejected."

      - alert: StreamAllocManyUnknownSubjects
        expr: stream_alloc_monitor_warning{kind="many_unknown_subjects"} == 1
        labels: { severity: warning }
        annotations:
          summary: "Many outcomes name subjects who never arrived."
