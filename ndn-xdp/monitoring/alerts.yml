groups:
  - name: ndn-xdp
    rules:
      - alert: NdnXdpDown
        expr: up{job="ndn-xdp"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer, so it learns nothing and limits nobody."
      - alert: NdnXdpForwarderDown
        expr: ndn_xdp_alarm{kind="forwarder_down"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The forwarder on {{ $labels.instance }} is down, or does not answer."
      - alert: NdnXdpUnderAttack
        expr: ndn_xdp_alarm{kind=~"cache_pollution|detector|interest_flooding|verification_attack"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.kind }} on {{ $labels.instance }}. `ndn-xdp status` names the faces."
      - alert: NdnXdpFailedChecks
        expr: increase(ndn_xdp_check_failures_total[5m]) * on (instance, job) group_left max_over_time(ndn_xdp_alarm{kind="content_poisoning"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Data on {{ $labels.instance }} failed its check: {{ $labels.fault }}."
      - alert: NdnXdpAnchorExpiring
        expr: ndn_xdp_anchor_expiry_timestamp_seconds - time() < 2592000
        labels: { severity: warning }
        annotations:
          summary: "A trust anchor on {{ $labels.instance }} expires within 30 days. `ndn-xdp status` names it."
      - alert: NdnXdpDegraded
        expr: ndn_xdp_alarm{kind=~"handover_blocked|interface_missing|reload_failed|store_cannot_grow|trust_mismatch|uncoordinated"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.kind }} on {{ $labels.instance }}."
      - alert: NdnXdpFallingBehind
        expr: rate(ndn_xdp_egress_total{outcome="ring_full"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The agent on {{ $labels.instance }} is too slow to learn all Data."
      - alert: NdnXdpLosingInterests
        expr: increase(ndn_xdp_events_total{event="lost"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The kernel on {{ $labels.instance }} is short of memory, and has lost Interests."
