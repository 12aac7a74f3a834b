//! What is kept of a snapshot whose signatures hold.

use serde::{Deserialize, Serialize};

use crate::{
    digest::Digest,
    fault::Checked,
    tuf::{Header, KeySet, MetaFile, Root, Snapshot, Timestamp, Verified},
};

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct SignedSnapshot {
    /// The timestamp's entry for this snapshot.
    listed: MetaFile,
    digest: Digest,
    expires: jiff::Timestamp,
    /// The identity of the snapshot role that it was verified against.
    #[serde(rename = "signers")]
    role: Digest,
    #[serde(default, rename = "keys")]
    signers: KeySet,
}

impl SignedSnapshot {
    pub fn new(snapshot: &Verified<Snapshot>, listed: &MetaFile, root: &Root) -> Self {
        Self {
            listed: listed.clone(),
            digest: snapshot.envelope.digest(),
            expires: snapshot.header.expires,
            role: root.snapshot.identity(),
            signers: snapshot.signers().clone(),
        }
    }

    pub fn version(&self) -> u64 {
        self.listed.version
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn signers(&self) -> &KeySet {
        &self.signers
    }

    pub fn expires(&self) -> jiff::Timestamp {
        self.expires
    }

    /// Whether `timestamp` has the same entry for the snapshot as before, and `root` asks for the same signatures. The
    /// snapshot then need not be verified again.
    pub fn still_fits(&self, timestamp: &Timestamp, root: &Root) -> bool {
        timestamp.snapshot() == Some(&self.listed) && self.role == root.snapshot.identity()
    }

    /// Whether this root accepts the keys that signed it.
    pub fn fits_the_keys_of(&self, root: &Root) -> bool {
        let listed = self.signers.intersection(&root.snapshot.fingerprints()).count() as u64;
        self.role == root.snapshot.identity() || listed >= root.snapshot.threshold
    }

    pub fn check_expiry(&self, now: jiff::Timestamp) -> Checked<()> {
        Header { version: self.version(), expires: self.expires }.check_expiry("snapshot", now)
    }
}
