//! The signed releases that clients get from the node, or are waiting to.

use serde::{Deserialize, Serialize};

use super::{StoredFile, VerifiedRoles};
use crate::{audit::SignedSnapshot, digest::Digest, tuf::KeySet};

const MOST_CANDIDATES: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredSnapshot {
    pub signed: SignedSnapshot,
    pub file: StoredFile,
}

/// A timestamp that this auditor has signed, and the files that were audited with it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Release {
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    /// With every signature that the node has for it.
    pub timestamp: String,
    pub signed_at: jiff::Timestamp,
    /// The root of its leaves.
    pub tree: Option<Digest>,
    /// In which those passed.
    #[serde(default)]
    pub epoch: u64,
    /// As attested. Store format 1 may lack the file itself.
    pub snapshot_sha256: Option<Digest>,
    pub snapshot: Option<StoredSnapshot>,
    /// None without a deep audit of this tree.
    pub roles: Option<VerifiedRoles>,
    /// The keys from the node's auditors file that have signed it too, and attested the same snapshot.
    pub vouchers: KeySet,
}

impl Release {
    /// The same for two releases that differ only in their timestamps.
    pub fn contents(&self) -> Option<Digest> {
        self.snapshot.as_ref().map(|snapshot| snapshot.file.sha256).or(self.tree)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Releases {
    /// Oldest first. The last is the end of the log, unless its signature was withdrawn.
    candidates: Vec<Release>,
    /// The timestamp of the candidate that clients get.
    served: Option<Digest>,
    /// What they got before, for those that are halfway through an update.
    before: Option<Release>,
    /// The chain of roots that clients get ends here.
    pub root_version: u64,
    /// Whether that root has consistent snapshots.
    pub consistent: bool,
    /// Since when clients have been unable to get some signed release.
    pub behind_since: Option<jiff::Timestamp>,
    /// Whether any timestamp ever passed that names its snapshot by version alone.
    pub has_named_loosely: bool,
}

impl Releases {
    pub fn candidates(&self) -> &[Release] {
        &self.candidates
    }

    pub fn newest(&self) -> Option<&Release> {
        self.candidates.last()
    }

    pub fn served(&self) -> Option<&Release> {
        self.candidates.iter().find(|release| Some(release.timestamp_sha256) == self.served)
    }

    pub fn before(&self) -> Option<&Release> {
        self.before.as_ref()
    }

    pub fn candidate_mut(&mut self, timestamp: Digest) -> Option<&mut Release> {
        self.candidates.iter_mut().find(|release| release.timestamp_sha256 == timestamp)
    }

    pub fn all(&self) -> impl Iterator<Item = &Release> {
        self.candidates.iter().chain(&self.before)
    }

    /// A timestamp that is signed again replaces its earlier release.
    pub fn add(&mut self, release: Release) {
        self.candidates.retain(|other| other.timestamp_sha256 != release.timestamp_sha256);
        self.candidates.push(release);
        if self.candidates.len() > MOST_CANDIDATES {
            // The oldest that waits stays, or an auditor that lags by more than this would never match any.
            let is_waiting = |&place: &usize| Some(self.candidates[place].timestamp_sha256) != self.served;
            if let Some(second_oldest) = (0..self.candidates.len()).filter(is_waiting).nth(1) {
                self.candidates.remove(second_oldest);
            }
        }
    }

    pub fn withdraw(&mut self, timestamp: Digest) {
        self.candidates.retain(|release| release.timestamp_sha256 != timestamp);
    }

    pub fn serve(&mut self, timestamp: Option<Digest>) {
        let outgoing = self.served().cloned();
        self.served = timestamp;
        if outgoing.is_some()
            && outgoing.as_ref().map(Release::contents) != self.served().map(Release::contents)
        {
            self.before = outgoing;
        }
    }

    /// Once clients can use the served release, none that is older may follow it.
    pub fn drop_those_before_the_served(&mut self) {
        let place = self.candidates.iter().position(|release| Some(release.timestamp_sha256) == self.served);
        self.candidates.drain(..place.unwrap_or(0));
    }

    /// Gives the newest release another copy of its snapshot.
    pub fn attach_snapshot(&mut self, snapshot: &StoredSnapshot) {
        if let Some(newest) = self.candidates.last_mut()
            && newest.snapshot_sha256 == Some(snapshot.signed.digest())
        {
            newest.snapshot = Some(snapshot.clone());
        }
    }

    /// A release keeps the files that it has, if a new root only makes its top-level role fail.
    pub fn attach_roles(&mut self, roles: &VerifiedRoles) {
        for release in
            self.candidates.iter_mut().filter(|it| (it.tree, it.epoch) == (roles.tree, roles.epoch))
        {
            if roles.top_level.is_some() || release.roles.as_ref().is_none_or(|it| it.top_level.is_none()) {
                release.roles = Some(roles.clone());
            }
        }
    }
}
