//! Whether a timestamp comes after the last passed one, and in which epoch.

use super::{Case, Judge, NamedSnapshot, TimestampSource, ruling::Halt};
use crate::{
    audit::{EpochEntry, SignedSnapshot, epoch::Barred},
    fault::{Cause, Checked, Unverifiable},
};

pub(super) fn stale(case: &Case, why: impl std::fmt::Display) -> Unverifiable {
    Cause::Stale.because(format!("timestamp version {} {why}", case.timestamp.version()))
}

impl Judge<'_> {
    pub(super) fn entry(&self, case: &Case) -> Result<EpochEntry, Halt> {
        let history = self.history;
        let epoch = &self.history.epoch;
        let snapshot = if epoch.awaits_a_snapshot() { self.snapshot(case)?.transpose()? } else { None };

        // While a reset is pending, a mirror's current timestamp is the best guess at the first of the new epoch. A
        // timestamp from any other source needs a new key's signature, to show that it was made after the revocation.
        let needs_a_date = match case.source {
            TimestampSource::Mirror => false,
            // A new auditor has nothing better than its peers' word.
            TimestampSource::Peer => history.last_passed.is_some(),
            TimestampSource::Backlog => true,
        };
        if needs_a_date
            && !epoch.is_after_the_revocations(case.timestamp, snapshot.map(|named| &named.signed))
        {
            return Err(stale(case, self.could_be_a_replay()).into());
        }

        let entry =
            epoch.entry(case.timestamp, snapshot.and_then(|named| self.possible_opener(named)), self.trust);
        if history.passed.is_none() && history.last_passed.is_some() {
            return Ok(self.entry_after_a_reset_of_format_1(case, entry)?);
        }
        match (entry, &history.passed) {
            (Err(barred), _) => Err(self.barred(case, barred).into()),
            (Ok(EpochEntry::Continues), Some(passed))
                if !passed.as_a_floor().is_exceeded_by(case.timestamp) =>
            {
                Err(behind(case, passed.version).into())
            }
            (Ok(entry), _) => Ok(entry),
        }
    }

    /// Decides the entry for a history whose leaves store format 1 dropped, which it did as soon as keys were revoked.
    /// Without the leaves no other timestamp can continue the epoch. Auditing the last passed timestamp again brings
    /// them back.
    fn entry_after_a_reset_of_format_1(
        &self,
        case: &Case,
        entry: Result<EpochEntry, Barred>,
    ) -> Checked<EpochEntry> {
        if self.history.is_last_passed(case.timestamp) {
            return Ok(entry.unwrap_or(EpochEntry::OpensByTimestamp));
        }
        match entry {
            Err(barred) => Err(self.barred(case, barred)),
            Ok(EpochEntry::Continues) => Err(stale(
                case,
                "follows a revocation of snapshot keys; the repository must publish a new snapshot, or rotate its \
                 timestamp key",
            )),
            Ok(opens) => Ok(opens),
        }
    }

    fn could_be_a_replay(&self) -> String {
        format!("could be from before the key rotation in root version {}", self.history.epoch.next_name())
    }

    fn barred(&self, case: &Case, barred: Barred) -> Unverifiable {
        let why = self.could_be_a_replay();
        let version = barred.version_to_exceed;
        stale(case, format!("{why}; a key that stayed must go on above version {version}"))
    }

    /// Returns the snapshot if it may open a new epoch. One that has passed before may not, unless a new key has signed
    /// it since.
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
