# For the Prometheus Operator. Apply it in the auditor's namespace, with any label that your podMonitorSelector asks for.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: tuf-auditor
spec:
  # The alerts expect the job "tuf-auditor", which is this label's value.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: tuf-auditor
  podMetricsEndpoints:
    - port: http
      interval: 15s
