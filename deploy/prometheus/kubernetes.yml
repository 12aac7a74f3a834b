# Prometheus's config for the pods of ../kubernetes or ../kubernetes-cluster. It must be allowed to list and watch pods.
# With the Prometheus Operator, apply podmonitor.yaml instead.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: tuf-auditor
    scrape_interval: 15s
    # Each node has metrics of its own, so the pods are scraped and not the Service.
    kubernetes_sd_configs:
      - role: pod
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_name, __meta_kubernetes_pod_container_port_name]
        regex: tuf-auditor;http
        action: keep
      - source_labels: [__meta_kubernetes_pod_phase]
        regex: Failed|Succeeded
        action: drop
      - source_labels: [__meta_kubernetes_pod_name]
        target_label: pod
