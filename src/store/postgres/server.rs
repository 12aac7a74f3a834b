//! Asks the database server who it is. Any user may read all of this, apart from `primary_conninfo`.

use anyhow::{Context, Result};

use super::pool::Session;
use crate::store::failover::{Primary, ReachedServer};

/// `primary_conninfo` may hold a password, so only the name in it leaves the server.
const SQL: &str = r"
    SELECT system_identifier::text,
           left(pg_walfile_name(pg_current_wal_lsn()), 8),
           'tuf_auditor_repositories'::regclass::oid::text,
           current_setting('synchronous_standby_names'),
           ARRAY(SELECT application_name FROM pg_stat_replication
                 WHERE application_name <> 'pg_basebackup' ORDER BY 1),
           (SELECT coalesce(substring(conninfo FROM '\mapplication_name\s*=\s*''?([^''&\s]+)'),
                            nullif(current_setting('cluster_name'), ''), 'walreceiver')
            FROM (SELECT CASE WHEN pg_has_role('pg_read_all_settings', 'USAGE')
                              THEN current_setting('primary_conninfo') END) AS setting (conninfo)
            WHERE conninfo <> ''),
           current_setting('cluster_name'),
           concat(current_setting('recovery_target'), current_setting('recovery_target_lsn'),
                  current_setting('recovery_target_name'), current_setting('recovery_target_time'),
                  current_setting('recovery_target_xid')) <> '',
           current_setting('restore_command') <> ''
    FROM pg_control_system()";

pub(super) fn describe(session: &mut Session) -> Result<ReachedServer> {
    let row = session.first_row(SQL, &[])?.context("the database server does not say who it is")?;
    Ok(ReachedServer {
        primary: Primary {
            system: row.try_get(0)?,
            timeline: row.try_get(1)?,
            table: row.try_get(2)?,
            synchronous_standby_names: row.try_get(3)?,
            replicas: row.try_get(4)?,
        },
        name_as_a_replica: row.try_get(5)?,
        cluster_name: row.try_get(6)?,
        has_a_recovery_target: row.try_get(7)?,
        has_a_restore_command: row.try_get(8)?,
    })
}
