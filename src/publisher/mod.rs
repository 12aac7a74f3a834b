//! The repository's side of TAP 16: turns a snapshot or a listing into a tree and a timestamp.

mod directory;
mod gc;
mod key;
mod staging;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use serde_json::json;

pub use directory::Directory;
pub use gc::collect_garbage;
pub use key::RoleKey;
use key::sign;
use staging::{Leaves, Staged};

use crate::{digest::Digest, local, time::whole_seconds, tuf::FileName};

pub const SPEC_VERSION: &str = "1.0.31";

pub struct Release<'a> {
    pub keys: &'a [RoleKey],
    pub lifetime: Duration,
    pub leaves_from: Option<&'a Path>,
    pub dry_run: bool,
    pub progress: &'a ProgressBar,
}

pub struct Published {
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    pub merkle_root: Digest,
    pub leaves: usize,
    pub new_tree: bool,
}

impl Release<'_> {
    pub fn publish(&self, directory: &Directory) -> Result<Published> {
        self.publish_against(directory, true)
    }

    /// What a thief would do, for the demo.
    pub fn publish_even_a_rollback(&self, directory: &Directory) -> Result<Published> {
        self.publish_against(directory, false)
    }

    fn publish_against(&self, directory: &Directory, checks_history: bool) -> Result<Published> {
        let (root, now) = (&directory.root, jiff::Timestamp::now());
        root.header.check_expiry("root", now)?;
        let version = directory.next_timestamp_version()?;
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

        let (leaves, snapshot_version) = match self.leaves_from {
            Some(listing) => (Leaves::Listing(listing.to_owned()), None),
            None => {
                let (snapshot, bytes) = directory.current_snapshot()?;
                snapshot.header.check_expiry("snapshot", now)?;
                signed["meta"]["snapshot.json"] = json!({"version": snapshot.header.version, "length": bytes.len(), "hashes": {"sha256": Digest::of(&bytes)}});
                (Leaves::Snapshot(snapshot.clone()), Some(snapshot.header.version))
            }
        };
        let tree_version = snapshot_version.unwrap_or(version);
        let previous =
            checks_history.then(|| directory.previous_release(snapshot_version)).transpose()?.flatten();
        let mut staged = Staged::read(&leaves, &directory.path, self.progress)?;
        let mut new_tree = true;
        if let Some((timestamp, old_leaves)) = &previous {
            let floor = timestamp.snapshot.as_ref().map(|listed| listed.version).zip(snapshot_version);
            if let Some((old, new)) = floor.filter(|(old, new)| new < old) {
                anyhow::bail!(
                    "refusing to publish a rollback: the snapshot would fall from version {old} to {new}"
                );
            }
            let same_names = !root.naming.consistent || timestamp.tree_version() == tree_version;
            new_tree = !(same_names && timestamp.merkle_root == Some(staged.root));
            if new_tree {
                staged.compare(old_leaves, timestamp.merkle_root, &directory.path)?;
                ensure!(
                    !(same_names && root.naming.consistent && timestamp.merkle_root.is_some()),
                    "tree {tree_version} is already published with other leaves; give the snapshot a new version"
                );
            }
        }

        signed["merkle_root"] = json!(staged.root);
        let timestamp = sign(&signed, self.keys, &root.timestamp)?;
        let published = Published {
            timestamp_version: version,
            timestamp_sha256: timestamp.digest(),
            merkle_root: staged.root,
            leaves: staged.leaves,
            new_tree,
        };
        if self.dry_run {
            return Ok(published);
        }
        if new_tree {
            staged.write_merkle_files(directory, tree_version, self.progress)?;
        }
        if new_tree || !directory.file(&root.naming.listing(tree_version)).exists() {
            staged.install_listing(directory, tree_version)?;
        }
        // The timestamp goes last, so that neither a reader nor a crash meets half a release.
        for file in [
            FileName::changing(directory::LAST_PUBLISHED),
            FileName::old_timestamp(version),
            FileName::timestamp(),
        ] {
            local::write_atomically(&directory.file(&file), timestamp.to_json().as_bytes(), local::PUBLIC)?;
        }
        Ok(published)
    }
}
