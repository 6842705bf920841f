# Prometheus alerting rules, for a scrape job named "veilprice". docs/operations.md says what to do about each.
groups:
  - name: veilprice
    rules:
      - alert: ReplicaDown
        expr: up{job="veilprice"} == 0
        for: 2m
      - alert: WorkFailing
        expr: increase(veilprice_failures_total[10m]) > 0
      - alert: CallsRefused
        expr: rate(veilprice_calls_total{outcome=~"overloaded|rate_limited|unauthenticated"}[5m]) > 1
        for: 15m
      - alert: SlowCommits
        expr: histogram_quantile(0.99, rate(veilprice_commit_seconds_bucket[5m])) > 1
        for: 15m
      - alert: ReportsRejected
        expr: >
          sum(rate(veilprice_reports_total{outcome!~"counted|duplicate"}[1h]))
          > 0.01 * sum(rate(veilprice_reports_total[1h]))
      - alert: NoReports
        expr: changes(veilprice_stored_reports[1d]) == 0 and veilprice_running == 1
        for: 1h
      - alert: SheetEnding
        expr: veilprice_sheet_expiry_seconds - time() < 3 * 86400
      - alert: CertificateEnding
        expr: veilprice_certificate_expiry_seconds - time() < 14 * 86400
