groups:
  - name: crosstide
    rules:
      - alert: CrosstideDown
        expr: up{job="crosstide"} == 0 or absent(up{job="crosstide"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: crosstide does not answer, or cannot read its store.
          runbook: docs/how-to/runbook.md#crosstidedown

      - alert: CrosstideNoPlan
        expr: crosstide_plan_available == 0 and crosstide_plan_deadline_timestamp_seconds < time()
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "There is no plan for {{ $labels.day }}, and its deadline has passed."
          runbook: docs/how-to/runbook.md#crosstidenoplan

      - alert: CrosstideFallbackPlan
        expr: crosstide_plan_status{status="fallback"} == 1
        labels: { severity: critical }
        annotations:
          summary: "The plan for {{ $labels.day }} only holds the charge."
          runbook: docs/how-to/runbook.md#crosstidefallbackplan

      # Early enough to bid by other means.
      - alert: CrosstideNoBids
        expr: |
          crosstide_bids_available == 0
          and abs(crosstide_bids_deadline_timestamp_seconds - time()) < 7200
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "There is no bid sheet for {{ $labels.day }} around its gate closure."
          runbook: docs/how-to/runbook.md#crosstidenobids

      - alert: CrosstideNotSubmitted
        expr: |
          crosstide_submission_missing == 1
          and crosstide_gate_timestamp_seconds - time() < 3600
          and crosstide_gate_timestamp_seconds - time() > -600
        labels: { severity: critical }
        annotations:
          summary: "Nothing is submitted for {{ $labels.name }} {{ $labels.day }}, and its gate is near."
          runbook: docs/how-to/runbook.md#crosstidenotsubmitted

      - alert: CrosstideSubmissionDiffers
        expr: crosstide_submission_differs == 1 and crosstide_gate_timestamp_seconds - time() < 1800
        labels: { severity: warning }
        annotations:
          summary: "The orders for {{ $labels.name }} {{ $labels.day }} have changed since they were submitted."
          runbook: docs/how-to/runbook.md#crosstidesubmissiondiffers

      - alert: CrosstideBlockNotMet
        expr: crosstide_plan_block_shortfall_mwh > 0 or crosstide_plan_block_shortfall_mw > 0
        labels: { severity: critical }
        annotations:
          summary: "The plan for {{ $labels.day }} cannot keep all that is blocked."
          runbook: docs/how-to/runbook.md#crosstideblocknotmet

      - alert: CrosstideNoOffer
        expr: |
          crosstide_offer_available == 0
          and abs(crosstide_offer_deadline_timestamp_seconds - time()) < 7200
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "There is no offer of reserves for {{ $labels.day }} around its gate closure."
          runbook: docs/how-to/runbook.md#crosstidenooffer

      - alert: CrosstideReserveAtRisk
        expr: crosstide_reserve_at_risk_mw > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} MW of the reserves awarded for {{ $labels.day }} cannot be delivered."
          runbook: docs/how-to/runbook.md#crosstidereserveatrisk

      - alert: CrosstideAwardUnknown
        expr: crosstide_reserve_assumed_mw > 0
        for: 90m
        labels: { severity: warning }
        annotations:
          summary: "No result is known for reserves offered for {{ $labels.day }}, so all are held."
          runbook: docs/how-to/runbook.md#crosstideawardunknown

      - alert: CrosstideSiteLimit
        expr: crosstide_plan_site_excess_mw > 0
        labels: { severity: critical }
        annotations:
          summary: "The plan for {{ $labels.day }} cannot keep the connection within its limit."
          runbook: docs/how-to/runbook.md#crosstidesitelimit

      - alert: CrosstideDeliveryBacklog
        expr: time() - crosstide_delivery_oldest_timestamp_seconds > 600
        labels: { severity: critical }
        annotations:
          summary: "A document has waited over ten minutes for {{ $labels.channel }}."
          runbook: docs/how-to/runbook.md#crosstidedeliverybacklog

      # With nothing queued, a broker that is down still keeps the setpoint from going out.
      - alert: CrosstideChannelDown
        expr: crosstide_delivery_failing == 1 and crosstide_delivery_backlog == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.channel }} cannot be reached."
          runbook: docs/how-to/runbook.md#crosstidechanneldown

      # Nothing is retried, so waiting cannot help.
      - alert: CrosstideDeliveryStopped
        expr: crosstide_delivery_stopped == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.channel }} answered 410 Gone, and gets nothing until a reload."
          runbook: docs/how-to/runbook.md#crosstidedeliverystopped

      - alert: CrosstideReviewFailing
        expr: crosstide_review_failing == 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Every review ends in an error, so no plan is being revised.
          runbook: docs/how-to/runbook.md#crosstidereviewfailing

      # The daemon has already allowed for slow sources and solves.
      - alert: CrosstideReviewStalled
        expr: crosstide_review_stalled == 1
        labels: { severity: critical }
        annotations:
          summary: A review hangs, so no plan is being revised.
          runbook: docs/how-to/runbook.md#crosstidereviewstalled

      - alert: CrosstideSourceDown
        expr: max without (series) (crosstide_source_failing) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The source {{ $labels.source }} has been failing for half an hour."
          runbook: docs/how-to/runbook.md#crosstidesourcedown

      # A source can answer every call and still publish nothing.
      - alert: CrosstideInputMissing
        expr: |
          crosstide_input_missing_seconds > 0
          and ignoring (input) crosstide_plan_deadline_timestamp_seconds < time()
          unless ignoring (input, status) crosstide_plan_status{status="fallback"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The plan for {{ $labels.day }} still lacks {{ $labels.input }}."
          runbook: docs/how-to/runbook.md#crosstideinputmissing

      - alert: CrosstideSolverFailing
        expr: increase(crosstide_plan_failures_total[30m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A solve gave no plan, or one that failed its check.
          runbook: docs/how-to/runbook.md#crosstidesolverfailing

      - alert: CrosstideReloadRefused
        expr: crosstide_reload_refused == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The configuration was refused, and the next start would fail on it.
          runbook: docs/how-to/runbook.md#crosstidereloadrefused
