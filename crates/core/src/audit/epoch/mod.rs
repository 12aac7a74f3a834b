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
    /// The timestamp is in the same epoch, so nothing in it may fall below the history.
    Continues,
    /// History starts again, because timestamp keys were revoked.
    OpensByTimestamp,
    /// History starts again, because snapshot keys were revoked (TUF 5.3.11).
    OpensBySnapshot,
}

/// Timestamp keys were revoked, but the timestamp could be a replay from before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Barred {
    /// The highest version that the keys which stayed may have passed before the rotation. A timestamp needs a higher
    /// one to open the epoch.
    pub version_to_exceed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Epoch {
    /// The version of the root that began the epoch. A revocation of timestamp keys changes the name at once, since
    /// that reset is certain. A revocation of snapshot keys changes it only when the reset takes effect.
    pub name: u64,
    timestamp: RoleHistory,
    snapshot: RoleHistory,
    // Store format 1 lacks the fields from here on. `format_1.rs` fills them in.
    #[serde(default)]
    last_root: u64,
    #[serde(default)]
    timestamp_keys: KeyLog,
    #[serde(default)]
    snapshot_keys: KeyLog,
    /// The version of a root that revoked timestamp keys. It is cleared when the next timestamp passes.
    pending_timestamp_reset: Option<u64>,
    /// The version of a root that revoked snapshot keys. It is cleared when the next timestamp passes.
    pending_snapshot_reset: Option<u64>,
    /// The root of the last snapshot reset that took effect.
    last_snapshot_reset: Option<u64>,
    /// Whether the last timestamp that passed was plain or had a tree.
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
        // An older root is ignored, since it would make every key that was added after it look revoked.
        if root.version() < self.last_root {
            return;
        }
        self.last_root = root.version();
        self.timestamp_keys.list(&root.timestamp, root.version());
        self.snapshot_keys.list(&root.snapshot, root.version());
        // A tree needs no snapshot key, so revoking one cannot be a recovery from a theft. After a timestamp with a
        // tree, such a revocation therefore makes no reset pending.
        let revokes_snapshot_keys = self.snapshot.advance(Grant::of(&root.snapshot), &KeySet::new());
        if revokes_snapshot_keys && self.last_shape != Some(ShapeKind::Tree) {
            self.pending_snapshot_reset = Some(root.version());
        }
        if self.timestamp.advance(Grant::of(&root.timestamp), auditors) {
            self.revoke_timestamp_keys(root);
        }
        // Auditors that have left the timestamp role are forgotten. But a key that has signed for the repository may be
        // named as an auditor's by mistake, so such a key stays on record.
        let mut departed = auditors - &root.timestamp.fingerprints();
        departed.retain(|key| !self.timestamp_keys.has_passed_anything(key));
        self.timestamp.forget_auditors(&departed);
    }

    /// Begins a new epoch at `root`, as a revocation of timestamp keys does. It is also called where such a revocation
    /// cannot be ruled out, as when earlier roots are missing.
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

    /// The name that the epoch will have if a pending reset takes effect.
    pub fn next_name(&self) -> u64 {
        self.name.max(self.pending_snapshot_reset.unwrap_or(0))
    }

    /// Decides whether `timestamp` continues this epoch or opens a new one. `snapshot` is the one that the timestamp
    /// names, as verified under the present root.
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

    /// Whether a signature by a new key, on the timestamp or on its snapshot, shows that the release was made after
    /// every revocation whose reset is pending.
    pub fn is_after_the_revocations(&self, timestamp: &Authentic, snapshot: Option<&SignedSnapshot>) -> bool {
        let Some(last) = self.pending_timestamp_reset.max(self.pending_snapshot_reset) else { return true };
        self.timestamp_is_since(timestamp, last)
            || snapshot.is_some_and(|it| self.snapshot_is_since(it, last))
    }

    /// Whether the timestamp has the signature of a key that no root before `root_version` listed.
    pub fn timestamp_is_since(&self, timestamp: &Authentic, root_version: u64) -> bool {
        self.timestamp_keys.has_a_new_key(timestamp.signers(), root_version)
    }

    pub fn snapshot_is_since(&self, snapshot: &SignedSnapshot, root_version: u64) -> bool {
        self.snapshot_keys.has_a_new_key(snapshot.signers(), root_version)
    }

    /// Whether a reset through snapshot keys could lie between this timestamp and the last that passed. Unless both
    /// have trees, a hidden root could have made such a reset. If the timestamp's keys are older than the last such
    /// reset, the timestamp could also be a replay from before it.
    pub fn could_be_across_a_snapshot_reset(&self, timestamp: &Authentic) -> bool {
        self.last_shape != Some(ShapeKind::Tree)
            || timestamp.shape.kind() == ShapeKind::Plain
            || self.has_outlived_a_snapshot_reset(timestamp)
    }

    fn has_outlived_a_snapshot_reset(&self, timestamp: &Authentic) -> bool {
        self.last_snapshot_reset.is_some_and(|root| !self.timestamp_is_since(timestamp, root))
    }

    /// Records that a new timestamp has passed. A pending reset takes effect if the timestamp opens an epoch, and is
    /// dropped otherwise.
    pub fn pass_timestamp(&mut self, timestamp: &Authentic, entry: EpochEntry) {
        self.enter(entry, timestamp.shape.kind());
        self.timestamp_keys.note_pass(timestamp.signers(), timestamp.version());
    }

    pub fn pass_snapshot(&mut self, snapshot: &SignedSnapshot) {
        self.snapshot_keys.note_pass(snapshot.signers(), snapshot.version());
    }

    fn enter(&mut self, entry: EpochEntry, shape: ShapeKind) {
        // A reset through snapshot keys applies only after a plain timestamp. A new auditor knows no earlier timestamp,
        // so it assumes that those had the same shape as this one.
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
