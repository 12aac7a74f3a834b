//! The repository's side of TAP 16: turns a snapshot or a listing into a tree and a timestamp.

mod directory;
mod gc;
mod key;
mod key_file;
mod ledger;
mod names;
mod staging;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use serde_json::json;

pub use directory::Directory;
pub use gc::collect_garbage;
pub use key::RoleKey;
use key::sign;
use ledger::Ledger;
use staging::{Leaves, Staged};

use crate::{
    digest::Digest,
    limits::DEEPEST_JSON,
    local,
    time::whole_seconds,
    tuf::{FileName, Timestamp},
};

pub const SPEC_VERSION: &str = "1.0.31";

pub struct Release<'a> {
    pub keys: &'a [RoleKey],
    pub lifetime: Duration,
    pub leaves_from: Option<&'a Path>,
    pub snapshot_version: Option<u64>,
    pub dry_run: bool,
    pub progress: &'a ProgressBar,
}

pub struct Published {
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    pub merkle_root: Digest,
    pub leaves: usize,
    pub snapshot_version: Option<u64>,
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
        let version = directory.next_timestamp_version(self.leaves_from.is_some())?;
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
            Some(listing) => {
                let own = directory.file(&root.naming.listing(version)).canonicalize().ok();
                ensure!(
                    own.is_none() || own != listing.canonicalize().ok(),
                    "{} is the record of the last release; keep the listing that you edit elsewhere",
                    listing.display()
                );
                (Leaves::Listing(listing.to_owned()), None)
            }
            None => {
                let (snapshot, bytes) = directory.snapshot(self.snapshot_version)?;
                snapshot.header.check_expiry("snapshot", now)?;
                signed["meta"]["snapshot.json"] = json!({"version": snapshot.header.version, "length": bytes.len(), "hashes": {"sha256": Digest::of(&bytes)}});
                (Leaves::Snapshot(snapshot.clone()), Some(snapshot.header.version))
            }
        };
        let tree_version = snapshot_version.unwrap_or(version);
        let mut staged = Staged::read(&leaves, &directory.path, self.progress)?;
        let new_tree =
            !checks_history || check_history(directory, &mut staged, snapshot_version, tree_version)?;

        signed["merkle_root"] = json!(staged.root);
        let timestamp = sign(&signed, self.keys, &root.timestamp)?;
        let published = Published {
            timestamp_version: version,
            timestamp_sha256: timestamp.digest(),
            merkle_root: staged.root,
            leaves: staged.leaves,
            snapshot_version,
            new_tree,
        };
        if self.dry_run {
            return Ok(published);
        }
        if new_tree || !directory.file(&root.naming.listing(tree_version)).exists() {
            staged.write_merkle_files(directory, tree_version, self.progress)?;
            staged.install_listing(directory, tree_version)?;
        }
        // The timestamp goes last, so that neither a reader nor a crash meets half a release.
        let text = timestamp.to_json();
        Ledger::record(
            &directory.path,
            root.version(),
            &Timestamp::parse(text.as_bytes(), DEEPEST_JSON)?,
            &directory.auditors,
        )?;
        for file in [FileName::old_timestamp(version), FileName::timestamp()] {
            local::write_atomically(&directory.file(&file), text.as_bytes(), local::PUBLIC)?;
        }
        Ok(published)
    }
}

/// Refuses a rollback, and says whether the tree is new.
fn check_history(
    directory: &Directory,
    staged: &mut Staged,
    snapshot_version: Option<u64>,
    tree_version: u64,
) -> Result<bool> {
    let check_snapshot = |old: Option<u64>| match old.zip(snapshot_version).filter(|(old, new)| new < old) {
        Some((old, new)) => {
            bail!("refusing to publish a rollback: the snapshot would fall from version {old} to {new}")
        }
        None => Ok(()),
    };
    if let Some(snapshot) = directory.previous_plain_snapshot(snapshot_version)? {
        check_snapshot(Some(snapshot.header.version))?;
        staged.compare(&Leaves::Snapshot(snapshot), None, &directory.path)?;
    }
    let Some((timestamp, leaves)) = directory.previous_tree()? else { return Ok(true) };
    check_snapshot(timestamp.snapshot.as_ref().map(|listed| listed.version))?;
    let (consistent, same_number) =
        (directory.root.naming.consistent, timestamp.tree_version() == tree_version);
    if timestamp.merkle_root == Some(staged.root) && (same_number || !consistent) {
        return Ok(false);
    }
    staged.compare(&leaves, timestamp.merkle_root, &directory.path)?;
    ensure!(
        !(consistent && same_number),
        "tree {tree_version} is already published with other leaves; give the snapshot a new version"
    );
    Ok(true)
}
