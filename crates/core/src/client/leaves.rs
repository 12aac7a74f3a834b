//! The versions of roles, from the snapshot or from a tree. None may be below one that the client has seen.

use anyhow::Result;

use super::{
    Folder, TrustStore, Updater,
    ports::side_by_side,
    tiles,
    updater::{LIMITS, rollback},
};
use crate::{
    audit::{Trust, VersionSearch},
    digest::Digest,
    fault::{Cause, Checked, Quoted},
    merkle::{Leaf, MerkleFile, OwnedLeaf},
    remote::Remote,
    tuf::{KeySet, MerkleRoot},
};

/// The number in the names of its Merkle files, if it has those, and its root.
pub(super) type Tree = (u64, MerkleRoot);

/// None only where a prefix tree shows that the role has no leaf.
pub(super) type RoleLeaf = Checked<Option<OwnedLeaf>>;

impl Updater {
    pub(super) async fn leaves(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl Folder>,
        roles: &[&str],
    ) -> Result<Vec<RoleLeaf>> {
        let mut leaves = match self.timestamp.merkle_root() {
            Some(root) => self.leaves_in(remote, store, (self.timestamp.tree_version(), root), roles).await?,
            None => roles.iter().map(|role| self.plain_leaf(role).map(Some)).collect(),
        };
        for (role, leaf) in roles.iter().zip(&mut leaves) {
            let floor =
                self.in_the_snapshot(role).map(|leaf| leaf.version).max(self.versions.get(*role).copied());
            hold_against(floor, role, leaf);
        }
        for &tree in &self.earlier_trees {
            let earlier = self.leaves_in(remote, store, tree, roles).await?;
            for ((role, leaf), earlier) in roles.iter().zip(&mut leaves).zip(earlier) {
                match earlier {
                    Ok(earlier) => hold_against(earlier.map(|leaf| leaf.version), role, leaf),
                    Err(problem) if problem.cause != Cause::MissingFile && leaf.is_ok() => {
                        *leaf = Err(problem)
                    }
                    Err(_) => {}
                }
            }
        }
        let mut has_news = false;
        for leaf in leaves.iter().flatten().flatten() {
            if !self.timestamp.is_plain() {
                has_news |= self.versions.insert(leaf.name.clone(), leaf.version) != Some(leaf.version);
            }
        }
        if has_news {
            store.save_versions(&self.versions).await?;
        }
        Ok(leaves)
    }

    fn in_the_snapshot(&self, role: &str) -> Option<Leaf<'_>> {
        self.snapshot.iter().find_map(|block| block.get(block.search(role).ok()?))
    }

    fn plain_leaf(&self, role: &str) -> Checked<OwnedLeaf> {
        let missing = || Cause::MissingFile.because(format!("role {} is not in the snapshot", Quoted(role)));
        self.in_the_snapshot(role).map(Leaf::to_owned).ok_or_else(missing)
    }

    async fn leaves_in(
        &self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl Folder>,
        (tree_version, root): Tree,
        roles: &[&str],
    ) -> Result<Vec<RoleLeaf>> {
        match root {
            MerkleRoot::Prefix(root) => tiles::look_up(remote, store.0, root, roles).await,
            MerkleRoot::Sorted(root) => {
                let mut downloads = Vec::new();
                for role in roles {
                    downloads.push(self.merkle_leaf(remote, role, tree_version, root));
                }
                Ok(side_by_side(downloads).await)
            }
        }
    }

    async fn merkle_leaf(
        &self,
        remote: &impl Remote,
        role: &str,
        tree_version: u64,
        root: Digest,
    ) -> RoleLeaf {
        let file = self.root.naming.merkle_file(tree_version, role);
        let verify = |bytes: Vec<u8>| Ok(MerkleFile::verify(&bytes, role, root, LIMITS.json_depth)?.leaf);
        remote.get(&file, LIMITS.leaf, verify).await.map(Some)
    }

    /// The trees before the current one that the present timestamp keys signed.
    pub(super) async fn find_earlier_trees(
        &self,
        remote: &impl Remote,
        auditors: &KeySet,
    ) -> Checked<Vec<Tree>> {
        let wanted = self.options.check_history;
        let mut trees = Vec::new();
        let is_kept =
            |root: &MerkleRoot| self.root.naming.consistent || matches!(root, MerkleRoot::Prefix(_));
        if wanted > 0
            && !self.root.naming.consistent
            && !self.timestamp.merkle_root().is_some_and(|it| is_kept(&it))
        {
            tracing::warn!("without consistent snapshots the repository keeps no earlier trees to compare");
            return Ok(trees);
        }
        let newest = self.timestamp.version();
        let oldest = newest.saturating_sub((wanted as u64).saturating_mul(1000)).max(1);
        let mut search = VersionSearch::newest_first(oldest..newest);
        let trust = Trust { root: &self.root, auditors };
        while trees.len() < wanted
            && let Some(version) = search.next_version()
        {
            let Some(old) = remote.old_timestamp(version, trust, &LIMITS).await? else { continue };
            search.count_as_found();
            let is_new = |root: &MerkleRoot| {
                Some(*root) != self.timestamp.merkle_root() && trees.iter().all(|(_, seen)| seen != root)
            };
            let tree =
                old.merkle_root().filter(is_kept).filter(is_new).map(|root| (old.tree_version(), root));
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

/// Turns a leaf below the floor into an error.
fn hold_against(floor: Option<u64>, role: &str, leaf: &mut RoleLeaf) {
    let fall = match (floor, &*leaf) {
        (Some(floor), Ok(Some(leaf))) if leaf.version < floor => {
            format!("role {} fell from version {floor} to {}", Quoted(role), leaf.version)
        }
        (Some(floor), Ok(None)) => format!("role {}, last at version {floor}, is gone", Quoted(role)),
        _ => return,
    };
    *leaf = Err(rollback(&fall));
}
