//! The releases that clients and auditors may have seen, and their leaves.

use std::cmp::Reverse;

use anyhow::{Result, anyhow};
use tuf_auditor_core::{
    audit::{Precedent, SignedSnapshot},
    digest::Digest,
    limits::Limits,
    tuf::{FileName, Naming, Shape, Snapshot, Timestamp},
};

use super::{Directory, archive::Archive, leaves::GivenLeaves};

/// How many timestamps of an archive are searched for the last tree. The repository's own tool may have written several
/// plain ones since.
const MOST_RECENT_RELEASES: usize = 8;

pub(super) enum EarlierLeaves {
    /// Leaves from a listing or a snapshot, with their Merkle root if they are those of a sorted tree.
    Listed(GivenLeaves, Option<Digest>),
    Tiles(Digest),
}

pub(super) struct Earlier {
    pub precedent: Precedent,
    /// How files are named under the root that the release was published under.
    pub naming: Naming,
    /// The snapshot of a plain release, if it could be read.
    snapshot: Option<Snapshot>,
}

impl Earlier {
    pub fn timestamp(&self) -> &Timestamp {
        &self.precedent.timestamp
    }
}

/// The earlier releases. A file may come from any of the archives, since every file is checked against its timestamp.
pub(super) struct Past<'a> {
    pub directory: &'a Directory,
    pub archives: Vec<&'a dyn Archive>,
}

impl Past<'_> {
    /// The archive's releases from the newest back to the last one with a tree. Older ones are not needed, since that
    /// tree was checked against them when it was published.
    pub fn recent(&self, archive: &dyn Archive) -> Result<Vec<Earlier>> {
        let mut recent = Vec::new();
        for timestamp in archive.timestamps()?.take(MOST_RECENT_RELEASES) {
            recent.extend(self.release_of(timestamp?, archive)?);
            if recent.last().is_some_and(|last| !last.timestamp().is_plain()) {
                return Ok(recent);
            }
        }
        // Only the directory is searched further. A server may have years of plain timestamps, and each costs a
        // request.
        if archive.is_local() {
            recent.extend(self.last(archive, |timestamp| !timestamp.is_plain())?);
        }
        Ok(recent)
    }

    /// The newest timestamp that has a tree.
    pub fn last_tree(&self) -> Result<Option<Timestamp>> {
        let mut trees = Vec::new();
        for archive in &self.archives {
            let most = if archive.is_local() { usize::MAX } else { MOST_RECENT_RELEASES };
            let is_wanted =
                |timestamp: &Result<Timestamp>| !timestamp.as_ref().is_ok_and(Timestamp::is_plain);
            trees.extend(archive.timestamps()?.take(most).find(is_wanted).transpose()?);
        }
        Ok(trees.into_iter().max_by_key(|it| (!self.directory.is_from_an_earlier_epoch(it), it.version())))
    }

    pub fn last(
        &self,
        archive: &dyn Archive,
        is_wanted: impl Fn(&Timestamp) -> bool,
    ) -> Result<Option<Earlier>> {
        for timestamp in archive.timestamps()? {
            let timestamp = timestamp?;
            if is_wanted(&timestamp)
                && let Some(release) = self.release_of(timestamp, archive)?
            {
                return Ok(Some(release));
            }
        }
        Ok(None)
    }

    /// The release of this timestamp, with the root that it was published under. None if no root accepts it, so that no
    /// auditor could have passed it.
    pub fn release_of(&self, timestamp: Timestamp, archive: &dyn Archive) -> Result<Option<Earlier>> {
        let Directory { chain, auditors, ledger, .. } = self.directory;
        let snapshot = match timestamp.shape {
            Shape::Plain { .. } => self.snapshot_named_by(&timestamp)?,
            Shape::SortedTree { .. } | Shape::PrefixTree { .. } => None,
        };
        let mut releases = Vec::new();
        for root in chain.iter().filter(|root| root.version() <= archive.root_version()) {
            let Ok(timestamp) = root.verify_timestamp(timestamp.clone(), auditors) else { continue };
            let signed = match snapshot.clone().zip(timestamp.snapshot()) {
                Some((snapshot, listed)) => match root.verify_snapshot(snapshot) {
                    Ok(verified) => Some(SignedSnapshot::new(&verified, listed, root)),
                    Err(_) => continue,
                },
                None => None,
            };
            let precedent = Precedent { root_version: root.version(), timestamp, snapshot: signed };
            releases.push(Earlier { precedent, naming: root.naming, snapshot: snapshot.clone() });
        }
        // Prefer the root that the ledger records for the timestamp. Otherwise take the newest root that accepts it,
        // which leaves the fewest resets between then and now, and so excuses the fewest falls.
        Ok(releases.into_iter().min_by_key(|Earlier { precedent, .. }| {
            let is_on_record = ledger.has_published(precedent.root_version, &precedent.timestamp);
            Reverse((is_on_record, precedent.root_version))
        }))
    }

    /// Both ways to name files, the present one first. A root may have turned consistent snapshots on or off since a
    /// release.
    fn namings(&self) -> [Naming; 2] {
        let Naming { consistent } = self.directory.root.naming;
        [Naming { consistent }, Naming { consistent: !consistent }]
    }

    fn snapshot_named_by(&self, timestamp: &Timestamp) -> Result<Option<Snapshot>> {
        let Some(listed) = timestamp.snapshot() else { return Ok(None) };
        for archive in &self.archives {
            for naming in self.namings() {
                if let Some(bytes) = archive.snapshot(&naming.role(listed.version, "snapshot"))?
                    && let Ok(snapshot) = Snapshot::parse_listed(&bytes, listed, Limits::DEFAULT.json_depth)
                {
                    return Ok(Some(snapshot));
                }
            }
        }
        Ok(None)
    }

    /// Finds the leaves of an earlier release. None if no archive has them. A prefix tree is not read here, so a
    /// missing tile shows only when it is needed.
    pub fn leaves_of(&self, release: &Earlier) -> Result<Option<EarlierLeaves>> {
        let timestamp = release.timestamp();
        let root = match timestamp.shape {
            Shape::Plain { .. } => {
                return Ok(release
                    .snapshot
                    .clone()
                    .map(|it| EarlierLeaves::Listed(GivenLeaves::Snapshot(it), None)));
            }
            Shape::PrefixTree { root, .. } => return Ok(Some(EarlierLeaves::Tiles(root))),
            Shape::SortedTree { root, .. } => root,
        };
        for archive in &self.archives {
            for naming in self.namings() {
                // An interrupted release may have replaced the listing. Its listing will do instead, since that release
                // was checked, and so no version fell in it.
                if let Some(listing) = archive.listing(&naming.listing(timestamp.tree_version()))?
                    && let Some(found) = listing.root()?
                    && (found == root || self.directory.ledger.unfinished.contains(&found))
                {
                    return Ok(Some(EarlierLeaves::Listed(listing, Some(found))));
                }
            }
        }
        match self.snapshot_named_by(timestamp)?.map(GivenLeaves::Snapshot) {
            Some(leaves) if leaves.root()? == Some(root) => {
                Ok(Some(EarlierLeaves::Listed(leaves, Some(root))))
            }
            _ => Ok(None),
        }
    }

    pub fn missing_leaves(&self, release: &Earlier) -> anyhow::Error {
        let timestamp = release.timestamp();
        let file = match timestamp.shape {
            Shape::SortedTree { .. } => release.naming.listing(timestamp.tree_version()),
            Shape::PrefixTree { root, .. } => FileName::tile(root),
            Shape::Plain { .. } => release.naming.role(timestamp.tree_version(), "snapshot"),
        };
        anyhow!(
            "a rollback cannot be ruled out: {} is missing, or is not the one of timestamp {}; put it back, or give a \
             copy that has it with --after",
            self.directory.storage.address(&file),
            timestamp.version()
        )
    }
}
