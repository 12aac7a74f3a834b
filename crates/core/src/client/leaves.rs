//! The versions of roles, from the snapshot or from a tree. None may be below one that the client has seen.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{
    MetadataFolder, TrustStore,
    bounds::{LIMITS, rollback},
    ports::side_by_side,
    snapshot::FoundSnapshot,
    tiles,
};
use crate::{
    audit::{Comparison, Policy, Trust, VersionSearch},
    digest::Digest,
    fault::{Cause, Checked, Fault, Quoted},
    merkle::{Block, Leaf, MerkleFile, OwnedLeaf, merge, snapshot_blocks},
    remote::Remote,
    tuf::{MerkleRoot, Naming, Snapshot, Timestamp, Verified},
};

/// A tree that a timestamp has signed: the version number in the names of its Merkle files, and its root. Only a sorted
/// tree has Merkle files, so a prefix tree ignores the number.
pub(super) type SignedTree = (u64, MerkleRoot);

/// The result of looking a role up. It is `Ok(None)` only if a prefix tree shows that the role has no leaf.
pub(super) type RoleLeaf = Checked<Option<OwnedLeaf>>;

/// Finds the version that the current release gives a role, and refuses one that is below a version seen before.
pub(super) struct RoleVersions {
    timestamp: Verified<Timestamp>,
    naming: Naming,
    /// The last snapshot that was trusted. Under a Merkle root it is only a floor for versions.
    snapshot: Vec<Block>,
    /// The version at which each role was last seen in a tree.
    seen_in_trees: BTreeMap<String, u64>,
    /// The trees of earlier releases with which each role is compared too.
    pub earlier_trees: Vec<SignedTree>,
}

impl RoleVersions {
    /// Starts from the snapshot and the versions that earlier updates have left in `store`.
    pub(super) async fn read(
        store: &TrustStore<'_, impl MetadataFolder>,
        timestamp: Verified<Timestamp>,
        naming: Naming,
    ) -> Result<Self> {
        let snapshot =
            store.snapshot().await?.and_then(|snapshot| blocks_of(&snapshot).ok()).unwrap_or_default();
        let seen_in_trees = store.versions().await?;
        Ok(Self { timestamp, naming, snapshot, seen_in_trees, earlier_trees: Vec::new() })
    }

    pub(super) fn are_in_a_tree(&self) -> bool {
        !self.timestamp.is_plain()
    }

    /// Section 5.5.
    pub(super) async fn update_snapshot(
        &mut self,
        store: &TrustStore<'_, impl MetadataFolder>,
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

    pub(super) async fn leaves(
        &mut self,
        remote: &impl Remote,
        store: &TrustStore<'_, impl MetadataFolder>,
        roles: &[&str],
    ) -> Result<Vec<RoleLeaf>> {
        let mut leaves = match self.timestamp.merkle_root() {
            Some(root) => self.leaves_in(remote, store, (self.timestamp.tree_version(), root), roles).await?,
            None => roles.iter().map(|role| self.plain_leaf(role).map(Some)).collect(),
        };
        for (role, leaf) in roles.iter().zip(&mut leaves) {
            let floor = self
                .in_the_snapshot(role)
                .map(|leaf| leaf.version)
                .max(self.seen_in_trees.get(*role).copied());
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
                has_news |= self.seen_in_trees.insert(leaf.name.clone(), leaf.version) != Some(leaf.version);
            }
        }
        if has_news {
            store.save_versions(&self.seen_in_trees).await?;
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
        store: &TrustStore<'_, impl MetadataFolder>,
        (tree_version, root): SignedTree,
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
        let file = self.naming.merkle_file(tree_version, role);
        let verify = |bytes: Vec<u8>| Ok(MerkleFile::verify(&bytes, role, root, LIMITS.json_depth)?.leaf);
        remote.get(&file, LIMITS.leaf, verify).await.map(Some)
    }

    /// The trees before the current one that the present timestamp keys signed.
    pub(super) async fn find_earlier_trees(
        &self,
        remote: &impl Remote,
        trust: Trust<'_>,
        wanted: usize,
    ) -> Checked<Vec<SignedTree>> {
        let mut trees = Vec::new();
        let is_kept = |root: &MerkleRoot| self.naming.consistent || matches!(root, MerkleRoot::Prefix(_));
        if wanted > 0
            && !self.naming.consistent
            && !self.timestamp.merkle_root().is_some_and(|it| is_kept(&it))
        {
            tracing::warn!("without consistent snapshots the repository keeps no earlier trees to compare");
            return Ok(trees);
        }
        let newest = self.timestamp.version();
        let oldest = newest.saturating_sub((wanted as u64).saturating_mul(1000)).max(1);
        let mut search = VersionSearch::newest_first(oldest..newest);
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

fn blocks_of(snapshot: &Snapshot) -> Checked<Vec<Block>> {
    snapshot_blocks(snapshot)?.collect()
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
