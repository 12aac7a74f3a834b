//! When an auditor's signature counts, and when enough do. The client and a node behind a quorum both ask here.

use std::{cmp::Ordering, time::Duration};

use jiff::{SignedDuration, Timestamp};

use crate::{
    audit::{Attestation, Checkpoint, Verdict},
    digest::Digest,
    fault::{Cause, Checked, malformed},
    time::rough_duration,
    tuf::{self, Fingerprint, KeySet},
};

/// How far ahead an auditor's clock may be. A checkpoint from the future would stay fresh for too long.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

#[derive(Clone, Debug)]
pub struct Quorum {
    pub keys: KeySet,
    pub needed: usize,
}

impl Quorum {
    pub fn is_met_by(&self, signers: &KeySet) -> bool {
        self.keys.intersection(signers).count() >= self.needed
    }

    pub fn has_attested(&self, snapshot: Digest, vouchers: &[Voucher]) -> bool {
        self.is_met_by(&Voucher::keys(vouchers.iter().filter(|it| it.snapshot_sha256 == Some(snapshot))))
    }
}

/// A counter-signature that counts.
#[derive(Clone, Debug)]
pub struct Voucher {
    pub key: Fingerprint,
    pub sig: String,
    /// None too if the signature came without its attestation.
    pub snapshot_sha256: Option<Digest>,
    /// From its attestation.
    pub history_from: Option<u64>,
}

impl Voucher {
    pub fn keys<'a>(vouchers: impl IntoIterator<Item = &'a Self>) -> KeySet {
        vouchers.into_iter().map(|voucher| voucher.key).collect()
    }
}

/// What the auditors are asked.
pub struct Question<'a> {
    pub timestamp: &'a tuf::Timestamp,
    pub demands: Demands,
    /// Otherwise a signature in the timestamp counts without a request, unless the demands need the log.
    pub needs_attestations: bool,
    /// Once this holds, no other answer is waited for. None hears every auditor.
    pub suffices: Option<Suffices<'a>>,
}

type Suffices<'a> = &'a (dyn Fn(&[Voucher]) -> bool + Sync);

/// What one auditor has signed about a timestamp. Each part has been verified with its pinned key.
pub struct Testimony {
    pub attestation: Attestation,
    pub attestation_sha256: Digest,
    /// Only if [`Demands::need_the_log`].
    pub log: Option<Log>,
}

pub struct Log {
    pub checkpoint: Checkpoint,
    /// The entry after the attestation, if the checkpoint says that there is one.
    pub next: Option<Attestation>,
}

/// What an auditor must show beside its signature.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demands {
    pub max_age: Option<Duration>,
    /// The newest root of whoever asks. A later one may revoke a key that the timestamp says nothing about, such as
    /// that of the targets role.
    pub root_version: Option<u64>,
    pub of_a_node: Option<NodeDemands>,
}

/// What a node asks of its quorum before its own clients get a timestamp.
#[derive(Clone, Copy, Debug)]
pub struct NodeDemands {
    /// The snapshot that the node audited.
    pub snapshot: Option<Digest>,
    /// For how long an auditor may have had a later timestamp. A signature outlives its successor, so anyone could
    /// otherwise replay an old release to a node without a history.
    pub lag: Duration,
}

impl Demands {
    pub fn need_the_log(&self) -> bool {
        self.max_age.is_some() || self.of_a_node.is_some()
    }

    pub fn check(&self, testimony: &Testimony, now: Timestamp) -> Checked<()> {
        if let Some(max_age) = self.max_age {
            testimony.check_the_age(max_age, now)?;
        }
        // An epoch is named after a root.
        self.check_the_root(testimony.attestation.root_version.unwrap_or(testimony.attestation.epoch))?;
        if self.need_the_log() {
            self.check_the_root(testimony.log()?.checkpoint.root_version.unwrap_or(0))?;
        }
        let Some(node) = self.of_a_node else { return Ok(()) };
        if testimony.attestation.snapshot_sha256 != node.snapshot {
            return Err(Cause::HashMismatch.because("it attested another snapshot"));
        }
        if let Some(next) = &testimony.log()?.next
            && now.duration_since(next.issued_at).unsigned_abs() >= node.lag
        {
            let version = next.timestamp_version;
            return Err(Cause::Stale.because(format!("it has since signed timestamp version {version}")));
        }
        Ok(())
    }

    fn check_the_root(&self, theirs: u64) -> Checked<()> {
        match self.root_version {
            Some(ours) if ours < theirs => Err(Cause::Stale.because(format!(
                "it has root version {theirs}, and the newest that could be had is {ours}; a cache or a mirror may hide it"
            ))),
            _ => Ok(()),
        }
    }
}

impl Testimony {
    fn log(&self) -> Checked<&Log> {
        self.log.as_ref().ok_or_else(|| Cause::MissingFile.because("its checkpoint was not read"))
    }

    fn check_the_age(&self, max_age: Duration, now: Timestamp) -> Checked<()> {
        let (attestation, Log { checkpoint, next }) = (&self.attestation, self.log()?);
        let check = |what: &str, time: Timestamp| match now.duration_since(time) {
            age if age < -CLOCK_SKEW => {
                Err(Cause::Stale.because(format!("{what} at {time}, in the future; check the clocks")))
            }
            age if age.is_positive() && age.unsigned_abs() > max_age => Err(Cause::Stale
                .because(format!("{what} {} ago, more than the maximum age", rough_duration(age)))),
            _ => Ok(()),
        };
        check("its checkpoint was signed", checkpoint.issued_at)?;
        // An auditor that is cut off from the repository cannot know what has been superseded.
        if checkpoint.verdict == Verdict::Unverifiable {
            let last_ok = checkpoint.last_ok.unwrap_or(attestation.issued_at).max(attestation.issued_at);
            check("it last verified the repository", last_ok)?;
        }
        let this_entry = Some(self.attestation_sha256);
        match (checkpoint.sequence.cmp(&attestation.sequence), next) {
            (Ordering::Less, _) => check("it signed this timestamp", attestation.issued_at),
            (Ordering::Equal, _) if checkpoint.attestation_sha256 == this_entry => {
                match checkpoint.newer_since {
                    Some(since) => check("it learnt of a newer timestamp", since),
                    None => Ok(()),
                }
            }
            (Ordering::Greater, Some(next)) if next.previous == this_entry => {
                check("this timestamp was superseded", next.known_since.unwrap_or(next.issued_at))
            }
            _ => Err(malformed("its log does not continue from this attestation")),
        }
    }
}
