# Prometheus alerts for what means that a wanted stream is being lost. Name this file under rule_files.
groups:
  - name: snoopd
    rules:
      - alert: SnoopdDropsOnEgress
        expr: rate(snoopd_port_drops_total{reason=~"too_big|tx_error"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.port }} loses frames on their way out ({{ $labels.reason }}); run `snoopd top`"

      - alert: SnoopdDropsOnIngress
        expr: rate(snoopd_port_drops_total{reason=~"rx_overrun|control_overrun|unreadable|storm_limit"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Frames from {{ $labels.port }} are dropped ({{ $labels.reason }}); run `snoopd ports`"

      - alert: SnoopdRefusesJoins
        expr: increase(snoopd_port_refusals_total{reason=~"max_groups|table_full"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Joins on {{ $labels.port }} are refused at a limit ({{ $labels.reason }}); run `snoopd groups`"

      - alert: SnoopdLosesAPort
        expr: snoopd_port_up == 0 and max_over_time(snoopd_port_groups[15m]) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.port }} had listeners, and is down or missing; run `snoopd status`"

      # This covers what has no counter, such as a loop, or a host that answers no query.
      - alert: SnoopdWarns
        expr: snoopd_warnings > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "snoopd has had a warning for 15 minutes; run `snoopd status`"
