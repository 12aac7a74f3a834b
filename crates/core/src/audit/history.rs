//! What the auditor remembers, apart from the leaves, and about each timestamp that it has seen.

use serde::{Deserialize, Serialize};

use super::{Authentic, Epoch, EpochEntry, Findings, Floor, SignedSnapshot};
use crate::{
    digest::Digest,
    fault::Checked,
    tuf::{MerkleRoot, Root, Timestamp},
};

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct History {
    pub root_version: u64,
    pub epoch: Epoch,
    /// The last timestamp that passed, even if its epoch has ended. Store format 1 dropped it when the epoch ended.
    pub passed: Option<Passed>,
    pub last_passed: Option<LastPassed>,
    /// How many timestamps have passed since the history has had store format 2.
    #[serde(default)]
    passes: u64,
    /// True if the history was seeded with a later root than the first, until the earlier roots have been read.
    #[serde(default)]
    pub(super) began_late: bool,
    /// The epoch's first release came from a peer, and those of other peers may still be to audit.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) awaits_other_peers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct LastPassed {
    pub digest: Digest,
    pub epoch: u64,
    pub version: u64,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Passed {
    pub digest: Digest,
    pub version: u64,
    pub merkle_root: Option<MerkleRoot>,
    pub leaves: u64,
    pub snapshot: Option<SignedSnapshot>,
    pub snapshot_floor: Option<SnapshotFloor>,
    pub history_from: u64,
    pub skipped: u64,
    pub warnings: Findings,
}

/// What the audit of a clean timestamp has found.
pub(super) struct AuditedContents {
    pub snapshot: Option<SignedSnapshot>,
    pub leaves: u64,
    /// The number of versions since the last passed one that were never audited.
    pub newly_skipped: u64,
    pub warnings: Findings,
}

/// The last snapshot version that a passed timestamp named. It is kept through timestamps that name no snapshot.
/// Otherwise a repository could hide a rollback by leaving the snapshot out of one release.
#[derive(Clone, Copy, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct SnapshotFloor {
    pub version: u64,
    pub named_by: Digest,
}

/// An authentic timestamp that the auditor has seen.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Sighting {
    /// The epoch in which the timestamp was first seen or judged. If a reset was pending then, this is the epoch to
    /// come.
    pub epoch: u64,
    pub timestamp: String,
    pub outcome: Judgement,
    /// The value of `History::passes` when the timestamp got its `outcome`.
    #[serde(default)]
    passes_before: u64,
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Judgement {
    Pending,
    Passed,
    Refused(Findings),
}

impl History {
    pub fn new(root: &Root) -> Self {
        Self {
            root_version: root.version(),
            epoch: Epoch::begin(root),
            passed: None,
            last_passed: None,
            passes: 0,
            began_late: root.version() > 1,
            awaits_other_peers: false,
        }
    }

    /// The last passed release, below which no version may fall. None until a timestamp passes in this epoch.
    pub fn floor(&self) -> Option<&Passed> {
        if self.epoch.awaits_its_first_timestamp() { None } else { self.passed.as_ref() }
    }

    /// Whether each peer's release must be audited before any other.
    pub fn is_starting(&self) -> bool {
        self.floor().is_none() || self.awaits_other_peers
    }

    /// A quick check on whether `timestamp` could come next. It is false only if the judge would find the timestamp
    /// stale whatever else it learnt.
    pub fn could_be_followed_by(&self, timestamp: &Timestamp) -> bool {
        self.epoch.awaits_a_reset()
            || self.floor().is_none_or(|floor| floor.as_a_floor().is_exceeded_by(timestamp))
    }

    pub fn is_last_passed(&self, timestamp: &Timestamp) -> bool {
        self.last_passed.is_some_and(|last| last.digest == timestamp.digest())
    }

    /// Whether another timestamp has passed since this sighting got its outcome, or the last passed one has a later
    /// epoch or version.
    pub(super) fn has_moved_on_from(&self, sighting: &Sighting, version: u64) -> bool {
        self.passes > sighting.passes_before
            || self.last_passed.is_some_and(|last| (last.epoch, last.version) > (sighting.epoch, version))
    }

    pub(super) fn sighting_of(&self, timestamp: &Timestamp, outcome: Judgement) -> Sighting {
        Sighting {
            epoch: self.epoch.next_name(),
            timestamp: timestamp.envelope.to_json(),
            outcome,
            passes_before: self.passes,
        }
    }

    /// The last passed release, if `timestamp` names the same snapshot and the same tree, and `root` asks for the same
    /// snapshot keys.
    pub(super) fn unchanged_in(&self, timestamp: &Timestamp, root: &Root) -> Option<&Passed> {
        let passed = self.passed.as_ref()?;
        let same_snapshot = match &passed.snapshot {
            Some(snapshot) => snapshot.still_fits(timestamp, root),
            None => timestamp.snapshot().is_none(),
        };
        (same_snapshot && passed.merkle_root == timestamp.merkle_root()).then_some(passed)
    }

    pub(super) fn pass(
        &mut self,
        timestamp: &Authentic,
        entry: EpochEntry,
        contents: AuditedContents,
    ) -> Passed {
        let AuditedContents { snapshot, leaves, newly_skipped, warnings } = contents;
        let digest = timestamp.digest();
        let version = timestamp.version();
        let before = if entry == EpochEntry::Continues { self.passed.take() } else { None };
        if !self.is_last_passed(timestamp) {
            self.passes += 1;
        }
        self.epoch.pass_timestamp(timestamp, entry);
        if let Some(snapshot) = &snapshot {
            self.epoch.pass_snapshot(snapshot);
        }
        let floor = timestamp
            .snapshot()
            .map(|snapshot| SnapshotFloor { version: snapshot.version, named_by: digest });
        self.last_passed = Some(LastPassed { digest, epoch: self.epoch.name, version });
        let passed = Passed {
            digest,
            version,
            merkle_root: timestamp.merkle_root(),
            leaves,
            snapshot,
            snapshot_floor: floor.or(before.as_ref().and_then(|before| before.snapshot_floor)),
            history_from: before.as_ref().map_or(version, |before| before.history_from),
            skipped: before.map_or(0, |before| before.skipped).saturating_add(newly_skipped),
            warnings,
        };
        self.passed = Some(passed.clone());
        passed
    }
}

impl Passed {
    pub(super) fn as_a_floor(&self) -> Floor {
        Floor { timestamp: self.version, snapshot: self.snapshot_floor.map(|floor| floor.version) }
    }

    pub(super) fn check_expiry(
        &self,
        root: &Root,
        timestamp: &Timestamp,
        now: jiff::Timestamp,
    ) -> Checked<()> {
        root.header.check_expiry("root", now)?;
        timestamp.header.check_expiry("timestamp", now)?;
        self.snapshot.as_ref().map_or(Ok(()), |snapshot| snapshot.check_expiry(now))
    }
}
