//! Which repository each key signs for, and which keys may sign no more.

use anyhow::Result;

use super::{DatabaseAddress, Witness, pool::Session, random};

pub(super) fn owner(session: &mut Session, key: &str) -> Result<Option<String>> {
    let row = session.first_row("SELECT repository FROM tuf_auditor_keys WHERE key = $1", &[&key])?;
    Ok(row.map(|row| row.try_get(0)).transpose()?)
}

/// Records that these keys sign for the repository `name`. A key that already belongs to a repository stays with that.
pub(super) fn register(session: &mut Session, name: &str, keys: &[String]) -> Result<()> {
    let sql = "INSERT INTO tuf_auditor_keys SELECT unnest($1::text[]), $2 ON CONFLICT DO NOTHING";
    session.execute(sql, &[&keys, &name]).map(drop)
}

/// Why the key must not sign, if it is barred.
pub(super) fn objection_to(
    session: &mut Session,
    address: &DatabaseAddress,
    key: &str,
) -> Result<Option<String>> {
    let barred = session.first_row(
        "SELECT FROM tuf_auditor_losses AS loss
         WHERE loss.key = $1 AND NOT EXISTS (
             SELECT FROM tuf_auditor_records AS record
             WHERE record.repository = loss.repository AND record.key = record_key AND record.value = record_value)",
        &[&key],
    )?;
    Ok(barred.map(|_| format!("{address} went back: a node has seen a commit that it lacks{CONSEQUENCE}")))
}

const CONSEQUENCE: &str = ". This key may have signed what the history has forgotten, so it signs nothing more; \
                           bring back the database that has that commit, or change keys as in docs/cluster.md";

/// Records that the database has lost the witness's commit. That bars the witness's keys on every node, also on those
/// that never saw the commit. Gives the reason in words.
pub(super) fn bar(
    mut session: Session,
    address: &DatabaseAddress,
    name: &str,
    witness: &Witness,
) -> Result<String> {
    session.begin()?;
    let (record_key, record_value) = witness.record()?;
    let sql = "INSERT INTO tuf_auditor_losses SELECT unnest($1::text[]), $2, $3, $4 ON CONFLICT DO NOTHING";
    if session.execute(sql, &[&witness.keys, &name, &record_key, &record_value])? > 0 {
        // A new stamp ends the leader's right to write, and makes every node read the row again.
        session.execute(
            "UPDATE tuf_auditor_repositories SET stamp = $2 WHERE name = $1",
            &[&name, &random()?],
        )?;
    }
    session.commit()?;
    Ok(format!(
        "{address} went back: it lacks commit {}, which this node has seen{CONSEQUENCE}",
        witness.generation
    ))
}
