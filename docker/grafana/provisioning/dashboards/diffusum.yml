apiVersion: 1
providers:
  - name: diffusum
    type: file
    options:
      path: /etc/grafana/dashboards
