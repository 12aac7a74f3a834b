//! Downloads Merkle files and checks their paths.

use std::{collections::VecDeque, ops::ControlFlow, sync::mpsc};

use anyhow::Result;

use super::examine::Examination;
use crate::{
    audit::ViolationKind,
    digest::Digest,
    fault::{Cause, Checked, Unverifiable, malformed},
    merkle::{Leaf, MerkleFile, OwnedLeaf},
    store::Tree,
    tuf::FileName,
};

const FILES_PER_CHECK: usize = 256;
const CHECKS_IN_FLIGHT: usize = 4;
/// One is enough to convict.
const MOST_ROLLBACKS_SOUGHT: usize = 10_000;

pub(super) fn go_on_if(condition: bool) -> ControlFlow<()> {
    if condition { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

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

    /// The root was rebuilt from leaves with distinct names, so a valid path for a name is that leaf's.
    pub fn check_all_files(&mut self, tree: &Tree, root: Digest, is_current: bool) -> Result<()> {
        let (auditor, place) = (self.auditor, (self.timestamp.tree_version(), root));
        let outcome = self.with_leaves(tree, |leaves| {
            let mut outcome = Ok(());
            if auditor.settings().urls.len() == 1 {
                return self.check_files_on_another_core(leaves, root);
            }
            Self::fetch_files(
                auditor,
                place,
                leaves,
                |leaf| &leaf.name,
                |_, file| {
                    outcome = file.map(drop);
                    go_on_if(outcome.is_ok())
                },
            );
            outcome
        })?;
        self.note(outcome);
        if self.found.problem.is_some() && is_current && self.files_were_replaced() {
            self.found.problem = None;
        }
        Ok(())
    }

    fn with_leaves<T>(
        &self,
        tree: &Tree,
        work: impl FnOnce(&mut dyn Iterator<Item = OwnedLeaf>) -> T,
    ) -> Result<T> {
        self.auditor.start_progress("checking Merkle files", Some(tree.leaves));
        let mut store_error = None;
        let blocks = tree
            .blocks_from(self.store, 0)
            .map_while(|block| block.map_err(|error| store_error = Some(error)).ok());
        let result =
            work(&mut blocks.flat_map(|block| block.leaves().map(Leaf::to_owned).collect::<Vec<_>>()));
        store_error.map_or(Ok(result), Err)
    }

    /// With no mirror to fail over to, a download need not wait for its check.
    fn check_files_on_another_core(
        &self,
        leaves: impl Iterator<Item = OwnedLeaf>,
        root: Digest,
    ) -> Checked<()> {
        let (auditor, settings) = (self.auditor, self.auditor.settings());
        let (file_of, depth) = (
            |name: &str| auditor.root.naming.merkle_file(self.timestamp.tree_version(), name),
            settings.limits.json_depth,
        );
        let start_check = |batch: Vec<(String, Vec<u8>)>| {
            let (sender, receiver) = mpsc::sync_channel(1);
            auditor.progress.inc(batch.len() as u64);
            rayon::spawn_fifo(move || {
                let bad = |(name, bytes): (String, Vec<u8>)| {
                    MerkleFile::verify(&bytes, &name, root, depth).err().map(|problem| (name, problem))
                };
                _ = sender.send(batch.into_iter().find_map(bad));
            });
            receiver
        };
        let finish_check = |check: mpsc::Receiver<Option<(String, Unverifiable)>>| match check.recv() {
            Ok(None) => Ok(()),
            Ok(Some((name, problem))) => Err(problem.at(self.address(&file_of(&name)))),
            Err(_) => Err(malformed("the check of some Merkle files did not finish")),
        };
        let (mut batch, mut checks, mut outcome) = (Vec::new(), VecDeque::new(), Ok(()));
        let files = leaves.map(|leaf| (file_of(&leaf.name), leaf.name)).map(|(file, name)| (name, file));
        auditor.mirrors.get_many(
            files,
            (settings.limits.leaf, settings.concurrency),
            |_, bytes| Ok(bytes),
            |name, bytes| {
                outcome = bytes.map(|bytes| batch.push((name, bytes)));
                if outcome.is_ok() && batch.len() == FILES_PER_CHECK {
                    checks.push_back(start_check(std::mem::take(&mut batch)));
                    let due = checks.len().saturating_sub(CHECKS_IN_FLIGHT);
                    outcome = checks.drain(..due).try_for_each(finish_check);
                }
                go_on_if(outcome.is_ok())
            },
        );
        outcome.and_then(|()| checks.into_iter().chain([start_check(batch)]).try_for_each(finish_check))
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
        self.with_leaves(&old, |leaves| {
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
