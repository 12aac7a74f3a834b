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

impl Examination<'_> {
    /// Gives `take` the checked file of each item, in any order, until it breaks off.
    pub fn fetch_files<I>(
        auditor: &super::Auditor,
        (tree_version, root): (u64, Digest),
        items: impl Iterator<Item = I>,
        name: impl Fn(&I) -> &str,
        mut take: impl FnMut(I, Checked<MerkleFile>) -> ControlFlow<()>,
    ) {
        let (settings, naming) = (auditor.settings(), auditor.root.naming);
        auditor.mirrors.get_many(
            items
                .map(|item| (naming.merkle_file(tree_version, name(&item)), item))
                .map(|(file, item)| (item, file)),
            (settings.limits.leaf, settings.concurrency),
            |item, bytes| MerkleFile::verify(&bytes, name(item), root, settings.limits.json_depth),
            |item, file| {
                auditor.progress.inc(1);
                take(item, file)
            },
        );
    }

    fn fetch_files_of(
        &mut self,
        tree: &Tree,
        root: Digest,
        mut take: impl FnMut(&mut Self, OwnedLeaf, Checked<MerkleFile>) -> ControlFlow<()>,
    ) -> Result<()> {
        let (auditor, mut store_error) = (self.auditor, None);
        auditor.start_progress("checking Merkle files", Some(tree.leaves));
        let blocks = tree
            .blocks_from(self.store, 0)
            .map_while(|block| block.map_err(|error| store_error = Some(error)).ok());
        let leaves = blocks.flat_map(|block| block.leaves().map(Leaf::to_owned).collect::<Vec<_>>());
        let place = (self.timestamp.tree_version(), root);
        Self::fetch_files(auditor, place, leaves, |leaf| &leaf.name, |leaf, file| take(self, leaf, file));
        store_error.map_or(Ok(()), Err)
    }

    /// The root was rebuilt from leaves with distinct names, so a valid path for a name is that leaf's.
    pub fn check_all_files(&mut self, tree: &Tree, root: Digest, is_current: bool) -> Result<()> {
        self.fetch_files_of(tree, root, |examination, _, file| match examination.note(file) {
            Some(_) => ControlFlow::Continue(()),
            None => ControlFlow::Break(()),
        })?;
        if self.found.problem.is_some() && is_current && self.files_were_replaced() {
            self.found.problem = None;
        }
        Ok(())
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
        let mut outages = 0;
        self.fetch_files_of(&old, root, |examination, old, file| {
            match file {
                Ok(file) => examination.compare_file(old.view(), file),
                Err(problem) => outages += usize::from(problem.cause == Cause::Unreachable),
            }
            if outages > examination.auditor.settings().concurrency {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })
    }

    pub fn compare_file(&mut self, old: Leaf, file: MerkleFile) {
        if file.leaf.version < old.version {
            self.found.comparison.compare(Some(old), Some(file.leaf.view()));
            self.found.rolled_back_file.get_or_insert(file);
        }
    }
}
