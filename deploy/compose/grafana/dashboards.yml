apiVersion: 1
providers:
  - name: tuf-auditor
    type: file
    options:
      path: /etc/grafana/dashboards
