//! Audits an auditor: checks its whole log, from the checkpoint back to the first entry.

use std::time::Duration;

use ed25519_dalek::VerifyingKey;
use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Statement, parse_key},
    fault::{Checked, malformed},
    tuf::Envelope,
};

use super::auditor::PinnedAuditor;
use crate::fetch::{Endpoint, Network};

const PAGE: u64 = 500;

/// Verifies the auditor's whole log, and that it continues the `saved` checkpoint if one is given. Gives the present
/// checkpoint. It goes from the last entry to the first, so that the pinned key vouches for the keys before it.
pub async fn verify_log(
    network: &Network,
    endpoint: &Endpoint,
    key: VerifyingKey,
    saved: Option<&Envelope>,
    wait: Duration,
) -> Checked<(Checkpoint, Envelope)> {
    let auditor = PinnedAuditor { network, endpoint, wait };
    let (checkpoint, envelope) = auditor.checkpoint(&key).await.map_err(|failure| failure.problem)?;
    let mut chain = LogChain { key, expected: checkpoint.attestation_sha256, later: None, saved: None };
    chain.use_key(Some(key), saved);
    if let Some(saved) = chain.saved.as_ref().filter(|saved| saved.sequence > checkpoint.sequence) {
        return Err(malformed(format!(
            "the log has shrunk from {} entries to {}",
            saved.sequence, checkpoint.sequence
        )));
    }
    chain.use_key(previous_key(checkpoint.previous_key.as_deref())?, saved);
    let mut met_saved = false;
    let mut last = checkpoint.sequence;
    while last > 0 {
        let first = last.saturating_sub(PAGE - 1).max(1);
        let entries = auditor.entries(first, last).await.map_err(|failure| failure.problem)?;
        for (entry, sequence) in entries.iter().rev().zip((first..=last).rev()) {
            met_saved |= chain.saved.as_ref().is_some_and(|saved| {
                (saved.sequence, saved.attestation_sha256) == (sequence, chain.expected)
            });
            let key = chain
                .step_back(entry, sequence, &checkpoint)
                .map_err(|problem| problem.at(format!("entry {sequence}")))?;
            chain.use_key(key, saved);
        }
        last = first - 1;
    }
    match &chain.saved {
        _ if chain.expected.is_some() => Err(malformed("the first entry names one before it")),
        None if saved.is_some() => {
            Err(malformed("the saved checkpoint is not signed by any key of this log"))
        }
        Some(saved) if !met_saved && saved.sequence > 0 => Err(malformed(format!(
            "the log was rewritten: entry {} is not the one in the saved checkpoint",
            saved.sequence
        ))),
        _ => Ok((checkpoint, envelope)),
    }
}

fn previous_key(hex: Option<&str>) -> Checked<Option<VerifyingKey>> {
    hex.map(|hex| parse_key(hex).map_err(|_| malformed("previous_key is not a key"))).transpose()
}

struct LogChain {
    key: VerifyingKey,
    /// The digest that the next entry back must have.
    expected: Option<tuf_auditor_core::digest::Digest>,
    later: Option<Attestation>,
    /// The saved checkpoint, once a key that signed it has been met.
    saved: Option<Checkpoint>,
}

impl LogChain {
    fn use_key(&mut self, key: Option<VerifyingKey>, saved: Option<&Envelope>) {
        if let Some(key) = key {
            self.key = key;
            self.saved = self.saved.take().or_else(|| Checkpoint::verify(saved?, &key).ok());
        }
    }

    /// Verifies the next entry on the way back. If the entry before it was signed by another key, gives that key.
    fn step_back(
        &mut self,
        entry: &Envelope,
        sequence: u64,
        checkpoint: &Checkpoint,
    ) -> Checked<Option<VerifyingKey>> {
        let attestation = Attestation::verify(entry, &self.key)?;
        if Some(entry.digest()) != self.expected
            || attestation.sequence != sequence
            || attestation.repository != checkpoint.repository
        {
            return Err(malformed("it is not the entry that the chain names"));
        }
        if let Some(later) = &self.later {
            let signed_again =
                later.timestamp_sha256 == attestation.timestamp_sha256 && later.epoch >= attestation.epoch;
            if !signed_again
                && (later.epoch, later.timestamp_version)
                    <= (attestation.epoch, attestation.timestamp_version)
            {
                return Err(malformed("the auditor went on to sign a timestamp whose version does not rise"));
            }
        }
        let key = previous_key(attestation.previous_key.as_deref())?;
        self.expected = attestation.previous;
        self.later = Some(attestation);
        Ok(key)
    }
}
