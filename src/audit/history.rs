//! What the auditor remembers, apart from the leaves, and where a timestamp stands against it.

use serde::{Deserialize, Serialize};

use super::{Epoch, Findings, Violation};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Unverifiable},
    tuf::{Header, KeySet, MetaFile, Root, Timestamp},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct History {
    pub root_version: u64,
    pub epoch: Epoch,
    /// None until a timestamp passes in this epoch.
    pub passed: Option<Passed>,
    /// In any epoch.
    last_passed: Option<LastPassed>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct LastPassed {
    digest: Digest,
    epoch: u64,
    version: u64,
    /// It had no Merkle root.
    plain: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Passed {
    pub digest: Digest,
    pub version: u64,
    pub merkle_root: Option<Digest>,
    pub leaves: u64,
    pub snapshot: Option<PassedSnapshot>,
    pub snapshot_floor: Option<SnapshotFloor>,
    pub history_from: u64,
    pub skipped: u64,
    pub warnings: Findings,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PassedSnapshot {
    pub listed: MetaFile,
    pub digest: Digest,
    pub expires: jiff::Timestamp,
    /// The identity of the snapshot role that it was verified against.
    pub signers: Digest,
}

/// The last snapshot version named. It outlives timestamps that name none, or dropping the snapshot
/// for one release would launder a rollback.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SnapshotFloor {
    pub version: u64,
    pub named_by: Digest,
}

/// An authentic timestamp that the auditor has seen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub epoch: u64,
    pub timestamp: String,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pending,
    Passed,
    Refused(Findings),
}

#[derive(Debug)]
pub enum Standing {
    Unjudged,
    LastPassed,
    Refused(Findings),
    Stale(Unverifiable),
}

impl History {
    pub fn new(root: &Root) -> Self {
        Self { root_version: root.version(), epoch: Epoch::begin(root), passed: None, last_passed: None }
    }

    /// Whether the last timestamp that passed had no Merkle root.
    pub fn is_plain(&self) -> bool {
        self.last_passed.is_some_and(|last| last.plain)
    }

    pub fn has_ever_passed(&self) -> bool {
        self.last_passed.is_some()
    }

    /// Says whether the root reset the history.
    pub fn take_root(&mut self, next: &Root, auditors: &KeySet) -> bool {
        self.root_version = next.version();
        let resets = self.epoch.advance(next, auditors, self.is_plain());
        if resets {
            self.passed = None;
        }
        resets
    }

    pub fn standing(&self, timestamp: &Timestamp, sighting: &Sighting) -> Standing {
        let (version, digest) = (timestamp.version(), timestamp.digest());
        let stale =
            |why: String| Standing::Stale(Cause::Stale.because(format!("timestamp version {version} {why}")));
        // A key can stay authorised across a reset, so anyone can replay what it signed before. Only a
        // timestamp that may still be the repository's newest can open the new epoch.
        let may_be_the_newest = self.last_passed.is_none_or(|last| {
            last.digest == digest || (sighting.epoch, version) > (last.epoch, last.version)
        });
        let may_carry_over = self.passed.is_none() && may_be_the_newest;
        // Nor may a replay of a refused timestamp raise the alarm again once a later one has passed.
        let superseded =
            self.last_passed.is_some_and(|last| (sighting.epoch, version) < (last.epoch, last.version));
        match (&sighting.outcome, &self.passed) {
            (Outcome::Refused(_), _) if superseded => {
                stale("was refused, and a later one has passed since".into())
            }
            (Outcome::Refused(findings), _) => Standing::Refused(findings.clone()),
            _ if sighting.epoch != self.epoch.name && !may_carry_over => {
                stale(format!("is from before the key rotation in root version {}", self.epoch.name))
            }
            (_, Some(passed)) if passed.digest == digest => Standing::LastPassed,
            (_, Some(passed)) if version <= passed.version => stale(format!(
                "is behind version {}, which has passed; a cache or mirror may be lagging",
                passed.version
            )),
            _ => Standing::Unjudged,
        }
    }

    pub fn snapshot_rollback(&self, timestamp: &Timestamp) -> Option<Violation> {
        let (previous, found) =
            (self.passed.as_ref()?.snapshot_floor?.version, timestamp.snapshot.as_ref()?.version);
        (found < previous).then_some(Violation::SnapshotRollback { previous, found })
    }

    /// The last passed state, if `timestamp` names exactly that.
    pub fn unchanged_in(&self, timestamp: &Timestamp, root: &Root) -> Option<&Passed> {
        self.passed.as_ref().filter(|passed| {
            let snapshot = passed.snapshot.as_ref();
            passed.merkle_root == timestamp.merkle_root
                && snapshot.map(|snapshot| &snapshot.listed) == timestamp.snapshot.as_ref()
                && snapshot.is_none_or(|snapshot| snapshot.signers == root.snapshot.identity())
        })
    }

    /// How many versions before `version` were never audited, given that `refused` of them were refused.
    pub fn gap_before(&self, version: u64, refused: u64) -> u64 {
        self.passed
            .as_ref()
            .map_or(0, |passed| version.saturating_sub(passed.version).saturating_sub(1 + refused))
    }

    pub fn pass(
        &mut self,
        timestamp: &Timestamp,
        leaves: u64,
        snapshot: Option<PassedSnapshot>,
        gap: u64,
        warnings: Findings,
    ) {
        let (digest, version, before) = (timestamp.digest(), timestamp.version(), self.passed.take());
        let floor = timestamp
            .snapshot
            .as_ref()
            .map(|snapshot| SnapshotFloor { version: snapshot.version, named_by: digest });
        self.last_passed = Some(LastPassed {
            digest,
            epoch: self.epoch.name,
            version,
            plain: timestamp.merkle_root.is_none(),
        });
        self.passed = Some(Passed {
            digest,
            version,
            merkle_root: timestamp.merkle_root,
            leaves,
            snapshot,
            snapshot_floor: floor.or(before.as_ref().and_then(|before| before.snapshot_floor)),
            history_from: before.as_ref().map_or(version, |before| before.history_from),
            skipped: before.map_or(0, |before| before.skipped).saturating_add(gap),
            warnings,
        });
    }
}

impl Passed {
    /// Expired metadata moves history forward, but is not signed.
    pub fn check_expiry(&self, root: &Root, timestamp: &Timestamp, now: jiff::Timestamp) -> Checked<()> {
        root.header.check_expiry("root", now)?;
        timestamp.header.check_expiry("timestamp", now)?;
        self.snapshot.as_ref().map_or(Ok(()), |snapshot| {
            Header { version: snapshot.listed.version, expires: snapshot.expires }
                .check_expiry("snapshot", now)
        })
    }
}
