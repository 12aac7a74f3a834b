//! Whether a timestamp comes after the last passed one, and in which epoch.

use super::{Case, Judge, NamedSnapshot, Source, ruling::Halt};
use crate::{
    audit::{Entry, SignedSnapshot},
    fault::{Cause, Unverifiable},
};

pub(super) fn stale(case: &Case, why: impl std::fmt::Display) -> Unverifiable {
    Cause::Stale.because(format!("timestamp version {} {why}", case.timestamp.version()))
}

impl Judge<'_> {
    pub(super) fn entry(&self, case: &Case) -> Result<Entry, Halt> {
        let (history, epoch) = (self.history, &self.history.epoch);
        let snapshot = if epoch.awaits_a_snapshot() { self.snapshot(case)?.transpose()? } else { None };
        let rotation = epoch.next_name();

        // What the repository serves now is the best guess at the first of an epoch. Anything else needs proof.
        let is_dated = epoch.is_after_the_revocations(case.timestamp, snapshot.map(|named| &named.signed));
        let needs_a_date = match case.source {
            Source::Mirror => false,
            // A new auditor has nothing better than its peers' word.
            Source::Peer => history.last_passed.is_some(),
            Source::Backlog => true,
        };
        if needs_a_date && !is_dated {
            return Err(stale(
                case,
                format!("could be from before the key rotation in root version {rotation}"),
            )
            .into());
        }
        // Only in a history from store format 1, which dropped the last timestamp's leaves at a reset.
        let is_last_passed = history.is_last_passed(case.timestamp);
        match epoch.entry(case.timestamp, snapshot.and_then(|named| self.possible_opener(named)), self.trust)
        {
            Ok(Entry::Continues) => {}
            Ok(opens) => return Ok(opens),
            Err(_) if is_last_passed => return Ok(Entry::OpensByTimestamp),
            Err(barred) => {
                let why = format!(
                    "could be from before the key rotation in root version {}; a key that stayed must go on above \
                     version {}",
                    epoch.name, barred.version_to_exceed
                );
                return Err(stale(case, why).into());
            }
        }
        if is_last_passed {
            return Ok(Entry::Continues);
        }
        match &history.passed {
            Some(passed) if case.timestamp.version() <= passed.version => {
                Err(behind(case, passed.version).into())
            }
            // Store format 1 dropped the leaves when snapshot keys were revoked, so they cannot be compared.
            None if history.last_passed.is_some() => Err(stale(
                case,
                format!("needs a new snapshot, as root version {rotation} revoked snapshot keys"),
            )
            .into()),
            _ => Ok(Entry::Continues),
        }
    }

    /// A snapshot that has passed before starts nothing again, unless a new key has signed it since.
    fn possible_opener<'c>(&self, named: &'c NamedSnapshot) -> Option<&'c SignedSnapshot> {
        let epoch = &self.history.epoch;
        let may_open = named.passed_in.is_none() || epoch.snapshot_is_since(&named.signed, epoch.next_name());
        may_open.then_some(&named.signed)
    }
}

pub(super) fn behind(case: &Case, passed_version: u64) -> Unverifiable {
    stale(
        case,
        format!("is not above version {passed_version}, which has passed; a cache or mirror may be lagging"),
    )
}
