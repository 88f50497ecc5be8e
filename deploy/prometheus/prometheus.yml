global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

# The rules and dashboards rely on these three job names.
scrape_configs:
  - job_name: coopcache-edge
    static_configs:
      - targets: ["parent:9100", "e1:9100", "e2:9100", "e3:9100", "e4:9100"]
    authorization: &secret
      credentials_file: /secrets/cluster.secret
    relabel_configs: &host-as-instance
      - source_labels: [__address__]
        regex: '(.+):\d+'
        target_label: instance

  - job_name: coopcache-controller
    static_configs:
      - targets: ["c1:9100", "c2:9100"]
    authorization: *secret
    relabel_configs: *host-as-instance

  - job_name: coopcache-mapping
    static_configs:
      - targets: ["m1:9100", "m2:9100", "m3:9100"]
    authorization: *secret
    relabel_configs: *host-as-instance
