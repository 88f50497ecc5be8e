apiVersion: 1
providers:
  - name: coopcache
    type: file
    options:
      path: /etc/grafana/dashboards
