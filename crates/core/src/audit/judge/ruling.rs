//! The judge's answers. Only the judge can make a [`Cleared`], and only that gives a [`Signable`].

use super::{Authentic, Need, TimestampSource};
use crate::{
    audit::{Findings, History, Passed, Sighting, Violation},
    digest::Digest,
    fault::Unverifiable,
};

pub enum Ruling {
    Pass(Box<Cleared>),
    Refuse(Box<Conviction>),
    /// Nothing is proved, and nothing changes.
    Wait(Unverifiable),
    /// A new root has appeared, and what looks like a violation may be a recovery.
    StartOver,
}

/// A timestamp in which nothing fell, and the history that follows from it.
pub struct Cleared {
    pub(super) timestamp: Authentic,
    pub(super) source: TimestampSource,
    pub(super) history: History,
    pub(super) passed: Passed,
    pub(super) sighting: Sighting,
    pub(super) newly_skipped: u64,
    pub(super) expired: Option<Unverifiable>,
}

impl Cleared {
    pub fn timestamp(&self) -> &Authentic {
        &self.timestamp
    }

    pub fn source(&self) -> TimestampSource {
        self.source
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn passed(&self) -> &Passed {
        &self.passed
    }

    pub fn sighting(&self) -> &Sighting {
        &self.sighting
    }

    /// The epoch in which the timestamp passed. For a late signature, that epoch may have ended.
    pub fn epoch(&self) -> u64 {
        self.sighting.epoch
    }

    pub fn newly_skipped(&self) -> u64 {
        self.newly_skipped
    }

    /// The permission to counter-sign, or None if the metadata has expired. An expired release still moves the history
    /// forward, but is not signed.
    pub fn signable(&self) -> Option<Signable<'_>> {
        self.expired.is_none().then_some(Signable(self))
    }
}

/// What the signer asks for before it counter-signs.
pub struct Signable<'a>(&'a Cleared);

impl Signable<'_> {
    pub fn cleared(&self) -> &Cleared {
        self.0
    }
}

/// A timestamp that is never to be signed.
pub struct Conviction {
    pub timestamp: Authentic,
    pub sighting: Sighting,
    pub findings: Findings,
    /// The first violation of each kind. Each opens an incident.
    pub to_prove: Vec<Violation>,
    /// In an equivocation, the other timestamp, as it is to be on record from now on.
    pub rival: Option<(Digest, Sighting)>,
}

/// Why the judge stops short of a pass or a refusal. It lets a rule end with `?`.
pub(super) enum Halt {
    Need(Need),
    Wait(Unverifiable),
    StartOver,
}

impl From<Need> for Halt {
    fn from(need: Need) -> Self {
        Self::Need(need)
    }
}

impl From<Unverifiable> for Halt {
    fn from(problem: Unverifiable) -> Self {
        Self::Wait(problem)
    }
}
