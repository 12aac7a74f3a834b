//! Downloads Merkle files and checks their paths.

use std::ops::ControlFlow;

use anyhow::Result;

use super::examine::Examination;
use crate::{
    audit::ViolationKind,
    digest::Digest,
    fault::{Cause, Checked},
    merkle::{Leaf, MerkleFile, OwnedLeaf},
    store::Tree,
    tuf::FileName,
};

/// One is enough to convict.
const MOST_ROLLBACKS_SOUGHT: usize = 10_000;

pub fn go_on_if(condition: bool) -> ControlFlow<()> {
    if condition { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

impl Examination<'_> {
    /// Gives `take` the checked file of each item, in any order, until it breaks off.
    pub fn fetch_files<I>(
        auditor: &crate::node::Auditor,
        (tree_version, root): (u64, Digest),
        items: impl Iterator<Item = I>,
        name: impl Fn(&I) -> &str,
        mut take: impl FnMut(I, Checked<MerkleFile>) -> ControlFlow<()>,
    ) {
        let (settings, naming) = (auditor.settings(), auditor.root.naming);
        auditor.mirrors.get_many(
            items,
            |item| naming.merkle_file(tree_version, name(item)),
            (settings.limits.leaf, settings.concurrency),
            |item, bytes| MerkleFile::verify(&bytes, name(item), root, settings.limits.json_depth),
            |item, file| {
                auditor.progress.inc(1);
                take(item, file)
            },
        );
    }

    /// The root was rebuilt from leaves with distinct names, so a valid path for a name is that leaf's.
    pub fn check_all_files(&mut self, tree: &Tree, root: Digest, is_current: bool) -> Result<()> {
        let (auditor, settings, mut outcome) = (self.auditor, self.auditor.settings(), Ok(()));
        let (tree_version, depth) = (self.timestamp.tree_version(), settings.limits.json_depth);
        self.with_each(tree, tree.merkle_files(self.store), |files| {
            auditor.mirrors.get_many(
                files,
                |expected| auditor.root.naming.merkle_file(tree_version, &expected.leaf.name),
                (settings.limits.leaf, settings.concurrency),
                |expected, bytes| match expected.is_plainly_written_in(&bytes, depth) {
                    true => Ok(()),
                    false => MerkleFile::verify(&bytes, &expected.leaf.name, root, depth).map(drop),
                },
                |_, checked| {
                    auditor.progress.inc(1);
                    outcome = checked;
                    go_on_if(outcome.is_ok())
                },
            );
        })?;
        self.note(outcome);
        if self.found.problem.is_some() && is_current && self.files_were_replaced() {
            self.found.problem = None;
        }
        Ok(())
    }

    /// Gives `work` an item per leaf, until the store fails.
    fn with_each<I>(
        &self,
        tree: &Tree,
        blocks: impl Iterator<Item = Result<Vec<I>>>,
        work: impl FnOnce(&mut dyn Iterator<Item = I>),
    ) -> Result<()> {
        let what = format!("Merkle files of timestamp {}", self.timestamp.version());
        self.auditor.start_progress(what, Some(tree.leaves));
        let mut outcome = Ok(());
        work(&mut blocks.map_while(|block| block.map_err(|error| outcome = Err(error)).ok()).flatten());
        outcome
    }

    /// Without consistent snapshots a release overwrites the files of the one before. An audit that is
    /// slower than the releases would never finish, though its leaves are complete and proved.
    fn files_were_replaced(&self) -> bool {
        let newest = || {
            self.auditor.mirrors.get(
                &FileName::timestamp(),
                self.auditor.settings().limits.timestamp,
                |bytes| self.auditor.authenticate(&bytes),
            )
        };
        !self.auditor.root.naming.consistent
            && newest().is_ok_and(|newest| {
                newest.version() > self.timestamp.version()
                    && newest.merkle_root != self.timestamp.merkle_root
            })
    }

    /// One valid path proves a rollback, so withholding the snapshot or the listing must not hide it.
    pub fn search_files_for_rollbacks(&mut self, root: Digest) -> Result<()> {
        let already_proved = self.found.comparison.violations.count(ViolationKind::Rollback.name()) > 0;
        let Some(old) = self.old.clone().filter(|_| !already_proved) else { return Ok(()) };
        let (mut outages, mut fallen) = (0, Vec::new());
        let blocks =
            old.blocks_from(self.store, 0).map(|block| Ok(block?.leaves().map(Leaf::to_owned).collect()));
        self.with_each::<OwnedLeaf>(&old, blocks, |leaves| {
            Self::fetch_files(
                self.auditor,
                (self.timestamp.tree_version(), root),
                leaves,
                |leaf| &leaf.name,
                |old, file| {
                    match file {
                        Ok(file) => fallen.extend((file.leaf.version < old.version).then_some((old, file))),
                        Err(problem) => outages += usize::from(problem.cause == Cause::Unreachable),
                    }
                    go_on_if(
                        outages <= self.auditor.settings().concurrency
                            && fallen.len() < MOST_ROLLBACKS_SOUGHT,
                    )
                },
            );
        })?;
        fallen.into_iter().for_each(|(old, file)| self.compare_file(old.view(), file));
        Ok(())
    }

    pub fn compare_file(&mut self, old: Leaf, file: MerkleFile) {
        if file.leaf.version < old.version {
            self.found.comparison.compare(Some(old), Some(file.leaf.view()));
            self.found.rolled_back_file.get_or_insert(file);
        }
    }
}
