//! What the auditor signs besides the timestamp itself.

use ed25519_dalek::VerifyingKey;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::Verdict;
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted, malformed},
    tuf::{Canonical, Envelope, Json, MerkleRoot, PublicKey},
};

const FORMAT: u64 = 1;

/// The `signed` part of an envelope that an auditor writes.
pub trait Statement: Serialize + DeserializeOwned {
    const TYPE: &str;

    fn to_envelope(&self) -> Checked<Envelope> {
        #[derive(Serialize)]
        struct Tagged<'a, T> {
            _type: &'a str,
            format: u64,
            #[serde(flatten)]
            fields: &'a T,
        }
        Canonical::of(&Tagged { _type: Self::TYPE, format: FORMAT, fields: self }).map(Envelope::unsigned)
    }

    fn verify(envelope: &Envelope, key: &VerifyingKey) -> Checked<Self> {
        if !envelope
            .signatures
            .iter()
            .any(|signature| PublicKey::Ed25519(*key).verifies(envelope.message(), &signature.sig))
        {
            let key = const_hex::encode(key);
            return Err(
                Cause::BadSignature.because(format!("the {} is not signed by the key {key}", Self::TYPE))
            );
        }
        let signed = envelope.signed().object()?;
        let found = signed.required("_type", Json::string)?;
        let format = signed.required("format", Json::unsigned)?;
        if (&*found, format) != (Self::TYPE, FORMAT) {
            return Err(malformed(format!(
                "expected an {} in format {FORMAT}, found {} in format {format}",
                Self::TYPE,
                Quoted(&found)
            )));
        }
        serde_json::from_str(&envelope.signed().to_standard())
            .map_err(|error| malformed(format!("invalid {}: {}", Self::TYPE, Quoted(&error.to_string()))))
    }
}

/// One entry of the hash-chained log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attestation {
    pub repository: String,
    pub sequence: u64,
    pub previous: Option<Digest>,
    /// The key that signed the entry before, if it was another one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous_key: Option<String>,
    pub epoch: u64,
    /// The version of the auditor's newest root when it made this entry. Entries by older auditors lack it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root_version: Option<u64>,
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    pub merkle_root: Option<MerkleRoot>,
    pub snapshot_sha256: Option<Digest>,
    pub leaves: u64,
    pub history_from: u64,
    pub skipped: u64,
    /// When the auditor first knew of this timestamp or a later one. The previous entry counts as superseded from that
    /// time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub known_since: Option<jiff::Timestamp>,
    pub issued_at: jiff::Timestamp,
}

impl Statement for Attestation {
    const TYPE: &str = "audit-attestation";
}

/// The end of the log, signed again after every poll.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub repository: String,
    pub sequence: u64,
    pub attestation_sha256: Option<Digest>,
    /// The key that signed the last entry, if it was another one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous_key: Option<String>,
    /// The version of the auditor's newest root, which may have come after the last entry. Older auditors leave it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root_version: Option<u64>,
    /// The version of a later root that the operator has given the auditor, and that its chain of roots does not reach
    /// yet. The operator may have given it by mistake, so a later checkpoint may drop it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub given_root_version: Option<u64>,
    /// When a poll last found the current timestamp signed. It is given with the verdict `unverifiable`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_ok: Option<jiff::Timestamp>,
    /// Since when the auditor has known a newer timestamp that it has neither signed nor refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newer_since: Option<jiff::Timestamp>,
    pub verdict: Verdict,
    pub issued_at: jiff::Timestamp,
}

impl Statement for Checkpoint {
    const TYPE: &str = "audit-checkpoint";
}

/// The answer to "did you sign this timestamp?"
#[derive(Debug, Serialize, Deserialize)]
pub struct Countersignature {
    pub keyid: String,
    pub sig: String,
    pub attestation: Box<RawValue>,
}
