//! Fetches one timestamp's snapshot and leaves, and compares them with the last passed tree.

use std::{cell::RefCell, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Comparison, Rebuilt, SignedSnapshot, Violation},
    changes::RoleChanges,
    digest::Digest,
    fault::{Cause, Checked, Fault, Unverifiable, malformed, separate},
    merkle::{Input, MerkleFile, OwnedLeaf, snapshot_blocks},
    prefix::Read,
    serving::{Download, Servable, StoredSnapshot},
    tuf::{Shape, Snapshot, Timestamp},
};

use crate::{
    node::upstream::Upstream,
    store::{Draft, SortedTree, Store, StoredTiles, Tree, Writer},
};

/// What is kept of one timestamp's files until the ruling on it is committed.
pub struct Material<'a> {
    /// The pages of `tree`.
    pub draft: Draft<'a>,
    pub tree: Option<Tree>,
    /// A prefix tree, as far as it could be read. Its pages are in the draft too.
    pub tiles_read: Option<TilesRead>,
    pub tiles: StoredTiles<'a>,
    pub snapshot: Option<FetchedSnapshot>,
    /// A path that proves the first rollback without the whole tree.
    pub fallen_file: Option<MerkleFile>,
    /// The roles that changed between the last passed tree and `tree`.
    pub role_changes: RoleChanges,
    pub(super) files_read: FilesRead,
}

pub struct TilesRead {
    pub read: Read,
    /// Why the first tile that the tree lacks could not be had.
    pub(super) problem: Option<Unverifiable>,
}

/// A downloaded snapshot. It is kept even if it is badly signed, since its entries can still prove a violation if they
/// give the timestamp's Merkle root.
pub struct FetchedSnapshot {
    parsed: Snapshot,
    /// The file for clients. None if the snapshot is badly signed.
    signed_file: Option<Servable>,
}

/// Which Merkle files were read on the way to the leaves.
pub(super) enum FilesRead {
    None,
    All,
    /// The files that were read do not make the whole tree. `fallen` are the leaves of the last passed tree for which
    /// one of those files has a lower version.
    Some {
        fallen: Vec<OwnedLeaf>,
    },
}

impl<'a> Material<'a> {
    pub(super) fn new(writer: &'a Writer) -> Self {
        Self {
            draft: writer.draft(),
            tiles_read: None,
            tiles: writer.store().tiles(),
            tree: None,
            snapshot: None,
            fallen_file: None,
            role_changes: RoleChanges::default(),
            files_read: FilesRead::None,
        }
    }

    pub(super) fn parsed_signed_snapshot(&self) -> Option<&Snapshot> {
        self.snapshot.as_ref().filter(|fetched| fetched.signed_file.is_some()).map(|fetched| &fetched.parsed)
    }

    pub fn signed_snapshot(&self) -> Option<String> {
        let file = self.snapshot.as_ref()?.signed_file.as_ref()?;
        Some(String::from_utf8_lossy(&file.bytes).into_owned())
    }

    /// Writes the fetched snapshot into the draft, unless `stored` already has the same bytes. None if no validly
    /// signed snapshot was fetched, or if the fetched one is not `signed`.
    pub fn store_snapshot(
        &mut self,
        signed: &SignedSnapshot,
        stored: Option<&StoredSnapshot>,
    ) -> Result<Option<StoredSnapshot>> {
        let Some(FetchedSnapshot { parsed, signed_file: Some(file) }) = &self.snapshot else {
            return Ok(None);
        };
        if parsed.envelope.digest() != signed.digest() {
            return Ok(None);
        }
        let file = match stored {
            Some(stored)
                if stored.signed.digest() == signed.digest()
                    && stored.file.sha256 == Digest::of(&file.bytes) =>
            {
                stored.file.clone()
            }
            _ => self.draft.put_servable(file)?,
        };
        Ok(Some(StoredSnapshot { signed: signed.clone(), file }))
    }
}

/// Downloads and verifies the snapshot that the timestamp names, and keeps it in `material`. If another auditor has
/// `attested` a snapshot, a copy with any other digest is refused.
pub(super) fn fetch_snapshot(
    upstream: Upstream,
    timestamp: &Timestamp,
    attested: Option<Digest>,
    material: &mut Material,
) -> Checked<SignedSnapshot> {
    let listed = timestamp.snapshot().ok_or_else(|| malformed("the timestamp names no snapshot"))?;
    let root = upstream.root;
    let limits = &upstream.settings.limits;
    let file = root.naming.role(listed.version, "snapshot");
    let kept = RefCell::new(&mut material.snapshot);
    upstream.progress.set_message("reading the snapshot");
    upstream.mirrors.get(&file, limits.snapshot.or_signed_length(listed.content.length), |bytes| {
        let parsed = Snapshot::parse_listed(&bytes, listed, limits.json_depth)?;
        if attested.is_some_and(|attested| attested != parsed.envelope.digest()) {
            return Err(Cause::HashMismatch.because("this is not the snapshot that the other auditor saw"));
        }
        let verified = root.verify_snapshot(parsed.clone());
        let download = Download { bytes, envelope: &parsed.envelope, listed: &listed.content };
        let signed_file = verified.is_ok().then(|| download.into_a_snapshot(root)).transpose()?;
        **kept.borrow_mut() = Some(FetchedSnapshot { parsed, signed_file });
        Ok(SignedSnapshot::new(&verified.map_err(|problem| root.explain(problem))?, listed, root))
    })
}

pub(super) struct Examination<'a> {
    pub upstream: Upstream<'a>,
    pub store: &'a Store,
    pub timestamp: &'a Timestamp,
    /// The last passed tree.
    pub old: Option<Tree>,
}

impl Examination<'_> {
    pub fn old_sorted(&self) -> Option<&SortedTree> {
        self.old.as_ref()?.sorted()
    }

    pub fn rebuild_and_compare(&self, material: &mut Material) -> Result<Checked<Rebuilt>> {
        separate(match self.timestamp.shape {
            Shape::PrefixTree { root, .. } => self.rebuild_from_tiles(root, material),
            Shape::SortedTree { root, snapshot: None } => self
                .leaves_without_snapshot(root, material)
                .and_then(|tree| self.compare_sorted(tree, material)),
            Shape::SortedTree { snapshot: Some(_), .. } | Shape::Plain { .. } => {
                self.leaves_from_snapshot(material).and_then(|tree| self.compare_sorted(tree, material))
            }
        })
    }

    pub fn compare_sorted(&self, tree: SortedTree, material: &mut Material) -> Result<Rebuilt, Fault> {
        let disorder = match tree.disorder {
            Some(position) => Some(Violation::Disorder {
                role: tree.merkle_file(self.store, position)?.leaf.name,
                position,
            }),
            None => None,
        };
        Ok(self.compare(Tree::Sorted(Arc::new(tree)), disorder, material)?)
    }

    pub fn compare(
        &self,
        tree: Tree,
        disorder: Option<Violation>,
        material: &mut Material,
    ) -> Result<Rebuilt> {
        let mut changes = self.no_changes();
        if let (Some(old), None) = (&self.old, &disorder) {
            old.compare(&tree, &mut material.draft, &material.tiles, |old, new| {
                changes.compare(old, new);
                material.role_changes.note(old, new);
            })?;
            material.role_changes.sort();
        }
        let tree = material.tree.insert(tree);
        Ok(Rebuilt { count: tree.leaves() as u64, root: tree.root(), disorder, changes })
    }

    pub fn no_changes(&self) -> Comparison {
        Comparison::new(self.timestamp.version(), self.upstream.settings.policy)
    }

    pub fn leaves_from_snapshot(&self, material: &mut Material) -> Result<SortedTree, Fault> {
        let Upstream { root, settings, .. } = self.upstream;
        let Some(FetchedSnapshot { parsed, .. }) = &material.snapshot else {
            return Err(Cause::MissingFile.because("the snapshot could not be read").into());
        };
        let built = snapshot_blocks(parsed).map_err(Fault::from).and_then(|blocks| {
            let blocks = blocks.map(|block| Ok(Input::Leaves(block?)));
            material.draft.build(blocks, self.old_sorted(), &settings.limits)
        });
        let file = root.naming.role(parsed.header.version, "snapshot");
        let address = settings.urls.first().map(|base| base.address(&file)).unwrap_or_default();
        Ok(separate(built)?.map_err(|problem| problem.at(address))?)
    }
}

pub fn require_root(tree: SortedTree, root: Digest) -> Checked<SortedTree> {
    if tree.root == Some(root) {
        return Ok(tree);
    }
    Err(Cause::RootMismatch
        .because(format!("the {} leaves found do not give the timestamp's merkle_root", tree.leaves)))
}
