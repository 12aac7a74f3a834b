//! The TUF client workflow for the top-level roles. Section numbers are the specification's.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Auditors, Folder, Ports, TrustStore, leaves::Tree, roles::Role, snapshot::FoundSnapshot,
    timestamp::TimestampUpdate,
};
use crate::{
    audit::{Comparison, Policy, SignedSnapshot},
    digest::Digest,
    fault::{Cause, Checked, Fault, Unverifiable},
    limits::Limits,
    merkle::{Block, merge, snapshot_blocks},
    remote::Remote,
    tuf::{Delegate, Root, Snapshot, Timestamp, Verified},
};

pub(super) const LIMITS: Limits = Limits::DEFAULT;

#[derive(Clone, Copy)]
pub struct Options {
    /// With how many earlier trees each role is compared.
    pub check_history: usize,
    /// TAP 4 lets delegated roles sit in `delegations/`.
    pub tap4_layout: bool,
}

/// A repository whose top-level metadata is up to date.
pub struct Updater {
    pub(super) options: Options,
    /// Section 5.1: one time for the whole update.
    pub(super) now: jiff::Timestamp,
    pub root: Verified<Root>,
    pub(super) timestamp: Verified<Timestamp>,
    /// The last snapshot that was trusted. Under a Merkle root it is only a floor for versions.
    pub(super) snapshot: Vec<Block>,
    pub(super) versions: BTreeMap<String, u64>,
    pub(super) earlier_trees: Vec<Tree>,
    /// By delegate, since two delegators may demand different keys.
    pub(super) roles: BTreeMap<Digest, Role>,
    /// As a prefix tree shows.
    pub(super) absent_roles: BTreeSet<Arc<str>>,
}

impl Updater {
    pub async fn refresh<R: Remote, F: Folder, A: Auditors>(
        ports: &Ports<'_, R, F, A>,
        options: Options,
        now: jiff::Timestamp,
    ) -> Result<Self, Fault> {
        let store = &ports.store;
        let root = update_root(ports).await?;
        root.header.check_expiry("root", now)?;
        let mut epoch = store.epoch(&root, &ports.auditor_keys()).await?;
        let (timestamp, plain_snapshot) = TimestampUpdate { ports, root: &root, now }.run(&mut epoch).await?;
        let snapshot =
            store.snapshot().await?.and_then(|snapshot| blocks_of(&snapshot).ok()).unwrap_or_default();
        let versions = store.versions().await?;
        let mut updater = Self {
            options,
            now,
            root,
            timestamp,
            snapshot,
            versions,
            earlier_trees: Vec::new(),
            roles: BTreeMap::new(),
            absent_roles: BTreeSet::new(),
        };
        if let (Some(found), Some(listed)) = (plain_snapshot, updater.timestamp.snapshot().cloned()) {
            let snapshot = updater.update_snapshot(store, found).await?;
            epoch.pass_snapshot(&SignedSnapshot::new(&snapshot, &listed, &updater.root));
            store.save_epoch(&epoch).await?;
        }
        updater.earlier_trees = updater.find_earlier_trees(ports.remote, &ports.auditor_keys()).await?;
        let top = [Delegate::top_level(&updater.root)];
        match updater.load(ports.remote, store, &top).await?.pop_first() {
            Some((_, failure)) => Err(failure.into()),
            None => Ok(updater),
        }
    }

    /// Section 5.5.
    async fn update_snapshot(
        &mut self,
        store: &TrustStore<'_, impl Folder>,
        found: FoundSnapshot,
    ) -> Result<Verified<Snapshot>, Fault> {
        let FoundSnapshot { snapshot, bytes } = found;
        if store.read("snapshot").await?.as_ref() == Some(&bytes) {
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
        store.write("snapshot", &bytes).await?;
        self.snapshot = blocks;
        Ok(snapshot)
    }
}

fn blocks_of(snapshot: &Snapshot) -> Checked<Vec<Block>> {
    snapshot_blocks(snapshot)?.collect()
}

pub(super) fn rollback(what: &str) -> Unverifiable {
    Cause::Stale.because(format!("refused a rollback: {what}"))
}

/// Section 5.3.
async fn update_root<R: Remote, F: Folder, A: Auditors>(
    ports: &Ports<'_, R, F, A>,
) -> Result<Verified<Root>, Fault> {
    let mut root = ports.store.0.root().await?;
    for count in 1.. {
        let Some((next, text)) = ports.remote.next_root(&root, &LIMITS).await? else { break };
        LIMITS.new_roots.check(count, "new roots in one update")?;
        ports.store.replace_root(&root, &next, text.as_bytes(), &ports.auditor_keys()).await?;
        root = next;
    }
    Ok(root)
}
