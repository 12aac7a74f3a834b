# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: each violation pages at once and until it is acknowledged
    interval: 1m
    input_series:
      - series: 'tuf_auditor_open_incidents{repository="a", kind="rollback"}'
        values: 0 1x60 0x5
      - series: 'tuf_auditor_open_incidents{repository="a", kind="role_removed"}'
        values: 0 1x60 0x5
      - series: 'tuf_auditor_open_incidents{repository="a", kind="equivocation"}'
        values: 0 1x60 0x5
      - series: 'tuf_auditor_open_incidents{repository="a", kind="inconsistent_tree"}'
        values: 0 1x60 0x5
    promql_expr_test:
      - eval_time: 0m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(Rollback|RoleRemoved|Equivocation|InconsistentTree)"})
        exp_samples: []
      - eval_time: 1m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(Rollback|RoleRemoved|Equivocation|InconsistentTree)"})
        exp_samples:
          - labels: '{alertname="TufRollback", repository="a", severity="critical"}'
            value: 1
          - labels: '{alertname="TufRoleRemoved", repository="a", severity="critical"}'
            value: 1
          - labels: '{alertname="TufEquivocation", repository="a", severity="critical"}'
            value: 1
          - labels: '{alertname="TufInconsistentTree", repository="a", severity="critical"}'
            value: 1
      - eval_time: 60m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufRollback"})
        exp_samples:
          - labels: '{alertname="TufRollback", repository="a", severity="critical"}'
            value: 1
      - eval_time: 63m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(Rollback|RoleRemoved|Equivocation|InconsistentTree)"})
        exp_samples: []
  - name: silence is measured against the poll interval
    interval: 1m
    input_series:
      - series: 'tuf_auditor_poll_interval_seconds{repository="unsigned"}'
        values: 30x40
      - series: 'tuf_auditor_last_ok_timestamp_seconds{repository="unsigned"}'
        values: 60x40
      - series: 'tuf_auditor_last_poll_timestamp_seconds{repository="unsigned"}'
        values: 60+60x40
      - series: 'tuf_auditor_poll_interval_seconds{repository="stuck"}'
        values: 30x40
      - series: 'tuf_auditor_last_ok_timestamp_seconds{repository="stuck"}'
        values: 60x40
      - series: 'tuf_auditor_last_poll_timestamp_seconds{repository="stuck"}'
        values: 60x40
      - series: 'tuf_auditor_poll_interval_seconds{repository="hourly"}'
        values: 3600x40
      - series: 'tuf_auditor_last_ok_timestamp_seconds{repository="hourly"}'
        values: 60x40
      - series: 'tuf_auditor_last_poll_timestamp_seconds{repository="hourly"}'
        values: 60x40
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(NothingSigned|AuditorNotPolling)"})
        exp_samples: []
      - eval_time: 30m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(NothingSigned|AuditorNotPolling)"})
        exp_samples:
          - labels: '{alertname="TufNothingSigned", repository="unsigned", severity="warning"}'
            value: 1
          - labels: '{alertname="TufNothingSigned", repository="stuck", severity="warning"}'
            value: 1
          - labels: '{alertname="TufAuditorNotPolling", repository="stuck", severity="critical"}'
            value: 1
  - name: a first start long after the clock began raises nothing until it has lasted too long
    interval: 1m
    input_series:
      # The first poll of "slow" takes 12 minutes and crosses a rotation. That of "stuck" never ends.
      - series: 'tuf_auditor_poll_interval_seconds{repository="slow"}'
        values: _x600 30x40
      - series: 'tuf_auditor_last_ok_timestamp_seconds{repository="slow"}'
        values: _x600 0x11 36720+60x28
      - series: 'tuf_auditor_last_poll_timestamp_seconds{repository="slow"}'
        values: _x600 0x11 36720+60x28
      - series: 'tuf_auditor_last_epoch_reset_timestamp_seconds{repository="slow"}'
        values: _x600 0x32 37980x7
      - series: 'tuf_auditor_poll_interval_seconds{repository="stuck"}'
        values: _x600 30x40
      - series: 'tuf_auditor_last_ok_timestamp_seconds{repository="stuck"}'
        values: _x600 0x40
      - series: 'tuf_auditor_last_poll_timestamp_seconds{repository="stuck"}'
        values: _x600 0x40
    promql_expr_test:
      - eval_time: 611m
        expr: count by (alertname, repository) (ALERTS{alertstate="firing", repository!=""})
        exp_samples: []
      - eval_time: 625m
        expr: count by (alertname, repository) (ALERTS{alertstate="firing", repository!=""})
        exp_samples:
          - labels: '{alertname="TufNothingSigned", repository="stuck"}'
            value: 1
          - labels: '{alertname="TufAuditorNotPolling", repository="stuck"}'
            value: 1
      - eval_time: 636m
        expr: count by (repository) (ALERTS{alertstate="firing", alertname="TufEpochReset"})
        exp_samples:
          - labels: '{repository="slow"}'
            value: 1
  - name: an auditor that is down or has left the scrape config
    interval: 1m
    input_series:
      - series: 'up{job="tuf-auditor"}'
        values: 1 0x4 1x4 stale
    promql_expr_test:
      - eval_time: 2m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufAuditorDown"})
        exp_samples: []
      - eval_time: 4m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufAuditorDown"})
        exp_samples:
          - labels: '{alertname="TufAuditorDown", severity="critical"}'
            value: 1
      - eval_time: 8m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufAuditorDown"})
        exp_samples: []
      - eval_time: 15m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufAuditorDown"})
        exp_samples:
          - labels: '{alertname="TufAuditorDown", severity="critical"}'
            value: 1
  - name: expiry is relative to the lifetime
    interval: 1m
    input_series:
      - series: 'tuf_auditor_metadata_expiry_timestamp_seconds{repository="renewed", role="timestamp"}'
        values: 300+60x70
      - series: 'tuf_auditor_metadata_lifetime_seconds{repository="renewed", role="timestamp"}'
        values: 300x70
      - series: 'tuf_auditor_metadata_expiry_timestamp_seconds{repository="frozen", role="timestamp"}'
        values: 3600x70
      - series: 'tuf_auditor_metadata_lifetime_seconds{repository="frozen", role="timestamp"}'
        values: 3600x70
      - series: 'tuf_auditor_metadata_expiry_timestamp_seconds{repository="unknown", role="timestamp"}'
        values: 0x70
      - series: 'tuf_auditor_metadata_lifetime_seconds{repository="unknown", role="timestamp"}'
        values: 0x70
    promql_expr_test:
      - eval_time: 50m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufMetadataNearExpiry"})
        exp_samples: []
      - eval_time: 57m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufMetadataNearExpiry"})
        exp_samples:
          - labels: '{alertname="TufMetadataNearExpiry", repository="frozen", severity="warning"}'
            value: 1
  - name: resets, local faults, mirrors and exports
    interval: 1m
    input_series:
      - series: 'tuf_auditor_last_epoch_reset_timestamp_seconds{repository="a"}'
        values: 0x4 300x80
      - series: 'tuf_auditor_local_error{repository="a"}'
        values: 0x4 1x40 0x40
      - series: 'tuf_auditor_source_up{repository="a", kind="mirror"}'
        values: 1x4 0x40 1x40
      - series: 'tuf_auditor_export_lag_attestations{repository="a"}'
        values: 0x4 2x40 0x40
    promql_expr_test:
      - eval_time: 4m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(EpochReset|AuditorLocalError|SourceFailing|ExportFailing)"})
        exp_samples: []
      - eval_time: 40m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(EpochReset|AuditorLocalError|SourceFailing|ExportFailing)"})
        exp_samples:
          - labels: '{alertname="TufEpochReset", repository="a", severity="info"}'
            value: 1
          - labels: '{alertname="TufAuditorLocalError", repository="a", severity="critical"}'
            value: 1
          - labels: '{alertname="TufSourceFailing", repository="a", severity="info"}'
            value: 1
          - labels: '{alertname="TufExportFailing", repository="a", severity="warning"}'
            value: 1
      - eval_time: 80m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"Tuf(EpochReset|AuditorLocalError|SourceFailing|ExportFailing)"})
        exp_samples: []
  - name: clients that stay behind, unlike those of a busy repository
    interval: 1m
    input_series:
      - series: 'tuf_auditor_clients_behind_since_timestamp_seconds{repository="short"}'
        values: 0 60x30 0x10
      - series: 'tuf_auditor_poll_interval_seconds{repository="short"}'
        values: 30x42
      - series: 'tuf_auditor_clients_behind_since_timestamp_seconds{repository="busy"}'
        values: 0+60x42
      - series: 'tuf_auditor_poll_interval_seconds{repository="busy"}'
        values: 30x42
    promql_expr_test:
      - eval_time: 8m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufClientsBehind"})
        exp_samples: []
      - eval_time: 20m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufClientsBehind"})
        exp_samples:
          - labels: '{alertname="TufClientsBehind", repository="short", severity="warning"}'
            value: 1
      - eval_time: 40m
        expr: count by (alertname, repository, severity) (ALERTS{alertstate="firing", alertname=~"TufClientsBehind"})
        exp_samples: []
  - name: a repository counts once however many nodes serve it, and one of them must lead
    interval: 1m
    input_series:
      - series: 'tuf_auditor_open_incidents{repository="a", kind="rollback", instance="1", pod="x"}'
        values: 1x20
      - series: 'tuf_auditor_open_incidents{repository="a", kind="rollback", instance="2", pod="y"}'
        values: 1x20
      - series: 'tuf_auditor_local_error{repository="a", instance="1", pod="x"}'
        values: 1x20
      - series: 'tuf_auditor_local_error{repository="a", instance="2", pod="y"}'
        values: 0x9 1x10
      - series: 'tuf_auditor_leader{repository="a", instance="1", pod="x"}'
        values: 1 1 0x18
      - series: 'tuf_auditor_leader{repository="a", instance="2", pod="y"}'
        values: 0 0 0 1x6 0x10
    promql_expr_test:
      - eval_time: 2m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: &led
          - labels: '{alertname="TufRollback"}'
            value: 1
          - labels: '{alertname="TufAuditorLocalError"}'
            value: 1
      - eval_time: 8m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: *led
      - eval_time: 15m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples:
          - labels: '{alertname="TufRollback"}'
            value: 1
          - labels: '{alertname="TufAuditorLocalError"}'
            value: 1
          - labels: '{alertname="TufAuditorNoLeader"}'
            value: 1
  - name: a change is told once, also by a pod that comes back after 70 minutes with a new address
    interval: 1m
    input_series:
      # The change came at minute 101, just after the last scrape.
      - series: 'tuf_auditor_last_watched_change_timestamp_seconds{repository="a", instance="1"}'
        values: 60x100
      - series: 'tuf_auditor_last_watched_change_timestamp_seconds{repository="a", instance="2"}'
        values: _x170 6060x80
      - series: 'tuf_auditor_last_watched_change_timestamp_seconds{repository="a", instance="3"}'
        values: _x240 6060x20
      - series: 'tuf_auditor_last_root_key_change_timestamp_seconds{repository="a", instance="1"}'
        values: 60x100
      - series: 'tuf_auditor_last_root_key_change_timestamp_seconds{repository="a", instance="2"}'
        values: _x170 6060x80
      - series: 'tuf_auditor_last_root_key_change_timestamp_seconds{repository="a", instance="3"}'
        values: _x240 6060x20
      - series: 'tuf_auditor_last_epoch_reset_timestamp_seconds{repository="a", instance="1"}'
        values: 60x100
      - series: 'tuf_auditor_last_epoch_reset_timestamp_seconds{repository="a", instance="2"}'
        values: _x170 6060x80
      - series: 'tuf_auditor_last_epoch_reset_timestamp_seconds{repository="a", instance="3"}'
        values: _x240 6060x20
    promql_expr_test:
      - eval_time: 99m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: []
      - eval_time: 171m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples:
          - labels: '{alertname="TufWatchedTargetChanged"}'
            value: 1
          - labels: '{alertname="TufRootKeysChanged"}'
            value: 1
          - labels: '{alertname="TufEpochReset"}'
            value: 1
      - eval_time: 235m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: []
      - eval_time: 245m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: []
  - name: a doubt of the watch, and a backlog of messages, that last
    interval: 1m
    input_series:
      - series: 'tuf_auditor_watch_unknown_since_timestamp_seconds{repository="a"}'
        values: 0 60x30 0x10
      - series: 'tuf_auditor_poll_interval_seconds{repository="a"}'
        values: 30x42
      - series: 'tuf_auditor_notify_backlog_messages{repository="a", channel="notify_url"}'
        values: 0 2x30 0x10
    promql_expr_test:
      - eval_time: 8m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: []
      - eval_time: 20m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples:
          - labels: '{alertname="TufWatchUnknown"}'
            value: 1
          - labels: '{alertname="TufMessagesStuck"}'
            value: 1
      - eval_time: 40m
        expr: count by (alertname) (ALERTS{alertstate="firing", repository="a"})
        exp_samples: []
