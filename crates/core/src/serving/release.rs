//! A signed release, with all that a client needs to use it.

use serde::{Deserialize, Serialize};

use super::{StoredFile, TargetsToKeep, VerifiedRoles};
use crate::{
    audit::SignedSnapshot,
    digest::Digest,
    limits::DEEPEST_JSON,
    prefix::Link,
    tuf::{Envelope, Fingerprint, KeySet, Root, Signature, Timestamp},
};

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
    /// The timestamp's text, with every signature that the node has for it.
    pub timestamp: String,
    pub signed_at: jiff::Timestamp,
    /// The Merkle root of the release's leaves.
    pub tree: Option<Digest>,
    /// The link to the stored top tile, if the leaves are in a prefix tree. The node serves that tree's tiles.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tiles: Option<Link>,
    /// The epoch in which the release's leaves passed.
    #[serde(default)]
    pub epoch: u64,
    /// The digest of the snapshot, as the attestation gives it. A release from store format 1 may have this and still
    /// lack the file in `snapshot`.
    pub snapshot_sha256: Option<Digest>,
    pub snapshot: Option<StoredSnapshot>,
    /// The verified role files. None until a deep audit has covered this release's tree.
    pub roles: Option<VerifiedRoles>,
    /// The keys from the node's auditors file that have signed it too, and attested the same snapshot.
    pub vouchers: KeySet,
    /// Whether one of those auditors has proved it a violation.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_disproved: bool,
}

impl Release {
    /// A digest of the release's files and its epoch. It is equal for two releases of one epoch that differ only in
    /// their timestamps.
    pub fn contents(&self) -> Option<Digest> {
        let files = self.snapshot.as_ref().map(|snapshot| snapshot.file.sha256).or(self.tree)?;
        Some(Digest::of([&files.0[..], &self.epoch.to_be_bytes()].concat()))
    }

    pub fn targets_to_keep(&self) -> Option<&TargetsToKeep> {
        self.roles.as_ref()?.targets_to_keep.as_ref()
    }

    /// The keys of root's timestamp role whose signatures it has.
    pub fn signers(&self, root: &Root) -> KeySet {
        let Ok(envelope) = Envelope::parse(self.timestamp.as_bytes(), DEEPEST_JSON) else {
            return KeySet::new();
        };
        root.timestamp.valid_signatures(&envelope).map(|(_, key)| key).collect()
    }

    pub fn meets_the_threshold(&self, root: &Root) -> bool {
        self.signers(root).len() as u64 >= root.timestamp.threshold
    }

    /// Whether the release is a plain one whose snapshot `root` refuses. A release with a tree never counts: its
    /// clients need no snapshot, and new snapshot keys let no version start again.
    pub(super) fn has_a_revoked_snapshot(&self, root: &Root) -> bool {
        self.snapshot.as_ref().is_some_and(|snapshot| !snapshot.signed.fits_the_keys_of(root))
            && Timestamp::parse(self.timestamp.as_bytes(), DEEPEST_JSON).is_ok_and(|it| it.is_plain())
    }

    /// Rebuilds the timestamp's text from the signatures on `shown`, the kept ones that are still valid, and `own`. A
    /// new root may have changed the keyids, or the repository may have added signatures.
    pub(super) fn take_the_signatures_of(&mut self, shown: &Timestamp, own: Signature, root: &Root) {
        let mut envelope = shown.envelope.clone();
        if let Ok(kept) = Envelope::parse(self.timestamp.as_bytes(), DEEPEST_JSON) {
            envelope.merge_signatures(
                root.timestamp.valid_signatures(&kept).map(|(signature, _)| signature.clone()),
            );
        }
        envelope.merge_signatures([own]);
        self.timestamp = envelope.to_json();
    }

    /// Adds those of the signatures whose keys root lists in the timestamp role, under the keyids that root gives them.
    pub(super) fn add_signatures(&mut self, signatures: Vec<(Fingerprint, String)>, root: &Root) {
        let Ok(mut envelope) = Envelope::parse(self.timestamp.as_bytes(), DEEPEST_JSON) else { return };
        let label = |(key, sig)| Some(Signature { keyid: root.timestamp.keyid_of(key)?.into(), sig });
        envelope.merge_signatures(signatures.into_iter().filter_map(label));
        self.timestamp = envelope.to_json();
    }
}
