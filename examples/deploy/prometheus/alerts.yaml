# For a scrape job named `headgate` that has each proxy's admin listener as a target.
groups:
  - name: headgate
    rules:
      - alert: HeadgateDown
        expr: up{job="headgate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: HeadgateStoreDown
        expr: headgate_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use its store, so store.on_failure applies"

      - alert: HeadgateOriginFailing
        expr: >
          sum without (cause) (rate(headgate_failures_total[5m]))
          / sum without (verdict) (rate(headgate_requests_total{verdict="admitted"}[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gets no answer for {{ $value | humanizePercentage }} of the requests that it admits"

      - alert: HeadgatePolicyInvalid
        expr: headgate_reload_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs an older policy than its files hold, and would not start again"

      - alert: HeadgateRefusingMost
        expr: >
          sum without (verdict) (rate(headgate_requests_total{verdict="refused"}[5m]))
          / sum without (verdict) (rate(headgate_requests_total[5m])) > 0.5
          and sum without (verdict) (rate(headgate_requests_total[5m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $value | humanizePercentage }} of requests"

      - alert: HeadgateCountersFull
        expr: rate(headgate_store_overflows_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at store.max_counters, so new callers may be refused early"

      - alert: HeadgateConnectionsRefused
        expr: rate(headgate_connections_refused_total{cause="max_connections"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at listen.max_connections"

      - alert: HeadgateWebhookStuck
        expr: >
          headgate_webhook_outbox > 0
          unless ignoring (result) increase(headgate_webhook_attempts_total{result="delivered"}[15m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} events wait for the webhook {{ $labels.webhook }}, which takes none"

      - alert: HeadgateEventsDropped
        expr: increase(headgate_events_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops what it has for {{ $labels.sink }}"

      - alert: HeadgateCertificateExpiring
        expr: headgate_tls_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} serves a certificate that has expired, or will within a week"
