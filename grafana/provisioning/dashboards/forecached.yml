apiVersion: 1
providers:
  - name: forecached
    type: file
    options:
      path: /etc/grafana/dashboards
