apiVersion: 1
providers:
  - name: gridmargin
    type: file
    options:
      path: /etc/grafana/dashboards
