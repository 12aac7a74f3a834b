//! Whether one auditor's signature still counts. A signature outlives its release, so the auditor's log decides.

use std::{cmp::Ordering, time::Duration};

use jiff::{SignedDuration, Timestamp};

use crate::{
    audit::{Attestation, Checkpoint, Verdict},
    digest::Digest,
    fault::{Cause, Checked, malformed},
    time::rough_duration,
};

/// How far ahead an auditor's clock may be. A checkpoint from the future would stay fresh for too long.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(3600);
const DEFAULT_MAX_LAG: Duration = Duration::from_secs(600);

/// The settings `max_age` and `max_lag`. Each is None if the user has not set it, and then has its default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Recency {
    /// How old a checkpoint may be. Anyone can keep an auditor's answers, and replay them with an old release.
    pub max_age: Option<Duration>,
    /// How long ago a release may have been superseded. Caches and auditors lag, so there must be some room.
    pub max_lag: Option<Duration>,
}

impl Recency {
    fn max_age(self) -> AgeLimit {
        AgeLimit { setting: "max_age", most: self.max_age.unwrap_or(DEFAULT_MAX_AGE) }
    }

    fn max_lag(self) -> AgeLimit {
        AgeLimit {
            setting: "max_lag",
            most: self.max_lag.unwrap_or(DEFAULT_MAX_LAG.min(self.max_age().most)),
        }
    }
}

#[derive(Clone, Copy)]
struct AgeLimit {
    setting: &'static str,
    most: Duration,
}

impl AgeLimit {
    fn check(self, what: &str, time: Timestamp, now: Timestamp) -> Checked<()> {
        let age = now.duration_since(time);
        if age < -CLOCK_SKEW {
            return Err(Cause::Stale.because(format!("{what} at {time}, in the future; check the clocks")));
        }
        if age.max(SignedDuration::ZERO).unsigned_abs() >= self.most {
            let setting = self.setting;
            let most = humantime::format_duration(self.most);
            let age = rough_duration(age);
            return Err(Cause::Stale.because(format!("{what} {age} ago, beyond {setting} ({most})")));
        }
        Ok(())
    }
}

/// What one auditor has signed about a timestamp. Each part has been verified with its pinned key.
pub struct Testimony {
    pub attestation: Attestation,
    pub attestation_sha256: Digest,
    pub checkpoint: Checkpoint,
    /// The entry after the attestation, if the checkpoint says that there is one.
    pub next: Option<Attestation>,
}

impl Testimony {
    /// Checks that the signature still counts. `own_root` is the version of the caller's newest root, if that is known.
    /// An error with the cause [`Cause::MissingFile`] means that a later checkpoint may make the signature count.
    pub(super) fn check(&self, recency: Recency, own_root: Option<u64>, now: Timestamp) -> Checked<()> {
        self.check_the_age(recency.max_age(), now)?;
        self.check_the_lag(recency.max_lag(), now)?;
        self.check_the_root(own_root)
    }

    /// Whether the auditor itself says that the release is too old. An old checkpoint says nothing either way.
    pub(super) fn shows_it_outdated(&self, recency: Recency, now: Timestamp) -> bool {
        self.check_the_lag(recency.max_lag(), now).is_err_and(|problem| problem.cause == Cause::Stale)
    }

    fn check_the_age(&self, max_age: AgeLimit, now: Timestamp) -> Checked<()> {
        let Self { attestation, checkpoint, .. } = self;
        max_age.check("its checkpoint was signed", checkpoint.issued_at, now)?;
        // An auditor that is cut off from the repository cannot know what has been superseded, so `max_age` also
        // applies to the last time that it verified the repository.
        if checkpoint.verdict == Verdict::Unverifiable {
            let last_ok = checkpoint.last_ok.unwrap_or(attestation.issued_at).max(attestation.issued_at);
            max_age.check("it last verified the repository", last_ok, now)?;
        }
        Ok(())
    }

    fn check_the_lag(&self, max_lag: AgeLimit, now: Timestamp) -> Checked<()> {
        let Self { attestation, checkpoint, next, .. } = self;
        let this_entry = Some(self.attestation_sha256);
        match (checkpoint.sequence.cmp(&attestation.sequence), next) {
            // The checkpoint is older than the attestation, so the auditor's poll has not ended. The lag is counted
            // from the attestation, since the auditor cannot have superseded the release before it signed it.
            (Ordering::Less, _) => max_lag
                .check("it has made no checkpoint since it signed this timestamp", attestation.issued_at, now)
                .map_err(|problem| Cause::MissingFile.because(problem.message)),
            (Ordering::Equal, _) if checkpoint.attestation_sha256 == this_entry => checkpoint
                .newer_since
                .map_or(Ok(()), |since| max_lag.check("it learnt of a newer timestamp", since, now)),
            (Ordering::Greater, Some(next)) if next.previous == this_entry => max_lag.check(
                "this timestamp was superseded",
                next.known_since.unwrap_or(next.issued_at),
                now,
            ),
            _ => Err(malformed("its log does not continue from this attestation")),
        }
    }

    /// Fails if the auditor has a newer root than the caller. If the caller has no root, it fails if the auditor has
    /// taken a root since it signed, unless the auditor still finds the release good. A later root may revoke a key
    /// that the timestamp says nothing about, such as that of the targets role.
    fn check_the_root(&self, own_root: Option<u64>) -> Checked<()> {
        let Self { attestation, checkpoint, next, .. } = self;
        // An older attestation has no root version. Its epoch is named after the root that began it, so that is a lower
        // bound.
        let signed_under = attestation.root_version.unwrap_or(attestation.epoch);
        let theirs =
            checkpoint.root_version.max(checkpoint.given_root_version).unwrap_or(0).max(signed_under);
        let holds_under_their_root = next.is_none() && checkpoint.verdict == Verdict::Ok;
        match own_root {
            Some(ours) if ours < theirs => Err(Cause::Stale.because(format!(
                "it has root version {theirs}, and the newest here is {ours}; a cache or a mirror may hide it"
            ))),
            None if signed_under < theirs && !holds_under_their_root => Err(Cause::Stale.because(format!(
                "it has taken root version {theirs} since it signed this timestamp, and that root may revoke it"
            ))),
            _ => Ok(()),
        }
    }
}
