# Alerts for tuf-auditor. They expect the scrape job to be named "tuf-auditor".
# Each runbook_url is a path in the source tree; prefix it with where you publish the docs.
# An alert fires once for a repository, if it holds on any node. Nodes are told apart by the labels instance and pod.
# A time of 0 means never, so a wait then counts from when Prometheus first saw the series.
groups:
  - name: tuf-auditor
    rules:
      - alert: TufRollback
        expr: max without (instance, pod) (tuf_auditor_open_incidents{kind="rollback"} > 0)
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.repository }} signed a rollback"
          runbook_url: docs/runbook.md#tufrollback
      - alert: TufRoleRemoved
        expr: max without (instance, pod) (tuf_auditor_open_incidents{kind="role_removed"} > 0)
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.repository }} dropped a role"
          runbook_url: docs/runbook.md#tufroleremoved
      - alert: TufEquivocation
        expr: max without (instance, pod) (tuf_auditor_open_incidents{kind="equivocation"} > 0)
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.repository }} signed two timestamps, snapshots or roots with one version"
          runbook_url: docs/runbook.md#tufequivocation
      - alert: TufInconsistentTree
        expr: max without (instance, pod) (tuf_auditor_open_incidents{kind="inconsistent_tree"} > 0)
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.repository }} signed an inconsistent tree"
          runbook_url: docs/runbook.md#tufinconsistenttree
      - alert: TufNothingSigned
        expr: >-
          max without (instance, pod) (
            time() - (tuf_auditor_last_ok_timestamp_seconds > 0) > 2 * tuf_auditor_poll_interval_seconds + 600
            or (tuf_auditor_last_ok_timestamp_seconds == 0 and tuf_auditor_last_ok_timestamp_seconds offset 10m == 0)
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The current timestamp of {{ $labels.repository }} is not signed"
          runbook_url: docs/runbook.md#tufnothingsigned
      - alert: TufClientsBehind
        expr: >-
          max without (instance, pod) (
            time() - (tuf_auditor_clients_behind_since_timestamp_seconds > 0) > 2 * tuf_auditor_poll_interval_seconds + 300
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Clients of this auditor cannot get or use the signed timestamp of {{ $labels.repository }}"
          runbook_url: docs/runbook.md#tufclientsbehind
      - alert: TufAuditorDown
        expr: up{job="tuf-auditor"} == 0 or absent(up{job="tuf-auditor"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The auditor does not answer"
          runbook_url: docs/runbook.md#tufauditordown
      - alert: TufAuditorNotPolling
        expr: >-
          max without (instance, pod) (
            time() - (tuf_auditor_last_poll_timestamp_seconds > 0) > 2 * tuf_auditor_poll_interval_seconds + 900
            or (tuf_auditor_last_poll_timestamp_seconds == 0 and tuf_auditor_last_poll_timestamp_seconds offset 15m == 0)
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No poll of {{ $labels.repository }} has ended for a long time"
          runbook_url: docs/runbook.md#tufauditornotpolling
      - alert: TufAuditorLocalError
        expr: max without (instance, pod) (tuf_auditor_local_error == 1)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "A fault on a node or its database stops signing or other work for {{ $labels.repository }}"
          runbook_url: docs/runbook.md#tufauditorlocalerror
      - alert: TufAuditorNoLeader
        expr: max without (instance, pod) (tuf_auditor_leader) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No node polls {{ $labels.repository }}"
          runbook_url: docs/runbook.md#tufauditornoleader
      - alert: TufMetadataNearExpiry
        expr: >-
          max without (instance, pod) (
            (tuf_auditor_metadata_expiry_timestamp_seconds > 0) - time()
            < clamp_max(0.1 * tuf_auditor_metadata_lifetime_seconds, 14 * 86400)
          )
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.role }} of {{ $labels.repository }} is near expiry or past it"
          runbook_url: docs/runbook.md#tufmetadatanearexpiry
      # These three go by stored times. Each fires for the first hour in which Prometheus sees a new one, on any node,
      # so neither a restart nor an outage of up to a week hides it.
      - alert: TufEpochReset
        expr: >-
          max without (instance, pod) (tuf_auditor_last_epoch_reset_timestamp_seconds > 0) > time() - 7 * 86400
          unless max without (instance, pod) (tuf_auditor_last_epoch_reset_timestamp_seconds)
            == max without (instance, pod) (max_over_time(tuf_auditor_last_epoch_reset_timestamp_seconds[7d] offset 1h))
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.repository }} rotated its keys, and its history was reset"
          runbook_url: docs/runbook.md#tufepochreset
      - alert: TufRootKeysChanged
        expr: >-
          max without (instance, pod) (tuf_auditor_last_root_key_change_timestamp_seconds > 0) > time() - 7 * 86400
          unless max without (instance, pod) (tuf_auditor_last_root_key_change_timestamp_seconds)
            == max without (instance, pod) (max_over_time(tuf_auditor_last_root_key_change_timestamp_seconds[7d] offset 1h))
        labels:
          severity: warning
        annotations:
          summary: "A new root of {{ $labels.repository }} changed its keys or thresholds"
          runbook_url: docs/runbook.md#tufrootkeyschanged
      - alert: TufWatchedTargetChanged
        expr: >-
          max without (instance, pod) (tuf_auditor_last_watched_change_timestamp_seconds > 0) > time() - 7 * 86400
          unless max without (instance, pod) (tuf_auditor_last_watched_change_timestamp_seconds)
            == max without (instance, pod) (max_over_time(tuf_auditor_last_watched_change_timestamp_seconds[7d] offset 1h))
        labels:
          severity: warning
        annotations:
          summary: "A watched target of {{ $labels.repository }} changed"
          runbook_url: docs/runbook.md#tufwatchedtargetchanged
      - alert: TufWatchUnknown
        expr: >-
          max without (instance, pod) (
            time() - (tuf_auditor_watch_unknown_since_timestamp_seconds > 0) > 2 * tuf_auditor_poll_interval_seconds + 600
          )
        labels:
          severity: warning
        annotations:
          summary: "It cannot be told whether a watched target of {{ $labels.repository }} changed"
          runbook_url: docs/runbook.md#tufwatchunknown
      - alert: TufMessagesStuck
        expr: max without (instance, pod) (tuf_auditor_notify_backlog_messages) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.channel }} of {{ $labels.repository }} does not take its messages"
          runbook_url: docs/runbook.md#tufmessagesstuck
      - alert: TufSourceFailing
        expr: max without (instance, pod) (tuf_auditor_source_up == 0)
        for: 30m
        labels:
          severity: info
        annotations:
          summary: "A {{ $labels.kind }} of {{ $labels.repository }} is failing"
          runbook_url: docs/runbook.md#tufsourcefailing
      - alert: TufExportFailing
        expr: max without (instance, pod) (tuf_auditor_export_failing == 1 or tuf_auditor_export_lag_attestations > 0)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The export of {{ $labels.repository }} is behind"
          runbook_url: docs/runbook.md#tufexportfailing
