//! Finds a target, and loads the roles on the way, with their versions from the snapshot or from Merkle files.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Auditors, Folder, Ports, TrustStore, Updater,
    updater::{LIMITS, rollback},
};
use crate::{
    audit::{Trust, VersionSearch},
    digest::Digest,
    fault::{Cause, Checked, Fault, Quoted, Unverifiable, separate},
    merkle::{Leaf, MerkleFile, OwnedLeaf},
    remote::Remote,
    tuf::{Delegate, Found, KeySet, RoleLoader, Shape, Targets, find_target},
};

/// A target, with all that its role says of it.
#[derive(Clone, Debug)]
pub struct Listed {
    pub found: Found,
    /// As JSON.
    pub custom: Option<String>,
}

/// Gives the search the roles that are loaded, and notes the first that it lacks.
struct Loaded<'a> {
    updater: &'a Updater,
    failures: &'a BTreeMap<Digest, Unverifiable>,
    lacking: Option<Delegate>,
}

impl RoleLoader for Loaded<'_> {
    fn is_an_empty_bin(&self, _: &Delegate) -> bool {
        false
    }

    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        let identity = delegate.identity();
        if let Some((role, _)) = self.updater.roles.get(&identity) {
            return Ok(role.clone());
        }
        if let Some(failure) = self.failures.get(&identity) {
            return Err(failure.clone().into());
        }
        self.lacking.get_or_insert_with(|| delegate.clone());
        Err(Cause::MissingFile.because("the role is not loaded yet").into())
    }
}

impl Updater {
    /// Section 5.6.7. None only if verified roles show that the target is not listed.
    pub async fn find<R: Remote, F: Folder, A: Auditors>(
        &mut self,
        ports: &Ports<'_, R, F, A>,
        path: &str,
    ) -> Result<Option<Listed>, Fault> {
        let (top, mut failures) = (Delegate::top_level(&self.root), BTreeMap::new());
        loop {
            let mut loaded = Loaded { updater: self, failures: &failures, lacking: None };
            let result = find_target(&mut loaded, &top, path);
            let Some(lacking) = loaded.lacking else {
                return Ok(result?.map(|found| Listed { custom: self.custom(&found, path), found }));
            };
            if let Err(failure) = separate(self.load(ports.remote, &ports.store, &lacking).await)? {
                failures.insert(lacking.identity(), failure);
            }
        }
    }

    fn custom(&self, found: &Found, path: &str) -> Option<String> {
        let (_, envelope) = self.roles.get(&found.listed_by.identity())?;
        let mut targets = envelope.signed().object().ok()?.get("targets")?.members().ok()?;
        let (_, entry) = targets.find(|(name, _)| name == path)?;
        Some(entry.object().ok()?.get("custom")?.to_standard())
    }

    /// Sections 5.6.1 to 5.6.6.
    pub(super) async fn load(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl Folder>,
        delegate: &Delegate,
    ) -> Result<(), Fault> {
        let (name, leaf) = (&delegate.role, self.leaf(remote, store, &delegate.role).await?);
        let listed = leaf.view().meta()?;
        let check = |bytes: &[u8]| -> Checked<_> {
            let (role, envelope) =
                Targets::verify(bytes, name, &listed, &delegate.signers, LIMITS.json_depth)?;
            role.header.check_expiry(&format!("role {}", Quoted(name)), self.now)?;
            Ok((Arc::new(role.into_inner()), envelope))
        };
        let role = match store.read(name).await?.and_then(|bytes| check(&bytes).ok()) {
            Some(role) => role,
            None => {
                let file = self.root.naming.role(leaf.version, name);
                let file = if self.options.tap4_layout { file.or_in_delegations() } else { file };
                let limit = LIMITS.role.or_signed_length(listed.content.length);
                let (role, bytes) = remote.get(&file, limit, |bytes| Ok((check(&bytes)?, bytes))).await?;
                store.write(name, &bytes).await?;
                role
            }
        };
        self.roles.insert(delegate.identity(), role);
        Ok(())
    }

    async fn leaf(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl Folder>,
        role: &str,
    ) -> Result<OwnedLeaf, Fault> {
        let in_snapshot =
            self.snapshot.iter().find_map(|block| block.get(block.search(role).ok()?)).map(Leaf::to_owned);
        let mut floor = in_snapshot.as_ref().map(|leaf| leaf.version).max(self.versions.get(role).copied());
        let leaf = match self.timestamp.shape {
            Shape::SortedTree { root, .. } => {
                self.merkle_leaf(remote, role, (self.timestamp.tree_version(), root)).await?
            }
            Shape::PrefixTree { .. } => {
                return Err(Cause::Malformed.because("the client cannot read a prefix tree").into());
            }
            Shape::Plain { .. } => in_snapshot.ok_or_else(|| {
                Cause::MissingFile.because(format!("role {} is not in the snapshot", Quoted(role)))
            })?,
        };
        for &tree in &self.earlier_trees {
            match self.merkle_leaf(remote, role, tree).await {
                Ok(earlier) => floor = floor.max(Some(earlier.version)),
                Err(problem) if problem.cause == Cause::MissingFile => {}
                Err(problem) => return Err(problem.into()),
            }
        }
        if let Some(floor) = floor.filter(|&floor| leaf.version < floor) {
            return Err(rollback(&format!(
                "role {} fell from version {floor} to {}",
                Quoted(role),
                leaf.version
            ))
            .into());
        }
        if !self.timestamp.is_plain()
            && self.versions.insert(role.to_owned(), leaf.version) != Some(leaf.version)
        {
            store.save_versions(&self.versions).await?;
        }
        Ok(leaf)
    }

    async fn merkle_leaf(
        &self,
        remote: &impl Remote,
        role: &str,
        (tree_version, root): (u64, Digest),
    ) -> Checked<OwnedLeaf> {
        let file = self.root.naming.merkle_file(tree_version, role);
        let verify = |bytes: Vec<u8>| Ok(MerkleFile::verify(&bytes, role, root, LIMITS.json_depth)?.leaf);
        remote.get(&file, LIMITS.leaf, verify).await
    }

    /// The trees before the current one that the present timestamp keys signed.
    pub(super) async fn find_earlier_trees(
        &self,
        remote: &impl Remote,
        auditors: &KeySet,
    ) -> Checked<Vec<(u64, Digest)>> {
        let (wanted, mut trees) = (self.options.check_history, Vec::new());
        if wanted > 0 && !self.root.naming.consistent {
            tracing::warn!("without consistent snapshots the repository keeps no earlier trees to compare");
            return Ok(trees);
        }
        let newest = self.timestamp.version();
        let oldest = newest.saturating_sub((wanted as u64).saturating_mul(1000)).max(1);
        let (mut search, trust) =
            (VersionSearch::newest_first(oldest..newest), Trust { root: &self.root, auditors });
        while trees.len() < wanted
            && let Some(version) = search.next_version()
        {
            let Some(old) = remote.old_timestamp(version, trust, &LIMITS).await? else { continue };
            search.count_as_found();
            let is_new = |root: &Digest| {
                Some(*root) != self.timestamp.sorted_root() && trees.iter().all(|(_, seen)| seen != root)
            };
            let tree = old.sorted_root().filter(is_new).map(|root| (old.tree_version(), root));
            trees.extend(tree);
        }
        if trees.len() < wanted {
            tracing::warn!(
                "only {} of {wanted} earlier trees of this epoch were found to compare",
                trees.len()
            );
        }
        Ok(trees)
    }
}
