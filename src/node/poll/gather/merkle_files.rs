//! Downloads Merkle files and checks their paths.

use std::ops::ControlFlow;

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::FallenLeaf,
    digest::Digest,
    fault::{Cause, Checked},
    merkle::{Leaf, MerkleFile, OwnedLeaf},
};

use super::examine::{Examination, FilesRead, Material};
use crate::{mirrors::go_on_if, node::upstream::Upstream, store::Tree};

/// The search for fallen leaves stops at this many. A single fall is enough to prove a violation.
pub(super) const MOST_FALLS_SOUGHT: usize = 10_000;

impl Examination<'_> {
    /// Downloads and verifies the Merkle file of each item, and gives the results to `take` in any order, until `take`
    /// returns `Break`.
    pub fn fetch_files<I>(
        &self,
        root: Digest,
        items: impl Iterator<Item = I>,
        name: impl Fn(&I) -> &str,
        mut take: impl FnMut(I, Checked<MerkleFile>) -> ControlFlow<()>,
    ) {
        let Upstream { mirrors, settings, progress, .. } = self.upstream;
        mirrors.get_many(
            items,
            |item| self.upstream.root.naming.merkle_file(self.timestamp.tree_version(), name(item)),
            (settings.limits.leaf, settings.concurrency),
            |item, bytes| MerkleFile::verify(&bytes, name(item), root, settings.limits.json_depth),
            |item, file| {
                progress.inc(1);
                take(item, file)
            },
        );
    }

    /// Checks that every leaf's Merkle file is served with a valid path. The root was rebuilt from leaves with distinct
    /// names, so a valid path for a name can only be the path of that name's leaf.
    pub fn check_all_files(&self, material: &Material) -> Result<Checked<()>> {
        if let FilesRead::All = material.files_read {
            return Ok(Ok(()));
        }
        let tree = material
            .tree
            .as_ref()
            .and_then(Tree::sorted)
            .context("Merkle files cannot be checked without the leaves")?;
        let root = self.timestamp.sorted_root().context("only a sorted tree has Merkle files")?;
        let Upstream { mirrors, settings, progress, .. } = self.upstream;
        let tree_version = self.timestamp.tree_version();
        let depth = settings.limits.json_depth;
        let mut outcome = Ok(());
        self.with_each(tree.leaves, tree.merkle_files(self.store), |files| {
            mirrors.get_many(
                files,
                |expected| self.upstream.root.naming.merkle_file(tree_version, &expected.leaf.name),
                (settings.limits.leaf, settings.concurrency),
                |expected, bytes| match expected.is_plainly_written_in(&bytes, depth) {
                    true => Ok(()),
                    false => MerkleFile::verify(&bytes, &expected.leaf.name, root, depth).map(drop),
                },
                |_, checked| {
                    progress.inc(1);
                    outcome = checked;
                    go_on_if(outcome.is_ok())
                },
            );
        })?;
        Ok(outcome)
    }

    /// Runs `work` on the items of `blocks`, one for each leaf, with a progress bar. If a block cannot be read from the
    /// store, the items end there and the error is returned.
    fn with_each<I>(
        &self,
        leaves: usize,
        blocks: impl Iterator<Item = Result<Vec<I>>>,
        work: impl FnOnce(&mut dyn Iterator<Item = I>),
    ) -> Result<()> {
        let what = format!("Merkle files of timestamp {}", self.timestamp.version());
        self.upstream.start_progress(what, Some(leaves));
        let mut outcome = Ok(());
        work(&mut blocks.map_while(|block| block.map_err(|error| outcome = Err(error)).ok()).flatten());
        outcome
    }

    /// Downloads the new Merkle files of the roles in the last passed tree, and returns the old and the new leaf of
    /// each role whose version fell.
    pub fn search_files_for_rollbacks(&self, material: &mut Material) -> Result<Vec<FallenLeaf>> {
        let (Some(old), Some(root)) = (&self.old, self.timestamp.sorted_root()) else {
            return Ok(Vec::new());
        };
        let mut outages = 0;
        let mut fallen = Vec::new();
        let mut search = |leaves: &mut dyn Iterator<Item = OwnedLeaf>| {
            self.fetch_files(
                root,
                leaves,
                |leaf| &leaf.name,
                |old, file| {
                    match file {
                        Ok(file) if file.leaf.version < old.version => {
                            fallen.push((old, Some(file.leaf.clone())));
                            material.fallen_file.get_or_insert(file);
                        }
                        Err(problem) if problem.cause == Cause::Unreachable => outages += 1,
                        _ => {}
                    }
                    go_on_if(
                        outages <= self.upstream.settings.concurrency && fallen.len() < MOST_FALLS_SOUGHT,
                    )
                },
            );
        };
        if let FilesRead::Some { fallen } = &material.files_read {
            search(&mut fallen.iter().cloned());
        } else {
            let blocks =
                old.blocks(self.store).map(|block| Ok(block?.leaves().map(Leaf::to_owned).collect()));
            self.with_each(old.leaves(), blocks, search)?;
        }
        Ok(fallen)
    }
}
