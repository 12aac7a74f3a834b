//! A snapshot that takes the place of the audited one, behind a timestamp that is signed already.

use super::{Authentic, Judge};
use crate::{
    audit::{SignedSnapshot, Violation, swap::fall_between},
    tuf::Snapshot,
};

/// A validly signed snapshot that differs from the audited one, and that fits the signed timestamp just as well.
pub struct SecondSnapshot<'a> {
    pub signed: &'a SignedSnapshot,
    pub parsed: &'a Snapshot,
    /// The last epoch in which this snapshot passed, or else the first in which it was seen.
    pub seen_in: Option<u64>,
}

pub enum Swap {
    /// Some role is lower or gone in the second snapshot, which is an equivocation.
    Fall(Violation),
    /// No role has fallen, so this is only a warning. Clients that go straight to the repository may get roles that the
    /// auditor never saw.
    WithoutAFall,
}

impl Judge<'_> {
    /// Whether a second snapshot behind this signed timestamp could be proved a fault. That needs a timestamp without
    /// hashes of its snapshot. While a reset is pending it cannot be proved, since the second snapshot could be the
    /// first of the next epoch.
    pub fn watches_for_swaps(&self, signed: &Authentic) -> bool {
        signed.names_snapshot_loosely() && !self.history.epoch.awaits_a_reset()
    }

    /// Compares the second snapshot with the audited one. Returns None if that proves nothing, because the second could
    /// be a replay from an earlier epoch or the entries cannot be read.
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
