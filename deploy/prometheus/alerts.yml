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
        expr: >-
          stream_alloc_ready == 0 or stream_alloc_monitor_ready == 0 or stream_alloc_http_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is waiting out an outage, or is still reading its history."

      - alert: StreamAllocExperimentDown
        expr: stream_alloc_experiment_up == 0 or stream_alloc_monitor_experiment_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot run {{ $labels.experiment }}. Its log says why."

      - alert: StreamAllocBrokenFile
        expr: stream_alloc_broken_files > 0 or stream_alloc_monitor_broken_files > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use an experiment file. Its log says which."

      - alert: StreamAllocRequestsFailing
        expr: >-
          sum without (route, status) (rate(stream_alloc_http_requests_total{
          route!~"healthz|readyz|metrics|monitor", status=~"5.."}[5m]))
          > 0.05 * sum without (route, status) (rate(stream_alloc_http_requests_total{
          route!~"healthz|readyz|metrics|monitor"}[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} answers over 5% of requests with a server error."

      - alert: StreamAllocBarrierHeld
        expr: stream_alloc_barrier_wait_seconds > 60
        labels: { severity: critical }
        annotations:
          summary: "A control event waits for {{ $labels.waits_for }}, and arrivals wait behind it."

      # Kafka aborts a transaction after 15 minutes, unless the cluster allows longer.
      - alert: StreamAllocOpenTransaction
        expr: stream_alloc_open_transaction_seconds > 900
        labels: { severity: warning }
        annotations:
          summary: "The events of {{ $labels.partition }} wait behind a producer's transaction."

      - alert: StreamAllocFeedStalled
        expr: >-
          stream_alloc_feed_up == 0
          or min_over_time(stream_alloc_feed_lag_records[5m]) > 0
          unless sum without (fate) (rate(stream_alloc_feed_records_total[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The feed from {{ $labels.topic }} cannot be read, or is not moving."

      - alert: StreamAllocFallingBehind
        expr: >-
          min_over_time(stream_alloc_lag_records[5m]) > 1000
          and deriv(stream_alloc_lag_records[5m]) >= 0
          or min_over_time(stream_alloc_feed_lag_records[5m]) > 1000
          and deriv(stream_alloc_feed_lag_records[5m]) >= 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ or $labels.stage `feed` }} has a backlog that is not shrinking."

      - alert: StreamAllocSlowAssignments
        expr: >-
          histogram_quantile(0.99, rate(stream_alloc_assignment_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Assignments take over a second at the 99th percentile."

      - alert: StreamAllocManyRejections
        expr: >-
          sum without (instance, pod, reason) (rate(stream_alloc_rejections_total{
          reason!~"paused|not_in_traffic|finished|outside_window"}[15m]))
          > 0.05 * sum without (instance, pod, type) (rate(stream_alloc_events_total[15m]))
          unless max without (instance, pod) (stream_alloc_final) == 1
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

      - alert: StreamAllocGuardrail
        expr: stream_alloc_monitor_warning{kind="guardrail"} == 1
        labels: { severity: critical }
        annotations:
          summary: "A guardrail has caught a treatment that is still being given."

      - alert: StreamAllocGuardrailWithdrawal
        expr: delta(stream_alloc_monitor_guardrail_withdrawals[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A guardrail has withdrawn a treatment within the last hour."

      - alert: StreamAllocRulesUnchecked
        expr: stream_alloc_monitor_warning{kind="rules_unchecked"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The reporter is dead or behind, so a guardrail or stopping rule may not act."

      # It looks back, so that it stands while the monitor restarts.
      - alert: StreamAllocOutcomesQuiet
        expr: last_over_time(stream_alloc_monitor_warning{kind="outcomes_quiet"}[10m]) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The outcome feed has stopped, or its ids match no subject."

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
          unless ignoring (kind) stream_alloc_monitor_final == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The reporter is dead or behind, so the published results are out of date."

      # The rest are about the data. They stay on the page of a final experiment, but alert nobody.
      - alert: StreamAllocUnevenMissing
        expr: >-
          stream_alloc_monitor_warning{kind="uneven_missing"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        labels: { severity: warning }
        annotations:
          summary: "Outcomes are missing more often for one treatment."

      - alert: StreamAllocStrayAssignments
        expr: >-
          stream_alloc_monitor_warning{kind="stray_assignments"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        labels: { severity: critical }
        annotations:
          summary: "Assignments stray from their probabilities. Run stream-alloc audit."

      - alert: StreamAllocUnreadableEvents
        expr: >-
          stream_alloc_monitor_warning{kind="unreadable_events"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        labels: { severity: warning }
        annotations:
          summary: "The monitor met events that do not fit its experiment."

      - alert: StreamAllocOneOutcomeValue
        expr: >-
          stream_alloc_monitor_warning{kind="one_outcome_value"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        labels: { severity: warning }
        annotations:
          summary: "Every reported outcome is the same, and most are missing."

      - alert: StreamAllocManyClipped
        expr: >-
          stream_alloc_monitor_warning{kind="many_clipped"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        labels: { severity: warning }
        annotations:
          summary: "Many outcomes lie beyond the range, and are clipped."

      - alert: StreamAllocManyRejectedOutcomes
        expr: >-
          stream_alloc_monitor_warning{kind="many_rejected"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        labels: { severity: warning }
        annotations:
          summary: "Many subjects' outcomes were rejected."

      - alert: StreamAllocManyUnknownSubjects
        expr: >-
          stream_alloc_monitor_warning{kind="many_unknown_subjects"} == 1
          unless ignoring (kind) stream_alloc_monitor_final == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Many outcomes name subjects who never arrived."
