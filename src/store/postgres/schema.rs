//! Creates the tables, and checks their format.

use anyhow::{Result, ensure};

use super::{
    DatabaseAddress,
    pool::{DatabasePool, Session},
};
use crate::store::FORMAT;

/// The key of the advisory lock that keeps two nodes from creating the tables at once. It spells "tufaudit" in ASCII.
const LOCK: i64 = 0x7475_6661_7564_6974;
/// The oldest format that a database can have. Later formats have the same tables, and only allow more in their records
/// and pages.
const FIRST_FORMAT_WITH_TABLES: i32 = 2;

/// Says whether the auditor's tables exist. Fails if they do, but have a format that this version cannot read.
pub(super) fn check(session: &mut Session, address: &DatabaseAddress) -> Result<bool> {
    let sql = "SELECT FROM pg_class WHERE relname = 'tuf_auditor_format' AND pg_table_is_visible(oid)";
    if session.first_row(sql, &[])?.is_none() {
        return Ok(false);
    }
    check_the_format(session, address).map(|()| true)
}

/// Fails unless this version can read the tables' format. It is checked again and again, since a newer node may migrate
/// the tables while this one runs.
pub(super) fn check_the_format(session: &mut Session, address: &DatabaseAddress) -> Result<()> {
    let row = session.first_row("SELECT format FROM tuf_auditor_format", &[])?;
    let format = row.map_or(Ok(0), |row| row.try_get::<_, i32>(0))?;
    ensure!(
        i64::from(format) <= FORMAT.into(),
        "{address} has format {format} from a newer version, and this one reads up to {FORMAT}; upgrade tuf-auditor"
    );
    ensure!(
        format >= FIRST_FORMAT_WITH_TABLES,
        "{address} is damaged: tuf_auditor_format names no known format; see docs/cluster.md"
    );
    Ok(())
}

pub(super) fn create_or_upgrade(pool: &DatabasePool) -> Result<()> {
    let mut session = pool.session()?;
    session.begin()?;
    session.execute("SELECT pg_advisory_xact_lock($1)", &[&LOCK])?;
    if !check(&mut session, &pool.address)? {
        session.run_script(include_str!("schema.sql"))?;
        session.execute("INSERT INTO tuf_auditor_format VALUES ($1)", &[&FORMAT.cast_signed()])?;
    }
    // Once the format is raised, nodes of an older version stop signing.
    session
        .execute("UPDATE tuf_auditor_format SET format = $1 WHERE format < $1", &[&FORMAT.cast_signed()])?;
    session.commit()
}
