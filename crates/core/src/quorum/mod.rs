//! Which release other auditors vouch for. The client, `verify` and a node behind a quorum all ask here.
//!
//! | Question | Where |
//! |---|---|
//! | How many auditors are these keys? | This file |
//! | Does one auditor's signature still count? | `testimony.rs` |
//! | Which release is taken, and is any answer worth waiting for? | `tally.rs` |

mod tally;
mod testimony;

pub use tally::{Candidate, Choice, Progress, Question, Tally, Vote};
pub use testimony::{Recency, Testimony};

use crate::{
    audit::{Attestation, key_fingerprint, parse_key},
    tuf::{Fingerprint, KeySet},
};

#[derive(Clone, Debug)]
pub struct Quorum {
    /// The key of each entry in the auditors file, in the file's order.
    pinned: Vec<Fingerprint>,
    /// The keys of each auditor. An auditor has two while it changes its key.
    auditors: Vec<KeySet>,
    pub needed: usize,
}

impl Quorum {
    /// `entries` are those of an auditors file. Two that share a URL or a key are one auditor.
    pub fn new<Url: PartialEq>(entries: &[(Url, Fingerprint)], needed: usize) -> Self {
        let mut auditors: Vec<KeySet> = Vec::new();
        for (url, _) in entries {
            let mut keys: KeySet =
                entries.iter().filter(|(other, _)| other == url).map(|&(_, key)| key).collect();
            let same: Vec<KeySet> = auditors.extract_if(.., |known| !known.is_disjoint(&keys)).collect();
            keys.extend(same.into_iter().flatten());
            auditors.push(keys);
        }
        Self { pinned: entries.iter().map(|&(_, key)| key).collect(), auditors, needed }
    }

    pub fn keys(&self) -> KeySet {
        self.pinned.iter().copied().collect()
    }

    pub fn auditors_among(&self, signers: &KeySet) -> usize {
        self.auditors.iter().filter(|keys| !keys.is_disjoint(signers)).count()
    }

    pub fn is_met_by(&self, signers: &KeySet) -> bool {
        self.auditors_among(signers) >= self.needed
    }
}

/// A counter-signature that counts.
#[derive(Clone, Debug)]
pub struct Voucher {
    pub key: Fingerprint,
    pub sig: String,
    pub attestation: Attestation,
}

impl Voucher {
    /// The keys that count among these vouchers. If one attestation names another voucher's key as its `previous_key`,
    /// both keys are one auditor's, whatever their URLs are, and only the first of them counts.
    pub fn keys<'a>(vouchers: impl IntoIterator<Item = &'a Self>) -> KeySet {
        let mut counted: Vec<&Self> = Vec::new();
        for voucher in vouchers {
            if !counted.iter().any(|other| other.succeeds(voucher) || voucher.succeeds(other)) {
                counted.push(voucher);
            }
        }
        counted.into_iter().map(|voucher| voucher.key).collect()
    }

    fn succeeds(&self, other: &Self) -> bool {
        let previous = self.attestation.previous_key.as_deref().and_then(|hex| parse_key(hex).ok());
        previous.is_some_and(|key| key_fingerprint(&key) == other.key)
    }
}
