//! The TUF client workflow for the top-level roles. Section numbers are the specification's.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use super::{Auditors, TrustStore, snapshot::FoundSnapshot, timestamp::TimestampUpdate};
use crate::{
    audit::{Comparison, Policy, SignedSnapshot},
    digest::Digest,
    fault::{Cause, Checked, Fault},
    fetch::{Location, Mirrors, Network, SecretFile, Sources},
    limits::Limits,
    merkle::{Block, merge, snapshot_blocks},
    tuf::{Delegate, Found, KeySet, RoleLoader, Root, Snapshot, Targets, Timestamp, Verified, find_target},
};

pub(super) const LIMITS: Limits = Limits::DEFAULT;

#[derive(Clone)]
pub struct Options {
    pub auditors: Option<Auditors>,
    pub check_history: usize,
    pub timeout: Duration,
    pub ca_file: Option<PathBuf>,
    pub secret: Option<SecretFile>,
    /// TAP 4 lets delegated roles sit in `delegations/`.
    pub tap4_layout: bool,
}

impl Options {
    pub(super) fn sources(&self, urls: &[Location]) -> anyhow::Result<Sources> {
        Ok(Sources::at(urls, &Network::new(self.timeout, self.ca_file.as_deref())?))
    }

    pub(super) fn auditor_keys(&self) -> KeySet {
        self.auditors.as_ref().map(|auditors| auditors.quorum().keys).unwrap_or_default()
    }
}

/// A repository whose top-level metadata is up to date.
pub struct Updater {
    pub(super) store: TrustStore,
    pub(super) mirrors: Mirrors,
    pub(super) options: Options,
    /// Section 5.1: one time for the whole update.
    pub(super) now: jiff::Timestamp,
    pub(super) root: Verified<Root>,
    pub(super) timestamp: Verified<Timestamp>,
    /// The last snapshot that was trusted. Under a Merkle root it is only a floor for versions.
    pub(super) snapshot: Vec<Block>,
    pub(super) versions: BTreeMap<String, u64>,
    pub(super) earlier_trees: Vec<(u64, Digest)>,
    pub(super) roles: BTreeMap<Digest, Arc<Targets>>,
}

impl Updater {
    pub fn refresh(store: TrustStore, urls: &[Location], options: Options) -> Result<Self, Fault> {
        let mirrors = Mirrors::new(options.sources(urls)?.with_secret(options.secret.as_ref())?)?;
        let now = jiff::Timestamp::now();
        let root = update_root(&store, &mirrors, &options.auditor_keys())?;
        root.header.check_expiry("root", now)?;
        let mut epoch = store.epoch(&root, &options.auditor_keys())?;
        let update =
            TimestampUpdate { store: &store, mirrors: &mirrors, root: &root, options: &options, now };
        let (timestamp, plain_snapshot) = update.run(&mut epoch)?;
        let snapshot = store.snapshot()?.and_then(|snapshot| blocks_of(&snapshot).ok()).unwrap_or_default();
        let (versions, earlier_trees, roles) = (store.versions()?, Vec::new(), BTreeMap::new());
        let mut updater =
            Self { store, mirrors, options, now, root, timestamp, snapshot, versions, earlier_trees, roles };
        if let (Some(found), Some(listed)) = (plain_snapshot, updater.timestamp.snapshot().cloned()) {
            let snapshot = updater.update_snapshot(found)?;
            epoch.pass_snapshot(&SignedSnapshot::new(&snapshot, &listed, &updater.root));
            updater.store.save_epoch(&epoch)?;
        }
        updater.earlier_trees = updater.find_earlier_trees()?;
        updater.load(&Delegate::top_level(&updater.root))?;
        Ok(updater)
    }

    pub fn find(&mut self, path: &str) -> Result<Option<Found>, Fault> {
        find_target(self, &Delegate::top_level(&self.root), path)
    }

    /// Section 5.5.
    fn update_snapshot(&mut self, found: FoundSnapshot) -> Result<Verified<Snapshot>, Fault> {
        let FoundSnapshot { snapshot, bytes } = found;
        if self.store.read("snapshot")?.as_ref() == Some(&bytes) {
            return Ok(snapshot);
        }
        let blocks = blocks_of(&snapshot).map_err(|problem| problem.at("snapshot.json"))?;
        let mut comparison = Comparison::new(self.timestamp.version(), Policy::default());
        merge(self.snapshot.iter().cloned().map(Ok), blocks.iter().cloned().map(Ok), |old, new| {
            comparison.compare(old, new);
            Checked::Ok(())
        })?;
        if let Some(finding) = comparison.violations.listed.first() {
            return Err(rollback(&finding.message).into());
        }
        self.store.write("snapshot", &bytes)?;
        self.snapshot = blocks;
        Ok(snapshot)
    }
}

fn blocks_of(snapshot: &Snapshot) -> Checked<Vec<Block>> {
    snapshot_blocks(snapshot)?.collect()
}

pub(super) fn rollback(what: &str) -> crate::fault::Unverifiable {
    Cause::Stale.because(format!("refused a rollback: {what}"))
}

/// Section 5.3.
fn update_root(store: &TrustStore, mirrors: &Mirrors, auditors: &KeySet) -> Result<Verified<Root>, Fault> {
    let mut root = store.root()?;
    for count in 1.. {
        let Some((next, text)) = mirrors.next_root(&root, &LIMITS)? else { break };
        LIMITS.new_roots.check(count, "new roots in one update")?;
        store.replace_root(&root, &next, text.as_bytes(), auditors)?;
        root = next;
    }
    Ok(root)
}
