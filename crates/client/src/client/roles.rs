//! Loads targets roles, with their versions from the snapshot or from Merkle files (TAP 16).

use std::sync::Arc;

use super::{
    Updater,
    updater::{LIMITS, rollback},
};
use crate::{
    audit::{Trust, VersionSearch},
    digest::Digest,
    fault::{Cause, Checked, Fault, Quoted},
    merkle::{Leaf, MerkleFile, OwnedLeaf},
    tuf::{Delegate, RoleLoader, Shape, Targets},
};

impl RoleLoader for Updater {
    /// Section 5.6. A role is cached per delegate, since two delegators may demand different keys.
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        if let Some(role) = self.roles.get(&delegate.identity()) {
            return Ok(role.clone());
        }
        let (name, leaf) = (&delegate.role, self.leaf(&delegate.role)?);
        let listed = leaf.view().meta()?;
        let check = |bytes: &[u8]| -> Checked<_> {
            let role = Targets::verify(bytes, name, &listed, &delegate.signers, LIMITS.json_depth)?;
            role.header.check_expiry(&format!("role {}", Quoted(name)), self.now)?;
            Ok(Arc::new((*role).clone()))
        };
        let role = match self.store.read(name)?.and_then(|bytes| check(&bytes).ok()) {
            Some(role) => role,
            None => {
                let (file, limit) = (
                    self.root.naming.role(leaf.version, name),
                    LIMITS.role.or_signed_length(listed.content.length),
                );
                let file = if self.options.tap4_layout { file.or_in_delegations() } else { file };
                let (role, bytes) = self.mirrors.get(&file, limit, |bytes| Ok((check(&bytes)?, bytes)))?;
                self.store.write(name, &bytes)?;
                role
            }
        };
        self.roles.insert(delegate.identity(), role.clone());
        Ok(role)
    }
}

impl Updater {
    fn leaf(&mut self, role: &str) -> Result<OwnedLeaf, Fault> {
        let in_snapshot =
            self.snapshot.iter().find_map(|block| block.get(block.search(role).ok()?)).map(Leaf::to_owned);
        let mut floor = in_snapshot.as_ref().map(|leaf| leaf.version).max(self.versions.get(role).copied());
        let leaf = match self.timestamp.shape {
            Shape::SortedTree { root, .. } => {
                self.merkle_leaf(role, (self.timestamp.tree_version(), root))?
            }
            Shape::Plain { .. } => in_snapshot.ok_or_else(|| {
                Cause::MissingFile.because(format!("role {} is not in the snapshot", Quoted(role)))
            })?,
        };
        for &tree in &self.earlier_trees {
            match self.merkle_leaf(role, tree) {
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
            self.store.save_versions(&self.versions)?;
        }
        Ok(leaf)
    }

    fn merkle_leaf(&self, role: &str, (tree_version, root): (u64, Digest)) -> Checked<OwnedLeaf> {
        let file = self.root.naming.merkle_file(tree_version, role);
        self.mirrors.get(&file, LIMITS.leaf, |bytes| {
            Ok(MerkleFile::verify(&bytes, role, root, LIMITS.json_depth)?.leaf)
        })
    }

    /// The trees before the current one that the present timestamp keys signed.
    pub(super) fn find_earlier_trees(&self) -> Checked<Vec<(u64, Digest)>> {
        let (wanted, mut trees) = (self.options.check_history, Vec::new());
        if wanted > 0 && !self.root.naming.consistent {
            tracing::warn!("without consistent snapshots the repository keeps no earlier trees to compare");
            return Ok(trees);
        }
        let (newest, auditors) = (self.timestamp.version(), self.options.auditor_keys());
        let oldest = newest.saturating_sub((wanted as u64).saturating_mul(1000)).max(1);
        let (mut search, trust) =
            (VersionSearch::newest_first(oldest..newest), Trust { root: &self.root, auditors: &auditors });
        while trees.len() < wanted
            && let Some(version) = search.next_version()
        {
            let Some(old) = self.mirrors.old_timestamp(version, trust, &LIMITS)? else { continue };
            search.count_as_found();
            let is_new = |root: &Digest| {
                Some(*root) != self.timestamp.merkle_root() && trees.iter().all(|(_, seen)| seen != root)
            };
            let tree = old.merkle_root().filter(is_new).map(|root| (old.tree_version(), root));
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
