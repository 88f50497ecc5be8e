groups:
  - name: coopcache
    rules:
      - alert: CoopcacheNodeDown
        expr: up{job=~"coopcache-.+"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses the secret."

      - alert: CoopcacheNoLeader
        # With no controller answering, the leader series are absent rather than 0.
        expr: count(up{job="coopcache-controller"}) unless max(coopcache_controller_leader) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: No controller leads. Edges keep their last plan, and purges are refused.

      - alert: CoopcacheRedisDown
        expr: max(coopcache_controller_redis_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: No controller reaches Redis. Purges are refused.

      - alert: CoopcachePlanStale
        # Keep this above a few plan intervals.
        expr: min(coopcache_controller_plan_age_seconds) > 120
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The plan is {{ $value | humanizeDuration }} old. See the leader's log."

      - alert: CoopcacheEdgePlanStale
        expr: >-
          changes(coopcache_edge_plan_version[5m]) == 0
          and on () changes(coopcache_controller_plan_version[5m]) > 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has taken no plan for 5 minutes, while the leader makes them."

      - alert: CoopcacheIccbSaturated
        # The policies aim to use the allowance, so a full link alone is no fault.
        expr: >-
          rate(coopcache_edge_iccb_bytes_total[5m])
          / (coopcache_edge_iccb_limit_bytes_per_second > 0) > 0.9
          and rate(coopcache_edge_iccb_refusals_total[5m]) > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: >-
            {{ $labels.instance }} uses {{ $value | humanizePercentage }} of
            iccb_{{ $labels.direction }}, and transfers are refused.

      - alert: CoopcacheCooperationStopped
        # No holder and no tokens are how a well cluster works, so those reasons are left out.
        expr: >-
          sum without (reason)
          (rate(coopcache_edge_not_borrowed_bytes_total{reason!~"no-holder|no-tokens"}[5m]))
          > 20 * sum without (direction) (rate(coopcache_edge_iccb_bytes_total{direction="down"}[5m]))
          and ignoring (direction) rate(coopcache_edge_iccb_bytes_total{direction="down"}[5m])
          < 0.1 * coopcache_edge_iccb_limit_bytes_per_second
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has ICCB to spare, but cannot borrow. See not_borrowed_bytes_total."

      - alert: CoopcacheOriginErrors
        expr: sum without (kind) (rate(coopcache_edge_origin_errors_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Requests from {{ $labels.instance }} to the origin keep failing."

      - alert: CoopcacheViewerErrors
        expr: >-
          sum without (status) (rate(coopcache_edge_requests_total{status="5xx"}[5m]))
          / sum without (status) (rate(coopcache_edge_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers {{ $value | humanizePercentage }} of requests with 5xx."

      - alert: CoopcacheDiskFaults
        expr: increase(coopcache_edge_disk_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.instance }} has had {{ $labels.kind }} faults."

      - alert: CoopcacheCertificateExpiring
        expr: coopcache_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 14 days left on {{ $labels.file }}. Renew it and reload."

      - alert: CoopcacheReloadRefused
        expr: coopcache_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on its earlier settings: {{ $labels.reason }}"
