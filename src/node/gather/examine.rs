//! Gathers what one timestamp names, and holds it against history. Nothing is committed here.

use std::{cell::RefCell, sync::Arc};

use anyhow::Result;

use crate::{
    audit::{Comparison, History, PassedSnapshot, Violation},
    digest::Digest,
    fault::{Cause, Checked, Unverifiable, separate},
    merkle::{Input, MerkleFile, snapshot_blocks},
    node::{Auditor, LeafMode, polling::Authentic},
    store::{Draft, Store, Tree},
    tuf::{FileName, MetaFile, Snapshot},
};

/// What makes a tree's leaves the repository's own word.
#[derive(Clone, Copy, PartialEq)]
pub enum Warrant {
    MerkleRoot,
    SignedSnapshot,
}

pub struct Examination<'a> {
    pub auditor: &'a Auditor,
    pub store: &'a Store,
    pub timestamp: &'a Authentic,
    pub old: Option<Arc<Tree>>,
    pub found: Found,
}

pub struct Found {
    pub comparison: Comparison,
    /// The first reason, short of a violation, why the timestamp cannot pass.
    pub problem: Option<Unverifiable>,
    /// All the leaves, if they could be had.
    pub tree: Option<(Arc<Tree>, Warrant)>,
    /// Only if it is signed and is the one that the timestamp names.
    pub snapshot: Option<PassedSnapshot>,
    pub snapshot_bytes: Option<Vec<u8>>,
    /// A path that proves the first rollback without the whole tree.
    pub rolled_back_file: Option<MerkleFile>,
}

impl<'a> Examination<'a> {
    pub fn new(auditor: &'a Auditor, timestamp: &'a Authentic) -> Result<Self> {
        let comparison = Comparison::new(timestamp.version(), auditor.settings().policy);
        let found = Found {
            comparison,
            problem: None,
            tree: None,
            snapshot: None,
            snapshot_bytes: None,
            rolled_back_file: None,
        };
        Ok(Self { auditor, store: auditor.store(), timestamp, old: auditor.store().tree()?, found })
    }

    pub fn note<T>(&mut self, outcome: Checked<T>) -> Option<T> {
        outcome.map_err(|problem| self.found.problem.get_or_insert(problem)).ok()
    }

    /// Goes on after a problem for as long as a violation could still be proved, since that outranks it.
    pub fn run(mut self, history: &History, draft: &mut Draft, is_current: bool) -> Result<Found> {
        let unchanged = history.unchanged_in(self.timestamp, &self.auditor.root);
        let last_snapshot = unchanged.and_then(|passed| passed.snapshot.as_ref());
        // Only hashes show without a download that a snapshot is the same.
        let listed = self
            .timestamp
            .snapshot
            .as_ref()
            .filter(|listed| unchanged.is_none() || !listed.content.is_pinned());
        let snapshot = listed.and_then(|listed| self.fetch_snapshot(listed));
        let digest = |snapshot: &PassedSnapshot| snapshot.digest;
        if unchanged.is_some()
            && (listed.is_none() || self.found.snapshot.as_ref().map(digest) == last_snapshot.map(digest))
        {
            self.found.snapshot = last_snapshot.cloned();
            self.found.tree = self.old.clone().map(|old| (old, Warrant::MerkleRoot));
            return Ok(self.found);
        }
        let reads_files = self.auditor.settings().leaves == LeafMode::Files;
        let mut files_checked = false;
        match (snapshot, self.timestamp.merkle_root) {
            (Some(snapshot), _) => self.leaves_from_snapshot(&snapshot, draft)?,
            (None, Some(root)) if self.timestamp.snapshot.is_none() => {
                files_checked = self.leaves_without_snapshot(root, draft)?
            }
            (None, _) => {}
        }
        self.compare_with_history()?;
        self.discount_a_replayed_snapshot(history)?;
        if let Some(root) = self.timestamp.merkle_root.filter(|_| reads_files && !files_checked) {
            match self
                .found
                .tree
                .clone()
                .filter(|(tree, _)| tree.root == Some(root) && tree.disorder.is_none())
            {
                None => self.search_files_for_rollbacks(root)?,
                Some((tree, _)) if self.is_clean() => self.check_all_files(&tree, root, is_current)?,
                Some(_) => {}
            }
        }
        // A plain repository may restart its versions under a new snapshot key, and anyone can withhold the
        // root that says so. Only a snapshot that this root accepts rules that out.
        let may_be_a_recovery =
            history.is_plain() && self.timestamp.merkle_root.is_none() && self.found.snapshot.is_none();
        if let Some(violation) = history.snapshot_rollback(self.timestamp).filter(|_| !may_be_a_recovery) {
            self.found.comparison.convict(violation);
        }
        let fast_forward = self.found.comparison.fast_forward.take();
        self.found.problem = self.found.problem.or(fast_forward);
        Ok(self.found)
    }

    fn is_clean(&self) -> bool {
        self.found.problem.is_none() && self.found.comparison.to_prove.is_empty()
    }

    fn leaves_from_snapshot(&mut self, snapshot: &Snapshot, draft: &mut Draft) -> Result<()> {
        let file = self.auditor.root.naming.role(snapshot.header.version, "snapshot");
        let built = snapshot_blocks(snapshot).map_err(Into::into).and_then(|blocks| {
            draft.build(
                blocks.map(|block| Ok(Input::Leaves(block?))),
                self.old.as_deref(),
                &self.auditor.settings().limits,
            )
        });
        let Some(tree) = self.note(separate(built)?.map_err(|problem| problem.at(self.address(&file))))
        else {
            return Ok(());
        };
        let warrant = match self.timestamp.merkle_root {
            Some(root) if tree.root == Some(root) => Warrant::MerkleRoot,
            _ if self.found.snapshot.is_none() => return Ok(()),
            Some(_) => {
                self.found.comparison.convict(Violation::SnapshotDiffers);
                Warrant::SignedSnapshot
            }
            None => Warrant::SignedSnapshot,
        };
        self.found.tree = Some((Arc::new(tree), warrant));
        Ok(())
    }

    /// Gives a badly signed snapshot too: if its entries make the signed Merkle root, they can still convict.
    fn fetch_snapshot(&mut self, listed: &MetaFile) -> Option<Snapshot> {
        let (root, limits) = (&self.auditor.root, &self.auditor.settings().limits);
        let (file, last_parsed) = (root.naming.role(listed.version, "snapshot"), RefCell::new(None));
        self.auditor.progress.set_message("reading the snapshot");
        let fetched = self.auditor.mirrors.get(
            &file,
            limits.snapshot.or_signed_length(listed.content.length),
            |bytes| {
                let snapshot = Snapshot::parse_listed(&bytes, listed, limits.json_depth)?;
                last_parsed.replace(Some(snapshot.clone()));
                Ok((root.verify_snapshot(snapshot)?, bytes))
            },
        );
        if let Some((snapshot, bytes)) = self.note(fetched) {
            let (digest, expires, signers) =
                (snapshot.envelope.digest(), snapshot.header.expires, root.snapshot.identity());
            self.found.snapshot = Some(PassedSnapshot { listed: listed.clone(), digest, expires, signers });
            self.found.snapshot_bytes = Some(bytes);
        }
        last_parsed
            .into_inner()
            .filter(|_| self.found.snapshot.is_some() || self.timestamp.merkle_root.is_some())
    }

    fn compare_with_history(&mut self) -> Result<()> {
        let (Some((tree, _)), comparison) = (&self.found.tree, &mut self.found.comparison) else {
            return Ok(());
        };
        match (tree.disorder, &self.old) {
            (Some(position), _) => {
                comparison.convict(Violation::Disorder {
                    role: tree.merkle_file(self.store, position)?.leaf.name,
                    position,
                });
                Ok(())
            }
            (None, Some(old)) => old.compare(self.store, tree, |old, new| comparison.compare(old, new)),
            (None, None) => Ok(()),
        }
    }

    /// If a timestamp names its snapshot by version alone, anyone can answer with an earlier epoch's
    /// snapshot of that version. What that shows is not the repository's misbehaviour.
    fn discount_a_replayed_snapshot(&mut self, history: &History) -> Result<()> {
        let rests_on_snapshot =
            self.found.tree.as_ref().is_some_and(|(_, warrant)| *warrant == Warrant::SignedSnapshot);
        let loose = self
            .found
            .snapshot
            .as_ref()
            .filter(|snapshot| rests_on_snapshot && !snapshot.listed.content.is_pinned());
        let Some(snapshot) = loose.filter(|_| !self.found.comparison.to_prove.is_empty()) else {
            return Ok(());
        };
        if self.store.epoch_of_snapshot(snapshot.digest)?.is_some_and(|epoch| epoch != history.epoch.name) {
            let message =
                format!("snapshot version {} is a copy from before a key rotation", snapshot.listed.version);
            self.found.problem = Some(Cause::Stale.because(message));
            self.found.comparison = Comparison::new(self.timestamp.version(), self.auditor.settings().policy);
            self.found.tree = None;
        }
        Ok(())
    }

    pub fn address(&self, file: &FileName) -> String {
        self.auditor.settings().urls.first().map(|base| base.address(file)).unwrap_or_default()
    }
}

pub fn require_root(tree: Tree, root: Digest) -> Checked<Tree> {
    if tree.root == Some(root) {
        return Ok(tree);
    }
    Err(Cause::RootMismatch
        .because(format!("the {} leaves found do not give the timestamp's merkle_root", tree.leaves)))
}
