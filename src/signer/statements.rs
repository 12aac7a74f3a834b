//! All that the auditor's key ever signs.

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Signable, SignedSnapshot, Statement},
    tuf::{Envelope, Root},
};

use super::Signer;
use crate::store::{Head, Latest, PendingSignature};

/// Where and when an entry joins the log.
pub struct LogEntry<'a> {
    pub repository: &'a str,
    pub after: &'a Head,
    pub known_since: jiff::Timestamp,
    pub issued_at: jiff::Timestamp,
}

impl Signer {
    /// Signs a timestamp that the judge has cleared, and its attestation.
    pub fn countersign(
        &self,
        signable: &Signable,
        entry: &LogEntry,
        root: &Root,
    ) -> Result<PendingSignature> {
        let cleared = signable.cleared();
        let head = entry.after;
        head.check_that_it_is_no_old_copy()?;
        let passed = cleared.passed();
        let attestation = Attestation {
            repository: entry.repository.to_owned(),
            sequence: head.sequence() + 1,
            previous: head.latest.as_ref().map(|latest| latest.attestation_sha256),
            previous_key: head.previous_key(),
            epoch: cleared.epoch(),
            root_version: Some(root.version()),
            timestamp_version: passed.version,
            timestamp_sha256: passed.digest,
            merkle_root: passed.merkle_root,
            snapshot_sha256: passed.snapshot.as_ref().map(SignedSnapshot::digest),
            leaves: passed.leaves,
            history_from: passed.history_from,
            skipped: passed.skipped,
            known_since: Some(entry.known_since),
            issued_at: entry.issued_at,
        };
        let signed_attestation = self.sign_statement(&attestation, root)?;
        let mut timestamp = cleared.timestamp().envelope.clone();
        let countersignature = self.sign(&timestamp, root)?;
        timestamp.merge_signatures([countersignature.clone()]);
        let latest = Latest {
            sequence: attestation.sequence,
            attestation_sha256: signed_attestation.digest(),
            issued_at: attestation.issued_at,
            epoch: attestation.epoch,
            key: self.public_hex(),
            timestamp_version: attestation.timestamp_version,
            timestamp_sha256: attestation.timestamp_sha256,
            countersignature,
            timestamp: timestamp.to_json(),
        };
        Ok(PendingSignature::new(latest, signed_attestation.to_json()))
    }

    /// Checks that the key can sign, by signing a fixed text that is not TUF metadata. The signature is dropped.
    pub fn try_it(&self) -> Result<()> {
        self.sign_bytes(b"tuf-auditor tries its key").map(drop)
    }

    pub fn sign_checkpoint(&self, checkpoint: &Checkpoint, root: &Root) -> Result<Envelope> {
        self.sign_statement(checkpoint, root)
    }

    fn sign_statement(&self, statement: &impl Statement, root: &Root) -> Result<Envelope> {
        let mut envelope = statement.to_envelope()?;
        envelope.add_signature(self.sign(&envelope, root)?);
        Ok(envelope)
    }
}
