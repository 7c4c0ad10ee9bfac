apiVersion: 1
providers:
  - name: crosstide
    type: file
    options:
      path: /etc/grafana/dashboards
