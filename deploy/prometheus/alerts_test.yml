# promtool test rules deploy/prometheus/alerts_test.yml
# Samples are a minute apart and time() starts at 0. A case with no exp_alerts must not fire.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is no outage, and ten minutes is
    interval: 1m
    input_series:
      - { series: 'up{job="crosstide"}', values: 1 0 0 1x7 0x10 }
      - { series: 'up{job="other"}', values: 0x21 }
    alert_rule_test:
      - { alertname: CrosstideDown, eval_time: 2m }
      - { alertname: CrosstideDown, eval_time: 10m }
      - alertname: CrosstideDown
        eval_time: 20m
        exp_alerts: &down
          - exp_labels: { severity: critical, job: crosstide }
            exp_annotations:
              summary: crosstide does not answer, or cannot read its store.
              runbook: docs/how-to/runbook.md#crosstidedown

  - name: a daemon that is not even a target is down
    interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: 1x10 }
    alert_rule_test:
      - { alertname: CrosstideDown, eval_time: 10m, exp_alerts: *down }

  - name: no plan is ordinary until the deadline
    interval: 1m
    input_series:
      - { series: 'crosstide_plan_available{day="today"}', values: 1x50 }
      - { series: 'crosstide_plan_available{day="tomorrow"}', values: 0x40 1x9 }
      - { series: 'crosstide_plan_deadline_timestamp_seconds{day="today"}', values: 0x50 }
      - { series: 'crosstide_plan_deadline_timestamp_seconds{day="tomorrow"}', values: 1800x50 }
    alert_rule_test:
      - { alertname: CrosstideNoPlan, eval_time: 29m }
      - alertname: CrosstideNoPlan
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow }
            exp_annotations:
              summary: There is no plan for tomorrow, and its deadline has passed.
              runbook: docs/how-to/runbook.md#crosstidenoplan
      - { alertname: CrosstideNoPlan, eval_time: 42m }

  - name: a fallback fires, and a provisional plan does not
    interval: 1m
    input_series:
      - { series: 'crosstide_plan_status{day="tomorrow",status="fallback"}', values: 1x4 0x5 }
      - { series: 'crosstide_plan_status{day="tomorrow",status="provisional"}', values: 0x4 1x5 }
    alert_rule_test:
      - alertname: CrosstideFallbackPlan
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow, status: fallback }
            exp_annotations:
              summary: The plan for tomorrow only holds the charge.
              runbook: docs/how-to/runbook.md#crosstidefallbackplan
      - { alertname: CrosstideFallbackPlan, eval_time: 8m }

  - name: no bid sheet matters within two hours of the gate
    interval: 1m
    input_series:
      - { series: 'crosstide_bids_available{day="tomorrow"}', values: 0x80 1x9 }
      - { series: 'crosstide_bids_deadline_timestamp_seconds{day="tomorrow"}', values: 10800x90 }
    alert_rule_test:
      - { alertname: CrosstideNoBids, eval_time: 59m }
      - alertname: CrosstideNoBids
        eval_time: 70m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow }
            exp_annotations:
              summary: There is no bid sheet for tomorrow around its gate closure.
              runbook: docs/how-to/runbook.md#crosstidenobids
      - { alertname: CrosstideNoBids, eval_time: 85m }

  - name: a block may lack energy, power or both
    interval: 1m
    input_series:
      - { series: 'crosstide_plan_block_shortfall_mwh{day="today"}', values: 0 2.5 0 2.5 0 }
      - { series: 'crosstide_plan_block_shortfall_mw{day="today"}', values: 0 0 1 1 0 }
    alert_rule_test:
      - alertname: CrosstideBlockNotMet
        eval_time: 1m
        exp_alerts: &block
          - exp_labels: { severity: critical, day: today }
            exp_annotations:
              summary: The plan for today cannot keep all that is blocked.
              runbook: docs/how-to/runbook.md#crosstideblocknotmet
      - { alertname: CrosstideBlockNotMet, eval_time: 2m, exp_alerts: *block }
      - { alertname: CrosstideBlockNotMet, eval_time: 3m, exp_alerts: *block }
      - { alertname: CrosstideBlockNotMet, eval_time: 4m }

  - name: no offer matters within two hours of its gate
    interval: 1m
    input_series:
      - { series: 'crosstide_offer_available{day="tomorrow"}', values: 0x80 1x9 }
      - { series: 'crosstide_offer_deadline_timestamp_seconds{day="tomorrow"}', values: 10800x90 }
    alert_rule_test:
      - { alertname: CrosstideNoOffer, eval_time: 59m }
      - alertname: CrosstideNoOffer
        eval_time: 70m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow }
            exp_annotations:
              summary: There is no offer of reserves for tomorrow around its gate closure.
              runbook: docs/how-to/runbook.md#crosstidenooffer
      - { alertname: CrosstideNoOffer, eval_time: 85m }

  - name: orders that nobody has confirmed are told an hour before their gate
    interval: 1m
    input_series:
      - { series: 'crosstide_submission_missing{day="tomorrow", kind="bids", name="GB"}', values: 1x200 }
      - { series: 'crosstide_gate_timestamp_seconds{day="tomorrow", kind="bids", name="GB"}', values: 7200x200 }
    alert_rule_test:
      - { alertname: CrosstideNotSubmitted, eval_time: 59m }
      - alertname: CrosstideNotSubmitted
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow, kind: bids, name: GB }
            exp_annotations:
              summary: Nothing is submitted for GB tomorrow, and its gate is near.
              runbook: docs/how-to/runbook.md#crosstidenotsubmitted
      - { alertname: CrosstideNotSubmitted, eval_time: 131m }

  - name: orders that have changed are told in the last half hour
    interval: 1m
    input_series:
      - { series: 'crosstide_submission_differs{day="tomorrow", kind="bids", name="BE"}', values: 1x100 0x20 }
      - { series: 'crosstide_gate_timestamp_seconds{day="tomorrow", kind="bids", name="BE"}', values: 7200x120 }
    alert_rule_test:
      - { alertname: CrosstideSubmissionDiffers, eval_time: 89m }
      - alertname: CrosstideSubmissionDiffers
        eval_time: 91m
        exp_alerts:
          - exp_labels: { severity: warning, day: tomorrow, kind: bids, name: BE }
            exp_annotations:
              summary: The orders for BE tomorrow have changed since they were submitted.
              runbook: docs/how-to/runbook.md#crosstidesubmissiondiffers
      - { alertname: CrosstideSubmissionDiffers, eval_time: 105m }

  - name: an award at risk is told at once
    interval: 1m
    input_series:
      - { series: 'crosstide_reserve_at_risk_mw{day="tomorrow"}', values: 0 12 0 }
    alert_rule_test:
      - { alertname: CrosstideReserveAtRisk, eval_time: 0m }
      - alertname: CrosstideReserveAtRisk
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow }
            exp_annotations:
              summary: 12 MW of the reserves awarded for tomorrow cannot be delivered.
              runbook: docs/how-to/runbook.md#crosstidereserveatrisk
      - { alertname: CrosstideReserveAtRisk, eval_time: 2m }

  - name: a result may take an hour and a half
    interval: 1m
    input_series:
      - { series: 'crosstide_reserve_assumed_mw{day="tomorrow"}', values: 20x100 0x9 }
    alert_rule_test:
      - { alertname: CrosstideAwardUnknown, eval_time: 85m }
      - alertname: CrosstideAwardUnknown
        eval_time: 95m
        exp_alerts:
          - exp_labels: { severity: warning, day: tomorrow }
            exp_annotations:
              summary: No result is known for reserves offered for tomorrow, so all are held.
              runbook: docs/how-to/runbook.md#crosstideawardunknown
      - { alertname: CrosstideAwardUnknown, eval_time: 105m }

  - name: the connection is beyond its limit until those steps have ended
    interval: 1m
    input_series:
      - { series: 'crosstide_plan_site_excess_mw{day="tomorrow"}', values: 0 3 0 }
    alert_rule_test:
      - { alertname: CrosstideSiteLimit, eval_time: 0m }
      - alertname: CrosstideSiteLimit
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, day: tomorrow }
            exp_annotations:
              summary: The plan for tomorrow cannot keep the connection within its limit.
              runbook: docs/how-to/runbook.md#crosstidesitelimit
      - { alertname: CrosstideSiteLimit, eval_time: 2m }

  - name: a queue that stands still fires, and one that moves does not
    interval: 1m
    input_series:
      - { series: 'crosstide_delivery_oldest_timestamp_seconds{channel="mqtt"}', values: 0x15 stale }
      - { series: 'crosstide_delivery_oldest_timestamp_seconds{channel="files"}', values: 0+60x20 }
    alert_rule_test:
      - { alertname: CrosstideDeliveryBacklog, eval_time: 9m }
      - alertname: CrosstideDeliveryBacklog
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, channel: mqtt }
            exp_annotations:
              summary: A document has waited over ten minutes for mqtt.
              runbook: docs/how-to/runbook.md#crosstidedeliverybacklog
      - { alertname: CrosstideDeliveryBacklog, eval_time: 17m }

  - name: a channel that is down with nothing queued, but not one that reconnects
    interval: 1m
    input_series:
      - { series: 'crosstide_delivery_failing{channel="mqtt"}', values: 1 1 0 1x10 }
      - { series: 'crosstide_delivery_backlog{channel="mqtt"}', values: 0x13 }
    alert_rule_test:
      - { alertname: CrosstideChannelDown, eval_time: 6m }
      - alertname: CrosstideChannelDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, channel: mqtt }
            exp_annotations:
              summary: mqtt cannot be reached.
              runbook: docs/how-to/runbook.md#crosstidechanneldown

  - name: a webhook that is gone, at once and until a reload
    interval: 1m
    input_series:
      - { series: 'crosstide_delivery_stopped{channel="webhook:ems"}', values: 0 0 1 1 0 0 }
      - { series: 'crosstide_delivery_stopped{channel="files"}', values: 0x5 }
    alert_rule_test:
      - { alertname: CrosstideDeliveryStopped, eval_time: 1m }
      - alertname: CrosstideDeliveryStopped
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, channel: "webhook:ems" }
            exp_annotations:
              summary: webhook:ems answered 410 Gone, and gets nothing until a reload.
              runbook: docs/how-to/runbook.md#crosstidedeliverystopped
      - { alertname: CrosstideDeliveryStopped, eval_time: 4m }

  - name: one failed review is tried again, and many are a fault
    interval: 1m
    input_series:
      - { series: crosstide_review_failing, values: 0 1 0 1x15 }
    alert_rule_test:
      - { alertname: CrosstideReviewFailing, eval_time: 1m }
      - alertname: CrosstideReviewFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Every review ends in an error, so no plan is being revised.
              runbook: docs/how-to/runbook.md#crosstidereviewfailing

  - name: a stalled review
    interval: 1m
    input_series:
      - { series: crosstide_review_stalled, values: 0 0 1 }
    alert_rule_test:
      - { alertname: CrosstideReviewStalled, eval_time: 1m }
      - alertname: CrosstideReviewStalled
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: A review hangs, so no plan is being revised.
              runbook: docs/how-to/runbook.md#crosstidereviewstalled

  - name: one alert for each source, and none for a short outage
    interval: 1m
    input_series:
      - { series: 'crosstide_source_failing{source="entsoe",series="price BE"}', values: 1x40 }
      - { series: 'crosstide_source_failing{source="entsoe",series="wind BE"}', values: 1x40 }
      - { series: 'crosstide_source_failing{source="neso",series="price GB"}', values: 1x20 0x19 }
    alert_rule_test:
      - { alertname: CrosstideSourceDown, eval_time: 20m }
      - alertname: CrosstideSourceDown
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, source: entsoe }
            exp_annotations:
              summary: The source entsoe has been failing for half an hour.
              runbook: docs/how-to/runbook.md#crosstidesourcedown

  - name: an input may be late until the deadline, and a fallback has its own alert
    interval: 1m
    input_series:
      - series: 'crosstide_input_missing_seconds{day="tomorrow",input="markets.GB.price"}'
        values: 86400x60
      - series: 'crosstide_input_missing_seconds{day="tomorrow",input="links.nemo.flow"}'
        values: 0x60
      - { series: 'crosstide_plan_deadline_timestamp_seconds{day="tomorrow"}', values: 1800x60 }
      - { series: 'crosstide_plan_status{day="tomorrow",status="fallback"}', values: 0x54 1x5 }
    alert_rule_test:
      - { alertname: CrosstideInputMissing, eval_time: 29m }
      - alertname: CrosstideInputMissing
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: warning, day: tomorrow, input: markets.GB.price }
            exp_annotations:
              summary: The plan for tomorrow still lacks markets.GB.price.
              runbook: docs/how-to/runbook.md#crosstideinputmissing
      - { alertname: CrosstideInputMissing, eval_time: 58m }

  - name: a new failure fires, and old ones do not
    interval: 1m
    input_series:
      - { series: crosstide_plan_failures_total, values: 7x10 8x40 }
    alert_rule_test:
      - { alertname: CrosstideSolverFailing, eval_time: 10m }
      - alertname: CrosstideSolverFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A solve gave no plan, or one that failed its check.
              runbook: docs/how-to/runbook.md#crosstidesolverfailing
      - { alertname: CrosstideSolverFailing, eval_time: 45m }

  - name: a typing error that is mended at once does not fire
    interval: 1m
    input_series:
      - { series: crosstide_reload_refused, values: 0 1 0 1x10 }
    alert_rule_test:
      - { alertname: CrosstideReloadRefused, eval_time: 1m }
      - alertname: CrosstideReloadRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The configuration was refused, and the next start would fail on it.
              runbook: docs/how-to/runbook.md#crosstidereloadrefused
