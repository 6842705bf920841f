# Prometheus alerting rules, for a scrape job named "veilprice". Each says what to do.
groups:
  - name: veilprice
    rules:
      - alert: ReplicaDown
        expr: up{job="veilprice"} == 0
        for: 2m
        annotations:
          action: "Start it again, and read the end of its log. Meanwhile clients keep quoting from their last sheet."
      - alert: CannotCommit
        expr: veilprice_can_commit == 0
        for: 1m
        annotations:
          action: "Look for a full disk, a process that holds the store's lock, or a lost database or standby. It then recovers by itself."
      - alert: WorkFailing
        expr: increase(veilprice_failures_total{task!="reload"}[10m]) > 0
        annotations:
          action: "Read the error in the daemon's log."
      - alert: ReloadRefused
        expr: veilprice_reload_ok == 0
        annotations:
          action: "Run `veilprice check`, mend the settings, and reload. The old ones are still in use."
      - alert: CallsRefused
        expr: rate(veilprice_calls_total{outcome=~"overloaded|rate_limited"}[5m]) > 1
        for: 15m
        annotations:
          action: "Raise server.limits, or add a replica."
      # However rare the calls. A stray one leaves the window before the alert is due.
      - alert: CallersLockedOut
        expr: increase(veilprice_calls_total{method!="none", outcome=~"unauthenticated|wrong_origin"}[20m]) > 0
        for: 25m
        annotations:
          action: "Check the clients' token, and server.web.origins."
      - alert: SalesLockedOut
        expr: increase(veilprice_calls_total{method=~"RecordSale|VerifyTicket", outcome="unauthenticated"}[1h]) > 0
        annotations:
          action: "Give the back end the right sales token, and send its refused sales again."
      - alert: SlowCommits
        expr: histogram_quantile(0.99, rate(veilprice_commit_seconds_bucket[5m])) > 1
        for: 15m
        annotations:
          action: "Check the store's disk, or the database's load."
      # These series appear with their first count, which increase() would miss. So take the last hour's growth, or
      # the whole count if the series is newer than that or has been reset.
      - record: veilprice:reports:last_hour
        expr: veilprice_reports_total - veilprice_reports_total offset 1h >= 0 or veilprice_reports_total
      - record: veilprice:sale_events:last_hour
        expr: veilprice_sale_events_total - veilprice_sale_events_total offset 1h >= 0 or veilprice_sale_events_total
      - alert: ReportsRejected
        expr: >
          sum(veilprice:reports:last_hour{outcome!~"counted|duplicate"}) > 0.01 * sum(veilprice:reports:last_hour)
        annotations:
          action: "The status page gives the reasons; the cause is usually a faulty client, or a restore."
      # An old subscriber's renewal, and a buyer who sent no report, are refused every day in a healthy shop.
      - alert: SalesRejected
        expr: >
          sum(veilprice:sale_events:last_hour{outcome!~"counted|duplicate|past_value_days|no_report"})
          > 0.05 * sum(veilprice:sale_events:last_hour)
        annotations:
          action: "`veilprice status` gives the last reason; mend the back end, and send the sales again."
      - alert: NoReports
        expr: >
          max by (campaign) (veilprice_stored_reports) == max by (campaign) (veilprice_stored_reports offset 1d)
          and min by (campaign) (min_over_time(veilprice_running[1d])) == 1
        annotations:
          action: "Check the clients' max_epsilon, consent, pinned keys and certificates."
      - alert: SheetEnding
        expr: veilprice_sheet_expiry_seconds - time() < 3 * 86400 unless veilprice_sheet_renewal_seconds > time() - 300
        annotations:
          action: "Find out from the log why the sheet is not being renewed."
      - alert: CertificateEnding
        expr: veilprice_certificate_expiry_seconds - time() < 14 * 86400
        annotations:
          action: "Replace the TLS certificate, and reload."
      - alert: NoSales
        expr: max by (campaign) (veilprice_warning{code="no_sales"})
        for: 15m
        annotations:
          action: "Check that checkout works, and that the back end records each sale or Stripe's webhooks arrive."
      - alert: Losing
        expr: max by (campaign) (veilprice_verdict{verdict="losing"})
        annotations:
          action: "Read `veilprice report`; `veilprice pause` goes back to the starting prices."
      # The other warnings have an alert above, are advice that can wait, or can be caused by any stranger.
      - alert: NeedsAttention
        expr: >
          max by (campaign, code) (veilprice_warning{code=~"cannot_experiment|control_share|fit_failed|not_served|robots|sales_refused|settings_refused|stop_loss|stripe_other_mode|stripe_unreadable"})
        annotations:
          action: "`veilprice status` explains the warning {{ $labels.code }}, and says what to do."
