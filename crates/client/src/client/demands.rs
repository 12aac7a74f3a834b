//! What a node asks of its quorum before its own clients get a timestamp.

use std::time::Duration;

use ed25519_dalek::VerifyingKey;

use super::{Auditors, Outcome, quorum::Hearing, remote::Remote};
use crate::{
    audit::{Attestation, key_fingerprint},
    digest::Digest,
    fault::{Cause, Checked},
    fetch::Network,
    tuf::{Fingerprint, KeySet, Timestamp},
};

#[derive(Clone, Copy, Debug)]
pub struct Demands {
    /// The snapshot that the node audited.
    pub snapshot: Option<Digest>,
    /// For how long an auditor may have had a later timestamp. A signature outlives its successor, so anyone could
    /// otherwise replay an old release to a node without a history.
    pub lag: Duration,
}

impl Demands {
    pub(super) async fn check(
        &self,
        remote: &Remote<'_>,
        key: &VerifyingKey,
        attested: &Attestation,
    ) -> Checked<()> {
        if attested.snapshot_sha256 != self.snapshot {
            return Err(Cause::HashMismatch.because("it attested another snapshot"));
        }
        if remote.checkpoint(key).await?.0.sequence <= attested.sequence {
            return Ok(());
        }
        let next = remote.attestation(attested.sequence + 1, key).await?;
        if jiff::Timestamp::now().duration_since(next.issued_at).unsigned_abs() < self.lag {
            return Ok(());
        }
        let version = next.timestamp_version;
        Err(Cause::Stale.because(format!("it has since signed timestamp version {version}")))
    }
}

impl Auditors {
    /// Asks each auditor once, and stops waiting when the quorum is met.
    #[doc(hidden)]
    pub async fn ask_with(
        &self,
        demands: Demands,
        network: &Network,
        timestamp: &Timestamp,
    ) -> anyhow::Result<Outcome> {
        let demanding = Self { demands: Some(demands), wait: Duration::ZERO, ..self.clone() };
        demanding.ask(network, timestamp, true, Outcome::has_quorum, Hearing::UntilItSuffices).await
    }

    #[doc(hidden)]
    pub fn is_met_by(&self, vouchers: &KeySet) -> bool {
        self.keys().intersection(vouchers).count() >= self.quorum
    }

    /// One file may list the auditors of several repositories.
    #[doc(hidden)]
    pub fn narrowed_to(self, repository: &str) -> anyhow::Result<Self> {
        match self.require_one_repository() {
            Ok(()) => Ok(self),
            Err(_) => self.of_repository(repository, false),
        }
    }
}

impl Outcome {
    #[doc(hidden)]
    pub fn signatures(&self) -> Vec<(Fingerprint, String)> {
        self.vouched().map(|vouched| (key_fingerprint(&vouched.key), vouched.sig.clone())).collect()
    }
}
