# For `promtool test rules`. Each case has a series that must alert and one that must not.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node that stays down alerts, and one that restarts does not
    interval: 1m
    input_series:
      - {series: 'up{job="coopcache-edge", instance="e1"}', values: 1 0 0 0}
      - {series: 'up{job="coopcache-edge", instance="e2"}', values: 1 0 1 1}
      - {series: 'up{job="other", instance="x"}', values: 0 0 0 0}
    alert_rule_test:
      - {alertname: CoopcacheNodeDown, eval_time: 1m, exp_alerts: []}
      - alertname: CoopcacheNodeDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: coopcache-edge, instance: e1}
            exp_annotations: {summary: "e1 does not answer, or refuses the secret."}
      - {alertname: CoopcacheNoLeader, eval_time: 3m, exp_alerts: []}

  - name: a failover is quiet, and the loss of every controller is not
    interval: 1m
    input_series:
      - {series: 'up{job="coopcache-controller", instance="c1"}', values: 1 0 0 0 0 0}
      - {series: 'up{job="coopcache-controller", instance="c2"}', values: 1 1 1 1 0 0}
      - {series: 'coopcache_controller_leader{instance="c1"}', values: 1 stale}
      - {series: 'coopcache_controller_leader{instance="c2"}', values: 0 0 1 1 stale}
    alert_rule_test:
      - {alertname: CoopcacheNoLeader, eval_time: 2m, exp_alerts: []}
      - alertname: CoopcacheNoLeader
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No controller leads. Edges keep their last plan, and purges are refused.

  - name: Redis is down when no controller reaches it
    interval: 1m
    input_series:
      - {series: 'coopcache_controller_redis_up{instance="c1"}', values: 1 1 1 0 0}
      - {series: 'coopcache_controller_redis_up{instance="c2"}', values: 0 0 0 0 0}
    alert_rule_test:
      - {alertname: CoopcacheRedisDown, eval_time: 2m, exp_alerts: []}
      - alertname: CoopcacheRedisDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: No controller reaches Redis. Purges are refused.}

  - name: the leader stops planning
    interval: 1m
    input_series:
      - {series: 'coopcache_controller_plan_age_seconds{instance="c1"}', values: 4 9 0+60x8}
      - {series: 'coopcache_controller_plan_version{instance="c1"}', values: 7+0x10}
      - {series: 'coopcache_edge_plan_version{instance="e1"}', values: 7+0x10}
    alert_rule_test:
      - {alertname: CoopcachePlanStale, eval_time: 4m, exp_alerts: []}
      - alertname: CoopcachePlanStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The plan is 4m 0s old. See the leader's log."}
      - {alertname: CoopcacheEdgePlanStale, eval_time: 10m, exp_alerts: []}

  - name: one edge stops following plans
    interval: 1m
    input_series:
      - {series: 'coopcache_controller_plan_version{instance="c1"}', values: 1+6x10}
      - {series: 'coopcache_edge_plan_version{instance="e1"}', values: 1+6x10}
      - {series: 'coopcache_edge_plan_version{instance="e2"}', values: 1 7+0x9}
    alert_rule_test:
      - {alertname: CoopcacheEdgePlanStale, eval_time: 4m, exp_alerts: []}
      - alertname: CoopcacheEdgePlanStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: e2}
            exp_annotations:
              summary: e2 has taken no plan for 5 minutes, while the leader makes them.

  - name: ICCB is saturated only if it is both full and refusing
    interval: 1m
    input_series:
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="e1", direction="up"}', values: 100+0x30}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="e1", direction="up"}', values: 0+5700x30}
      - {series: 'coopcache_edge_iccb_refusals_total{instance="e1", direction="up"}', values: 0+5x30}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="e1", direction="down"}', values: 100+0x30}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="e1", direction="down"}', values: 0+5700x30}
      - {series: 'coopcache_edge_iccb_refusals_total{instance="e1", direction="down"}', values: 3+0x30}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="e2", direction="up"}', values: 100+0x30}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="e2", direction="up"}', values: 0+3000x30}
      - {series: 'coopcache_edge_iccb_refusals_total{instance="e2", direction="up"}', values: 0+5x30}
    alert_rule_test:
      - {alertname: CoopcacheIccbSaturated, eval_time: 10m, exp_alerts: []}
      - alertname: CoopcacheIccbSaturated
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: info, instance: e1, direction: up}
            exp_annotations: {summary: "e1 uses 95% of iccb_up, and transfers are refused."}

  - name: origin errors that last alert, and a single burst does not
    interval: 1m
    input_series:
      - {series: 'coopcache_edge_origin_errors_total{instance="e1", kind="connect"}', values: 0+4x10}
      - {series: 'coopcache_edge_origin_errors_total{instance="e1", kind="timeout"}', values: 0+0x10}
      - {series: 'coopcache_edge_origin_errors_total{instance="e2", kind="connect"}', values: 0 90+0x9}
    alert_rule_test:
      - alertname: CoopcacheOriginErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: e1}
            exp_annotations: {summary: Requests from e1 to the origin keep failing.}

  - name: viewers get errors
    interval: 1m
    input_series:
      - {series: 'coopcache_edge_requests_total{instance="e1", status="2xx"}', values: 0+900x10}
      - {series: 'coopcache_edge_requests_total{instance="e1", status="5xx"}', values: 0+100x10}
      - {series: 'coopcache_edge_requests_total{instance="e2", status="2xx"}', values: 0+900x10}
      - {series: 'coopcache_edge_requests_total{instance="e2", status="5xx"}', values: 0+1x10}
      - {series: 'coopcache_edge_requests_total{instance="idle", status="5xx"}', values: 0+0x10}
    alert_rule_test:
      - alertname: CoopcacheViewerErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: e1}
            exp_annotations: {summary: e1 answers 10% of requests with 5xx.}

  - name: one disk fault alerts at once, and clears later
    interval: 1m
    input_series:
      - {series: 'coopcache_edge_disk_faults_total{instance="e1", kind="write"}', values: 0 0 1+0x20}
      - {series: 'coopcache_edge_disk_faults_total{instance="e1", kind="read"}', values: 0+0x22}
    alert_rule_test:
      - alertname: CoopcacheDiskFaults
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: e1, kind: write}
            exp_annotations: {summary: The store of e1 has had write faults.}
      - {alertname: CoopcacheDiskFaults, eval_time: 20m, exp_alerts: []}

  - name: a certificate nears its end, and a reload has been refused
    interval: 1m
    input_series:
      - {series: 'coopcache_certificate_expiry_timestamp_seconds{instance="e1", file="a.pem"}', values: 1209900+0x10}
      - {series: 'coopcache_reload_refused{instance="e1", reason="a typo"}', values: 1+0x10}
      - {series: 'coopcache_reload_refused{instance="e2"}', values: 0+0x10}
    alert_rule_test:
      - {alertname: CoopcacheCertificateExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: CoopcacheCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: e1, file: a.pem}
            exp_annotations: {summary: e1 has under 14 days left on a.pem. Renew it and reload.}
      - alertname: CoopcacheReloadRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: e1, reason: a typo}
            exp_annotations: {summary: "e1 runs on its earlier settings: a typo"}

  - name: an edge that cannot borrow alerts, and one that need not, may not or does is quiet
    interval: 1m
    input_series:
      - {series: 'coopcache_edge_not_borrowed_bytes_total{instance="slow", reason="too-slow"}', values: 0+600000x20}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="slow", direction="down"}', values: 0+60x20}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="slow", direction="down"}', values: 1000x20}
      - {series: 'coopcache_edge_not_borrowed_bytes_total{instance="unique", reason="no-holder"}', values: 0+600000x20}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="unique", direction="down"}', values: 0+0x20}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="unique", direction="down"}', values: 1000x20}
      - {series: 'coopcache_edge_not_borrowed_bytes_total{instance="off", reason="no-lookup"}', values: 0+600000x20}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="off", direction="down"}', values: 0+0x20}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="off", direction="down"}', values: 0x20}
      - {series: 'coopcache_edge_not_borrowed_bytes_total{instance="full", reason="too-slow"}', values: 0+6000000x20}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="full", direction="down"}', values: 0+50000x20}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="full", direction="down"}', values: 1000x20}
      - {series: 'coopcache_edge_not_borrowed_bytes_total{instance="light", reason="declined"}', values: 0+600x20}
      - {series: 'coopcache_edge_iccb_bytes_total{instance="light", direction="down"}', values: 0+600x20}
      - {series: 'coopcache_edge_iccb_limit_bytes_per_second{instance="light", direction="down"}', values: 1000x20}
    alert_rule_test:
      - {alertname: CoopcacheCooperationStopped, eval_time: 9m, exp_alerts: []}
      - alertname: CoopcacheCooperationStopped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: slow}
            exp_annotations:
              summary: slow has ICCB to spare, but cannot borrow. See not_borrowed_bytes_total.
