//! A snapshot that takes the place of the audited one, behind a timestamp that is signed already.

use super::{Authentic, Judge};
use crate::{
    audit::{SignedSnapshot, Violation, swap::fall_between},
    tuf::Snapshot,
};

/// It is validly signed, and the signed timestamp would take it for its own.
pub struct SecondSnapshot<'a> {
    pub signed: &'a SignedSnapshot,
    pub parsed: &'a Snapshot,
    /// The last epoch in which it passed, or else the first in which it was seen.
    pub seen_in: Option<u64>,
}

pub enum Swap {
    /// An equivocation.
    Fall(Violation),
    /// A warning. Clients that go straight to the repository may get roles that the auditor never saw.
    WithoutAFall,
}

impl Judge<'_> {
    /// Whether another snapshot behind this signed timestamp could be proved a fault. While a reset is pending, it
    /// could be the first of the next epoch.
    pub fn watches_for_swaps(&self, signed: &Authentic) -> bool {
        signed.names_snapshot_loosely() && !self.history.epoch.awaits_a_reset()
    }

    /// None if it proves nothing.
    pub fn rule_on_a_second_snapshot(&self, audited: &Snapshot, second: &SecondSnapshot) -> Option<Swap> {
        let epoch = &self.history.epoch;
        let could_be_a_replay = second.seen_in.is_some_and(|seen_in| seen_in < epoch.name)
            && !epoch.snapshot_is_since(second.signed, epoch.name);
        if could_be_a_replay {
            return None;
        }
        Some(fall_between(audited, second.parsed).ok()?.map_or(Swap::WithoutAFall, Swap::Fall))
    }
}
