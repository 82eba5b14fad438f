rule_files: [../../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'snoopd_port_drops_total{port="p1",reason="too_big"}', values: 0+100x20 }
      - { series: 'snoopd_port_drops_total{port="p2",reason="rx_overrun"}', values: 0+100x20 }
      - { series: 'snoopd_port_drops_total{port="p0",reason="no_listener"}', values: 0+100x20 }
      - { series: 'snoopd_port_drops_total{port="p0",reason="tx_error"}', values: 5x20 }
      - { series: 'snoopd_port_refusals_total{port="p3",reason="max_groups"}', values: 0+1x20 }
      - { series: 'snoopd_port_refusals_total{port="p0",reason="denied"}', values: 0+1x20 }
      - { series: 'snoopd_port_up{port="p4"}', values: 1x10 0x10 }
      - { series: 'snoopd_port_groups{port="p4"}', values: 2x10 0x10 }
      - { series: 'snoopd_port_up{port="p0"}', values: 0x20 }
      - { series: 'snoopd_port_groups{port="p0"}', values: 0x20 }
      - { series: snoopd_warnings, values: 1x20 }
    promql_expr_test:
      - expr: count by (alertname, port) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="SnoopdDropsOnEgress",port="p1"}', value: 1 }
          - { labels: '{alertname="SnoopdDropsOnIngress",port="p2"}', value: 1 }
          - { labels: '{alertname="SnoopdRefusesJoins",port="p3"}', value: 1 }
          - { labels: '{alertname="SnoopdLosesAPort",port="p4"}', value: 1 }
          - { labels: '{alertname="SnoopdWarns"}', value: 1 }
