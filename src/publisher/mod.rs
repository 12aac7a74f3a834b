//! The repository's side of TAP 16: turns a snapshot or a listing into a tree and a timestamp.

mod directory;
mod earlier;
mod gc;
mod key;
mod key_file;
mod ledger;
mod names;
mod served;
mod staging;
mod vetting;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
pub use directory::Directory;
use earlier::{Archive, Past};
pub use gc::collect_garbage;
use indicatif::ProgressBar;
pub use key::RoleKey;
use key::sign;
use ledger::Ledger;
use serde_json::json;
pub use served::Served;
use staging::{Leaves, Staged};
use vetting::{TreeChange, Vetting};

use crate::{
    audit::{Forecast, SignedSnapshot},
    digest::Digest,
    limits::DEEPEST_JSON,
    local,
    time::whole_seconds,
    tuf::{FileName, Snapshot, Timestamp},
};

pub const SPEC_VERSION: &str = "1.0.31";

pub struct Release<'a> {
    pub keys: &'a [RoleKey],
    pub lifetime: Duration,
    pub leaves_from: Option<&'a Path>,
    pub snapshot_version: Option<u64>,
    pub after: Option<&'a Served<'a>>,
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
        let version = directory
            .next_timestamp_version(self.after.map(|served| &served.newest), self.leaves_from.is_some())?;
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

        let (leaves, snapshot) = match self.leaves_from {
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
                let hashes = json!({"sha256": Digest::of(&bytes)});
                signed["meta"]["snapshot.json"] =
                    json!({"version": snapshot.header.version, "length": bytes.len(), "hashes": hashes});
                (Leaves::Snapshot(Snapshot::clone(&snapshot)), Some(snapshot))
            }
        };
        let mut staged = Staged::read(&leaves, &directory.path, self.progress)?;
        signed["merkle_root"] = json!(staged.root);
        let text = sign(&signed, self.keys, &root.timestamp)?.to_json();
        let timestamp = Timestamp::parse(text.as_bytes(), DEEPEST_JSON)?;

        let forecast = Forecast {
            roots: &directory.chain,
            auditors: &directory.auditors,
            now,
            timestamp: &timestamp,
            snapshot: snapshot
                .zip(timestamp.snapshot())
                .map(|(it, listed)| SignedSnapshot::new(&it, listed, root)),
            leaves: staged.leaves as u64,
        };
        // What is served comes first, so that the delta starts from there.
        let archives =
            self.after.map(|served| served as &dyn Archive).into_iter().chain([directory as _]).collect();
        let past = Past { directory, archives };
        let tree_change = if checks_history {
            Vetting { past, forecast, staged: &mut staged }.run()?
        } else {
            TreeChange::New
        };
        let published = Published {
            timestamp_version: version,
            timestamp_sha256: timestamp.digest(),
            merkle_root: staged.root,
            leaves: staged.leaves,
            snapshot_version: timestamp.snapshot().map(|listed| listed.version),
            new_tree: tree_change == TreeChange::New,
        };
        if !self.dry_run {
            self.write(
                directory,
                &timestamp,
                Some(staged).filter(|_| tree_change != TreeChange::AlreadyHere),
            )?;
        }
        Ok(published)
    }

    /// The timestamp goes last, so that neither a reader nor a crash meets half a release.
    fn write(&self, directory: &Directory, timestamp: &Timestamp, tree: Option<Staged>) -> Result<()> {
        if let Some(tree) = tree {
            if !directory.root.naming.consistent {
                Ledger::record_a_start(&directory.path, tree.root)?;
            }
            tree.write_merkle_files(directory, timestamp.tree_version(), self.progress)?;
            tree.install_listing(directory, timestamp.tree_version())?;
        }
        Ledger::record(&directory.path, directory.root.version(), timestamp, &directory.auditors)?;
        for file in [FileName::old_timestamp(timestamp.version()), FileName::timestamp()] {
            local::write_atomically(
                &directory.file(&file),
                timestamp.envelope.to_json().as_bytes(),
                local::PUBLIC,
            )?;
        }
        Ok(())
    }
}
