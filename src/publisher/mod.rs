//! The repository's side of TAP 16: turns a snapshot, a listing or changes into a tree and a timestamp.

mod archive;
mod directory;
mod earlier;
mod gc;
mod landing;
mod leaves;
mod ledger;
mod names;
mod prefix_tree;
mod published_tiles;
mod scratch;
mod served;
mod signing;
mod sorted_tree;
mod storage;
mod survey;
mod tile_files;
mod vetting;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use archive::Archive;
pub use directory::Directory;
use earlier::Past;
pub use gc::{Collected, Keep, collect_garbage};
use indicatif::ProgressBar;
pub use landing::PublishedByAnother;
pub use leaves::GivenLeaves;
use prefix_tree::PrefixTree;
use serde_json::{Value, json};
pub use served::Served;
use signing::sign;
use sorted_tree::NewSortedTree;
pub use storage::is_a_bucket;
pub use survey::Survey;
use tuf_auditor_core::{
    audit::{Forecast, SignedSnapshot},
    digest::Digest,
    limits::DEEPEST_JSON,
    time::whole_seconds,
    tuf::{MerkleRoot, Snapshot, Timestamp, Verified},
};
use vetting::{NewTree, TreeChange, Vetting};

use crate::keys::SigningKey;

pub const SPEC_VERSION: &str = "1.0.31";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum TreeKind {
    /// A release costs only its changes, and a client can prove that a role is absent
    Prefix,
    /// A Merkle file for each role, as in the TAP's proof of concept
    Sorted,
}

/// Where the leaves of a release come from.
#[derive(Clone, Copy)]
pub enum LeafSource<'a> {
    /// The snapshot of this version, or else the highest snapshot.
    Snapshot(Option<u64>),
    AllLeaves(&'a GivenLeaves),
    /// Only the leaves that are new or have a higher version, which are applied to the last prefix tree.
    Changes(&'a GivenLeaves),
}

pub struct Publication<'a> {
    pub keys: &'a [SigningKey],
    pub lifetime: Duration,
    pub source: LeafSource<'a>,
    /// The kind of tree to build. None means the kind of the last tree.
    pub tree: Option<TreeKind>,
    pub after: Option<&'a Served<'a>>,
    /// Whether the caller will upload only the files that this run reports as written, and not the whole directory.
    pub is_uploaded_by_its_list: bool,
    pub dry_run: bool,
    pub progress: &'a ProgressBar,
}

pub struct Published {
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    pub merkle_root: MerkleRoot,
    /// How many leaves the source gave. With `Changes`, that is not the size of the tree.
    pub leaves: u64,
    pub snapshot_version: Option<u64>,
    pub new_tree: bool,
}

/// Whether a release is checked against the earlier ones before it is written.
#[derive(Clone, Copy, PartialEq)]
enum Conduct {
    Honest,
    AsAThief,
}

/// A release whose timestamp still lacks its tree.
struct UnfinishedTimestamp<'a> {
    past: &'a Past<'a>,
    conduct: Conduct,
    now: jiff::Timestamp,
    signed: Value,
    snapshot: Option<Verified<Snapshot>>,
}

impl Publication<'_> {
    /// Publishes the release. `wrote` is called with the paths of written files below the directory, in the order in
    /// which to upload them.
    pub fn publish(&self, directory: &Directory, wrote: &mut dyn FnMut(&str)) -> Result<Published> {
        self.publish_as(Conduct::Honest, directory, wrote)
    }

    /// Publishes without checking against earlier releases, as a thief with the keys would. The demo uses it.
    pub fn publish_even_a_rollback(&self, directory: &Directory) -> Result<Published> {
        self.publish_as(Conduct::AsAThief, directory, &mut |_| ())
    }

    fn publish_as(
        &self,
        conduct: Conduct,
        directory: &Directory,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<Published> {
        // What is served comes first, so that the delta starts from there.
        let archives =
            self.after.map(|served| served as &dyn Archive).into_iter().chain([directory as _]).collect();
        let past = &Past { directory, archives };
        let draft = self.draft(past, conduct)?;
        let of_the_snapshot;
        let leaves = match (self.source, &draft.snapshot) {
            (LeafSource::AllLeaves(leaves) | LeafSource::Changes(leaves), _) => leaves,
            (LeafSource::Snapshot(_), snapshot) => {
                of_the_snapshot = GivenLeaves::Snapshot(Snapshot::clone(
                    snapshot.as_ref().context("there is no snapshot")?,
                ));
                &of_the_snapshot
            }
        };
        let last_tree = past.last_tree()?;
        self.check_that_its_files_will_do(last_tree.as_ref())?;
        let last_root = last_tree.and_then(|timestamp| timestamp.merkle_root());
        match (self.source, self.tree, last_root) {
            (LeafSource::Changes(_), Some(TreeKind::Sorted), _) => {
                bail!("--changes is only for a prefix tree")
            }
            (LeafSource::Changes(_), _, Some(MerkleRoot::Prefix(base))) => {
                self.with_a_prefix_tree(draft, Some(base), leaves, wrote)
            }
            (LeafSource::Changes(_), _, _) => bail!(
                "--changes continues a prefix tree, and the last release has none; give all leaves once with \
                 --tree prefix --leaves-from, or say with --after where the tree is served"
            ),
            (_, Some(TreeKind::Prefix), _) | (_, None, Some(MerkleRoot::Prefix(_))) => {
                self.with_a_prefix_tree(draft, None, leaves, wrote)
            }
            (_, Some(TreeKind::Sorted) | None, _) => self.with_a_sorted_tree(draft, leaves, wrote),
        }
    }

    /// Refuses to build on a prefix tree that is in the directory but is not served, if only the written files will be
    /// uploaded. The new release needs that tree's tiles, and does not write them again.
    fn check_that_its_files_will_do(&self, last_tree: Option<&Timestamp>) -> Result<()> {
        if let (true, Some(served), Some(last)) = (self.is_uploaded_by_its_list, self.after, last_tree)
            && matches!(last.merkle_root(), Some(MerkleRoot::Prefix(_)))
            && last.version() > served.newest.version()
        {
            bail!(
                "timestamp {} is in the directory but is not served, and --json would not list its files; upload the \
                 whole directory, or start from one that has only the roots",
                last.version()
            );
        }
        Ok(())
    }

    fn draft<'a>(&self, past: &'a Past<'a>, conduct: Conduct) -> Result<UnfinishedTimestamp<'a>> {
        let directory = past.directory;
        let now = jiff::Timestamp::now();
        let root = &directory.root;
        root.header.check_expiry("root", now)?;
        // Publishers that share a bucket must all choose the same version, whatever their sources.
        let numbers_its_tree =
            !matches!(self.source, LeafSource::Snapshot(_)) || directory.storage.folder().is_none();
        let version =
            directory.next_timestamp_version(self.after.map(|served| &served.newest), numbers_its_tree)?;
        let mut signed = json!({
            "_type": "timestamp", "spec_version": SPEC_VERSION, "version": version,
            "expires": whole_seconds(now.checked_add(self.lifetime)?), "meta": {},
        });
        if !self.dry_run || !self.keys.is_empty() {
            let trial = sign(&signed, self.keys, &root.timestamp)?;
            root.timestamp.check_without(&trial, "timestamp", &directory.auditors).context(
                "too few keys for root's threshold; repeat --timestamp-key, or name the auditors that will sign with --co-auditor",
            )?;
        }
        let mut snapshot = None;
        match self.source {
            LeafSource::Snapshot(version) => {
                let (verified, bytes) = directory.snapshot(version)?;
                verified.header.check_expiry("snapshot", now)?;
                let hashes = json!({"sha256": Digest::of(&bytes)});
                signed["meta"]["snapshot.json"] =
                    json!({"version": verified.header.version, "length": bytes.len(), "hashes": hashes});
                snapshot = Some(verified);
            }
            LeafSource::AllLeaves(GivenLeaves::Listing(listing)) => {
                let own = directory.file(&root.naming.listing(version)).canonicalize().ok();
                ensure!(
                    own.is_none() || own != listing.canonicalize().ok(),
                    "{} is the record of the last release; keep the listing that you edit elsewhere",
                    listing.display()
                );
            }
            LeafSource::AllLeaves(_) | LeafSource::Changes(_) => {}
        }
        Ok(UnfinishedTimestamp { past, conduct, now, signed, snapshot })
    }

    fn with_a_sorted_tree(
        &self,
        draft: UnfinishedTimestamp,
        leaves: &GivenLeaves,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<Published> {
        let directory = draft.past.directory;
        ensure!(
            directory.storage.folder().is_some(),
            "only a prefix tree can go into a bucket; add --tree prefix"
        );
        if !directory.root.naming.consistent {
            tracing::warn!(
                "root has no consistent snapshots, so this tree overwrites the one before, and a new or late auditor cannot \
                 check that; set consistent_snapshot in root, or use --tree prefix"
            );
        }
        let mut tree = NewSortedTree::read(leaves, &directory.path, self.progress)?;
        let root = MerkleRoot::Sorted(tree.root);
        let count = tree.leaves as u64;
        let (timestamp, change, published) = self.sign_and_vet(draft, root, count, &mut tree)?;
        if !self.dry_run {
            let tree = Some(tree).filter(|_| change != TreeChange::AlreadyHere);
            landing::land_a_sorted_tree(directory, &timestamp, tree, self.progress, wrote)?;
        }
        Ok(published)
    }

    fn with_a_prefix_tree(
        &self,
        draft: UnfinishedTimestamp,
        base: Option<Digest>,
        leaves: &GivenLeaves,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<Published> {
        let past = draft.past;
        let mut tree = PrefixTree::build(base, leaves, past, self.progress)?;
        if let Some(base) = base {
            tree.check_that_it_only_raises(base)?;
        }
        let (timestamp, _, published) =
            self.sign_and_vet(draft, MerkleRoot::Prefix(tree.root), tree.leaves, &mut tree)?;
        if !self.dry_run {
            landing::land_a_prefix_tree(past.directory, &timestamp, tree, self.progress, wrote)?;
        }
        Ok(published)
    }

    fn sign_and_vet(
        &self,
        UnfinishedTimestamp { past, conduct, now, mut signed, snapshot }: UnfinishedTimestamp,
        merkle_root: MerkleRoot,
        leaves: u64,
        staged: &mut dyn NewTree,
    ) -> Result<(Timestamp, TreeChange, Published)> {
        let Directory { root, chain, auditors, .. } = past.directory;
        signed["merkle_root"] = json!(merkle_root);
        let text = sign(&signed, self.keys, &root.timestamp)?.to_json();
        let timestamp = Timestamp::parse(text.as_bytes(), DEEPEST_JSON)?;
        let snapshot =
            snapshot.zip(timestamp.snapshot()).map(|(it, listed)| SignedSnapshot::new(&it, listed, root));
        let forecast = Forecast { roots: chain, auditors, now, timestamp: &timestamp, snapshot, leaves };
        self.progress.set_message("comparing with the last release");
        let change = match conduct {
            Conduct::Honest => Vetting { past, forecast, staged }.run()?,
            Conduct::AsAThief => TreeChange::New,
        };
        let published = Published {
            timestamp_version: timestamp.version(),
            timestamp_sha256: timestamp.digest(),
            merkle_root,
            leaves,
            snapshot_version: timestamp.snapshot().map(|listed| listed.version),
            new_tree: change == TreeChange::New,
        };
        Ok((timestamp, change, published))
    }
}
