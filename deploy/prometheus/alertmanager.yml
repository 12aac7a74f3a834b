route:
  receiver: pager
  group_by: [alertname, repository]
  group_wait: 5s
  repeat_interval: 4h
receivers:
  - name: pager
    webhook_configs:
      # Replace this with the webhook that reaches a person.
      - url: https://pager.example.org/hook
