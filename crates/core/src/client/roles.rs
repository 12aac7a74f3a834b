//! Finds targets, and loads the roles on the way.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;

use super::{
    MetadataFolder, TrustStore,
    bounds::LIMITS,
    leaves::{RoleLeaf, RoleVersions},
    ports::side_by_side,
};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Fault, Quoted, Unverifiable, separate},
    remote::Remote,
    tuf::{Delegate, Envelope, FoundTarget, Naming, RoleLoader, Root, Targets, find_target},
};

/// A target, with all that its role says of it.
#[derive(Clone, Debug)]
pub struct Listed {
    pub found: FoundTarget,
    /// The target's `custom` field as JSON text, if it has one.
    pub custom: Option<String>,
}

/// Why each role could not be loaded, by [`Delegate::identity`].
type Failures = BTreeMap<Digest, Unverifiable>;

type LoadedRole = (Arc<Targets>, Envelope);

/// The targets roles of one release, top-level and delegated, which are loaded as searches come to them.
pub(super) struct TargetsRoles {
    top: Delegate,
    versions: RoleVersions,
    naming: Naming,
    tap4_layout: bool,
    /// The time at which the update began. Section 5.1 asks that every expiry is checked against this one time.
    now: jiff::Timestamp,
    /// The verified roles, by [`Delegate::identity`], since two delegators may demand different keys of one role.
    loaded: BTreeMap<Digest, LoadedRole>,
    /// The roles that a prefix tree has shown to have no leaf.
    absent: BTreeSet<Arc<str>>,
}

/// Gives one search the roles that are loaded already, and notes the first role that the search needs and lacks.
struct RolesAtHand<'a> {
    roles: &'a TargetsRoles,
    failures: &'a Failures,
    lacking: Option<Delegate>,
}

impl RoleLoader for RolesAtHand<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        let identity = delegate.identity();
        if let Some((role, _)) = self.roles.loaded.get(&identity) {
            return Ok(role.clone());
        }
        if let Some(failure) = self.failures.get(&identity) {
            return Err(failure.clone().into());
        }
        self.lacking.get_or_insert_with(|| delegate.clone());
        Err(Cause::MissingFile.because("the role is not loaded yet").into())
    }

    fn is_an_empty_bin(&self, bin: &Delegate) -> bool {
        self.roles.absent.contains(&bin.role)
    }

    fn is_under_a_tree(&self) -> bool {
        self.roles.versions.are_in_a_tree()
    }
}

impl TargetsRoles {
    pub(super) fn new(root: &Root, versions: RoleVersions, tap4_layout: bool, now: jiff::Timestamp) -> Self {
        Self {
            top: Delegate::top_level(root),
            versions,
            naming: root.naming,
            tap4_layout,
            now,
            loaded: BTreeMap::new(),
            absent: BTreeSet::new(),
        }
    }

    /// Every search goes on until it lacks a role, and then all of those roles are loaded side by side.
    pub(super) async fn find(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl MetadataFolder>,
        paths: &[&str],
    ) -> Result<Vec<Checked<Option<Listed>>>> {
        let mut failures = Failures::new();
        let mut results = BTreeMap::new();
        while results.len() < paths.len() {
            let mut lacking = BTreeMap::new();
            for (place, path) in paths.iter().enumerate() {
                if results.contains_key(&place) {
                    continue;
                }
                let mut loaded = RolesAtHand { roles: self, failures: &failures, lacking: None };
                let result = separate(find_target(&mut loaded, &self.top, path))?;
                if let Some(delegate) = loaded.lacking {
                    lacking.insert(delegate.identity(), delegate);
                } else {
                    let listed = |found| Listed { custom: self.custom(&found, path), found };
                    results.insert(place, result.map(|found| found.map(listed)));
                }
            }
            let lacking = Vec::from_iter(lacking.into_values());
            failures.extend(self.load(remote, store, &lacking).await?);
        }
        Ok(results.into_values().collect())
    }

    fn custom(&self, found: &FoundTarget, path: &str) -> Option<String> {
        let (_, envelope) = self.loaded.get(&found.listed_by.identity())?;
        let mut targets = envelope.signed().object().ok()?.get("targets")?.members().ok()?;
        let (_, entry) = targets.find(|(name, _)| name == path)?;
        Some(entry.object().ok()?.get("custom")?.to_standard())
    }

    pub(super) async fn load(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl MetadataFolder>,
        delegates: &[Delegate],
    ) -> Result<Failures> {
        let names = Vec::from_iter(delegates.iter().map(|delegate| &*delegate.role));
        let leaves = self.versions.leaves(remote, store, &names).await?;
        let mut downloads = Vec::new();
        for (delegate, leaf) in delegates.iter().zip(&leaves) {
            downloads.push(self.role(remote, store, delegate, leaf));
        }
        let roles = side_by_side(downloads).await;
        let mut failures = Failures::new();
        for ((delegate, leaf), role) in delegates.iter().zip(leaves).zip(roles) {
            if let Ok(None) = leaf {
                self.absent.insert(delegate.role.clone());
            }
            match separate(role)? {
                Ok(role) => _ = self.loaded.insert(delegate.identity(), role),
                Err(failure) => _ = failures.insert(delegate.identity(), failure),
            }
        }
        Ok(failures)
    }

    /// Sections 5.6.1 to 5.6.6.
    async fn role(
        &self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl MetadataFolder>,
        delegate: &Delegate,
        leaf: &RoleLeaf,
    ) -> Result<LoadedRole, Fault> {
        let name = &delegate.role;
        let absent = || Cause::MissingFile.because(format!("role {} is not in the tree", Quoted(name)));
        let leaf = leaf.clone()?.ok_or_else(absent)?;
        let listed = leaf.view().meta()?;
        let check = |bytes: &[u8]| -> Checked<_> {
            let (role, envelope) =
                Targets::verify(bytes, name, &listed, &delegate.signers, LIMITS.json_depth)?;
            role.header.check_expiry(&format!("role {}", Quoted(name)), self.now)?;
            Ok((Arc::new(role.into_inner()), envelope))
        };
        if let Some(role) = store.read(name).await?.and_then(|bytes| check(&bytes).ok()) {
            return Ok(role);
        }
        let file = self.naming.role(leaf.version, name);
        let file = if self.tap4_layout { file.or_in_delegations() } else { file };
        let limit = LIMITS.role.or_signed_length(listed.content.length);
        let (role, bytes) = remote.get(&file, limit, |bytes| Ok((check(&bytes)?, bytes))).await?;
        store.write(name, &bytes).await?;
        Ok(role)
    }
}
