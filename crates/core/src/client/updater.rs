//! The TUF client workflow for the top-level roles. Section numbers are the specification's.

use anyhow::Result;

use super::{
    Listed, MetadataFolder, Ports, ReleaseChooser, TrustStore, bounds::LIMITS, leaves::RoleVersions,
    roles::TargetsRoles, timestamp::TimestampUpdate,
};
use crate::{
    audit::{SignedSnapshot, Trust},
    fault::{Checked, Fault},
    remote::Remote,
    tuf::{Delegate, Root, Verified},
};

#[derive(Clone, Copy)]
pub struct UpdateOptions {
    /// The number of earlier trees in which each role's version is looked up too, to detect a rollback.
    pub check_history: usize,
    /// TAP 4 lets delegated roles sit in `delegations/`.
    pub tap4_layout: bool,
}

/// A repository whose top-level metadata is up to date.
pub struct Updater {
    pub root: Verified<Root>,
    roles: TargetsRoles,
}

impl Updater {
    pub async fn refresh<R: Remote, F: MetadataFolder, A: ReleaseChooser>(
        ports: &Ports<'_, R, F, A>,
        options: UpdateOptions,
        now: jiff::Timestamp,
    ) -> Result<Self, Fault> {
        let store = &ports.store;
        let root = update_root(ports).await?;
        root.header.check_expiry("root", now)?;
        let mut epoch = store.epoch(&root, &ports.auditor_keys()).await?;
        let (timestamp, plain_snapshot) = TimestampUpdate { ports, root: &root, now }.run(&mut epoch).await?;
        let listed = timestamp.snapshot().cloned();
        let mut versions = RoleVersions::read(store, timestamp, root.naming).await?;
        if let (Some(found), Some(listed)) = (plain_snapshot, listed) {
            let snapshot = versions.update_snapshot(store, found).await?;
            epoch.pass_snapshot(&SignedSnapshot::new(&snapshot, &listed, &root));
            store.save_epoch(&epoch).await?;
        }
        let auditors = ports.auditor_keys();
        let trust = Trust { root: &root, auditors: &auditors };
        versions.earlier_trees =
            versions.find_earlier_trees(ports.remote, trust, options.check_history).await?;
        let mut roles = TargetsRoles::new(&root, versions, options.tap4_layout, now);
        let top = [Delegate::top_level(&root)];
        match roles.load(ports.remote, store, &top).await?.pop_first() {
            Some((_, failure)) => Err(failure.into()),
            None => Ok(Self { root, roles }),
        }
    }

    /// Searches for each path as in section 5.6.7. A result is None only if verified roles show that the target is not
    /// listed.
    pub async fn find(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl MetadataFolder>,
        paths: &[&str],
    ) -> Result<Vec<Checked<Option<Listed>>>> {
        self.roles.find(remote, store, paths).await
    }
}

/// Section 5.3.
async fn update_root<R: Remote, F: MetadataFolder, A: ReleaseChooser>(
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
