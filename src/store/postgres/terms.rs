//! Stores the terms of each history, which are its key and policy, and compares a node's own terms with them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};

use super::{Database, errors::OtherTerms, keys, pool::Session, random};
use crate::store::coordination::Terms;

impl Terms {
    fn all(&self) -> BTreeMap<&str, &str> {
        self.policy.iter().map(|(name, value)| (*name, value.as_str())).chain([("key", &*self.key)]).collect()
    }

    /// Says in words how these terms differ from the stored ones. None if they are the same.
    pub(super) fn difference_from(&self, stored: &str) -> Option<String> {
        let ours = self.all();
        let theirs = serde_json::from_str::<BTreeMap<String, String>>(stored);
        let theirs = theirs.unwrap_or_default();
        let names = BTreeSet::from_iter(ours.keys().copied().chain(theirs.keys().map(String::as_str)));
        let differences = Vec::from_iter(names.into_iter().filter_map(|name| {
            let ours = ours.get(name).copied();
            let theirs = theirs.get(name).map(String::as_str);
            let show = |value: Option<&str>| value.unwrap_or("the default").escape_debug().to_string();
            let name = name.escape_debug();
            (ours != theirs).then(|| format!("{name} is {} here and {} there", show(ours), show(theirs)))
        }));
        let words = "this node's key or policy differs from that of the nodes in the database";
        (!differences.is_empty()).then(|| format!("{words}: {}", differences.join(", ")))
    }
}

impl Database {
    /// Stores these terms if the history has none yet, or if their `settings_version` is higher. Otherwise they must
    /// equal the stored ones. Nothing takes effect until the caller commits the returned session.
    pub(super) fn propose(&self, name: &str, terms: &Terms) -> Result<Session<'_>> {
        let mut session = self.pool.session()?;
        session.begin()?;
        keys::register(&mut session, name, std::slice::from_ref(&terms.key))?;
        ensure!(
            keys::owner(&mut session, &terms.key)?.as_deref() == Some(name),
            "another repository has just begun to use its key; give each its own"
        );
        let sql =
            "SELECT terms, settings_version FROM tuf_auditor_repositories WHERE name = $1 FOR NO KEY UPDATE";
        let row = session.first_row(sql, &[&name])?.ok_or_else(|| self.damage(name, "it is gone"))?;
        let stored: Option<&str> = row.try_get(0)?;
        let version: i64 = row.try_get(1)?;
        if stored.is_none() || version < terms.version.into() {
            // With a new stamp the leader looks at the terms again before it writes.
            session.execute(
                "UPDATE tuf_auditor_repositories SET terms = $2, settings_version = $3, stamp = $4 WHERE name = $1",
                &[&name, &serde_json::to_string(&terms.all())?, &i64::from(terms.version), &random()?],
            )?;
        } else if let Some(difference) = stored.and_then(|stored| terms.difference_from(stored)) {
            let next = version.saturating_add(1);
            let advice = format!("use theirs, or set settings_version = {next} to change them for all nodes");
            return Err(OtherTerms(format!("{difference}; {advice}")).into());
        }
        Ok(session)
    }
}
