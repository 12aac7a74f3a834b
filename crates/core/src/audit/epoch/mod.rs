//! When a key rotation resets history. The auditor, the client, `publish` and `evidence verify` all ask here.
//!
//! A root that revokes a role only makes a reset *pending*. The reset takes effect at the first timestamp that
//! *opens* the new epoch. Metadata does not name its epoch, so all that dates a document is who signed it.
//!
//! # When a key stays
//!
//! A rotation may remove some keys of a role and keep others. Metadata does not say which epoch it is from, so a
//! timestamp that only the kept keys have signed could be a replay from before the rotation. The auditor is careful
//! with it:
//!
//! - It begins the new epoch only if its version is above every passed timestamp that the new root still accepts.
//! - It begins the new epoch only as a mirror's current timestamp, and not if it is found in a catch-up or at a peer.
//!   An auditor with an empty history does take a peer's word.
//! - If the auditor first saw it in an earlier epoch, it is never a violation.
//!
//! An auditor that starts from a later root than the first reads the earlier roots, to learn which keys were kept. It
//! stops at a root that is missing, or that the later root's keys have not signed, and assumes a rotation there.
//!
//! # When a root is hidden
//!
//! The network can hide a root that revokes the snapshot keys. The honest release after it may then look like a
//! rollback, but its snapshot will not verify under the old root. So a timestamp that names a snapshot is a violation
//! only if that snapshot verifies.
//!
//! There is one exception. If this timestamp and the last passed one both have trees, new snapshot keys could not
//! explain a fall, and the tree alone is proof. That does not hold if the timestamp's key was already in use before
//! an earlier restart of history through snapshot keys.

mod format_1;
mod key_log;
mod role_history;

pub use format_1::LastPass;
use key_log::KeyLog;
use role_history::{Grant, RoleHistory};
use serde::{Deserialize, Serialize};

use super::{Authentic, SignedSnapshot, Trust};
use crate::tuf::{KeySet, Root, ShapeKind, Verified};

/// How a timestamp follows the last one that passed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EpochEntry {
    /// History holds.
    Continues,
    /// History starts again, because timestamp keys were revoked.
    OpensByTimestamp,
    /// History starts again, because snapshot keys were revoked (TUF 5.3.11).
    OpensBySnapshot,
}

/// Timestamp keys were revoked, but the timestamp could be a replay from before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Barred {
    /// Its keys signed this version before the rotation.
    pub version_to_exceed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Epoch {
    /// The root version that began it. A revocation of timestamp keys changes it at once, since that reset is
    /// certain. One of snapshot keys changes it only when the reset takes effect.
    pub name: u64,
    timestamp: RoleHistory,
    snapshot: RoleHistory,
    // Store format 1 lacks the rest. `format_1.rs` fills it in.
    #[serde(default)]
    last_root: u64,
    #[serde(default)]
    timestamp_keys: KeyLog,
    #[serde(default)]
    snapshot_keys: KeyLog,
    /// The root that revoked timestamp keys, until a timestamp passes.
    pending_timestamp_reset: Option<u64>,
    /// The root that revoked snapshot keys, until a timestamp passes.
    pending_snapshot_reset: Option<u64>,
    /// The root of the last snapshot reset that took effect.
    last_snapshot_reset: Option<u64>,
    /// Of the last timestamp that passed.
    last_shape: Option<ShapeKind>,
}

impl Epoch {
    pub fn begin(root: &Root) -> Self {
        Self {
            name: root.version(),
            timestamp: RoleHistory::new(&root.timestamp),
            snapshot: RoleHistory::new(&root.snapshot),
            last_root: root.version(),
            timestamp_keys: KeyLog::new(&root.timestamp),
            snapshot_keys: KeyLog::new(&root.snapshot),
            pending_timestamp_reset: None,
            pending_snapshot_reset: None,
            last_snapshot_reset: None,
            last_shape: None,
        }
    }

    /// The versions of the roots in `chain` that begin an epoch, if every timestamp has this shape.
    pub fn resets_in(chain: &[Verified<Root>], auditors: &KeySet, shape: ShapeKind) -> Vec<u64> {
        let Some((first, later)) = chain.split_first() else { return Vec::new() };
        let mut epoch = Self::begin(first);
        let mut resets = Vec::new();
        epoch.enter(EpochEntry::Continues, shape);
        for root in later {
            epoch.take_root(root, auditors);
            if epoch.awaits_a_reset() {
                resets.push(root.version());
                // Whichever reset is pending takes effect.
                epoch.enter(EpochEntry::OpensBySnapshot, shape);
            }
        }
        resets
    }

    /// Takes the next root. Taking the same one again changes nothing, unless `auditors` has changed.
    pub fn take_root(&mut self, root: &Root, auditors: &KeySet) {
        // A step back would make every key that was added since look revoked.
        if root.version() < self.last_root {
            return;
        }
        self.last_root = root.version();
        self.timestamp_keys.list(&root.timestamp, root.version());
        self.snapshot_keys.list(&root.snapshot, root.version());
        // A tree needs no snapshot key, so nobody recovers from anything by revoking one.
        let revokes_snapshot_keys = self.snapshot.advance(Grant::of(&root.snapshot), &KeySet::new());
        if revokes_snapshot_keys && self.last_shape != Some(ShapeKind::Tree) {
            self.pending_snapshot_reset = Some(root.version());
        }
        if self.timestamp.advance(Grant::of(&root.timestamp), auditors) {
            self.revoke_timestamp_keys(root);
        }
        // A key that has signed for the repository may be among the auditors by mistake, so it stays on record.
        let mut departed = auditors - &root.timestamp.fingerprints();
        departed.retain(|key| !self.timestamp_keys.has_passed_anything(key));
        self.timestamp.forget_auditors(&departed);
    }

    /// Also for those who cannot rule out that `root` revoked timestamp keys.
    pub fn revoke_timestamp_keys(&mut self, root: &Root) {
        self.name = root.version();
        self.pending_timestamp_reset = Some(root.version());
        self.timestamp = RoleHistory::new(&root.timestamp);
        self.snapshot = RoleHistory::new(&root.snapshot);
    }

    pub fn awaits_a_reset(&self) -> bool {
        self.pending_timestamp_reset.is_some() || self.pending_snapshot_reset.is_some()
    }

    /// Whether [`Self::entry`] depends on the snapshot.
    pub fn awaits_a_snapshot(&self) -> bool {
        self.pending_snapshot_reset.is_some()
    }

    /// Whether the last timestamp that passed belongs to an epoch that has ended.
    pub fn awaits_its_first_timestamp(&self) -> bool {
        self.pending_timestamp_reset.is_some()
    }

    /// The name that it will have if a pending reset takes effect.
    pub fn next_name(&self) -> u64 {
        self.name.max(self.pending_snapshot_reset.unwrap_or(0))
    }

    /// `snapshot` is the one that the timestamp names, as verified under the present root.
    pub fn entry(
        &self,
        timestamp: &Authentic,
        snapshot: Option<&SignedSnapshot>,
        trust: Trust,
    ) -> Result<EpochEntry, Barred> {
        if let (Some(revoked_in), Some(snapshot)) = (self.pending_snapshot_reset, snapshot) {
            let bar = self.snapshot_keys.highest_still_accepted(&trust.root.snapshot, &KeySet::new());
            if self.snapshot_keys.has_a_new_key(snapshot.signers(), revoked_in) || snapshot.version() > bar {
                return Ok(EpochEntry::OpensBySnapshot);
            }
        }
        let Some(revoked_in) = self.pending_timestamp_reset else { return Ok(EpochEntry::Continues) };
        let bar = self.timestamp_keys.highest_still_accepted(&trust.root.timestamp, trust.auditors);
        if self.timestamp_keys.has_a_new_key(timestamp.signers(), revoked_in) || timestamp.version() > bar {
            return Ok(EpochEntry::OpensByTimestamp);
        }
        Err(Barred { version_to_exceed: bar })
    }

    /// Whether signatures show that these were made after every revocation whose reset is pending.
    pub fn is_after_the_revocations(&self, timestamp: &Authentic, snapshot: Option<&SignedSnapshot>) -> bool {
        let Some(last) = self.pending_timestamp_reset.max(self.pending_snapshot_reset) else { return true };
        self.timestamp_is_since(timestamp, last)
            || snapshot.is_some_and(|it| self.snapshot_is_since(it, last))
    }

    /// Whether it has the signature of a key that no root before this version listed.
    pub fn timestamp_is_since(&self, timestamp: &Authentic, root_version: u64) -> bool {
        self.timestamp_keys.has_a_new_key(timestamp.signers(), root_version)
    }

    pub fn snapshot_is_since(&self, snapshot: &SignedSnapshot, root_version: u64) -> bool {
        self.snapshot_keys.has_a_new_key(snapshot.signers(), root_version)
    }

    /// Whether a snapshot reset could lie between this timestamp and the last that passed: one that a hidden root
    /// has made since, or one that the timestamp's keys have outlived.
    pub fn could_be_across_a_snapshot_reset(&self, timestamp: &Authentic) -> bool {
        self.last_shape != Some(ShapeKind::Tree)
            || timestamp.shape.kind() == ShapeKind::Plain
            || self.has_outlived_a_snapshot_reset(timestamp)
    }

    fn has_outlived_a_snapshot_reset(&self, timestamp: &Authentic) -> bool {
        self.last_snapshot_reset.is_some_and(|root| !self.timestamp_is_since(timestamp, root))
    }

    /// A new timestamp has passed. A pending reset takes effect with it, or lapses.
    pub fn pass_timestamp(&mut self, timestamp: &Authentic, entry: EpochEntry) {
        self.enter(entry, timestamp.shape.kind());
        self.timestamp_keys.note_pass(timestamp.signers(), timestamp.version());
    }

    pub fn pass_snapshot(&mut self, snapshot: &SignedSnapshot) {
        self.snapshot_keys.note_pass(snapshot.signers(), snapshot.version());
    }

    fn enter(&mut self, entry: EpochEntry, shape: ShapeKind) {
        // A new auditor takes the first timestamp's shape for that of those before.
        if entry == EpochEntry::OpensBySnapshot && self.last_shape.unwrap_or(shape) == ShapeKind::Plain {
            self.name = self.next_name();
            self.last_snapshot_reset = self.pending_snapshot_reset;
            self.timestamp.forget_earlier_grants();
        }
        self.pending_timestamp_reset = None;
        self.pending_snapshot_reset = None;
        self.last_shape = Some(shape);
    }
}
