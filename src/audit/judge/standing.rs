//! Where a timestamp stands against history, before anything that it names is downloaded.

use super::{
    Authentic, Case, Judge, LastSigned,
    entry::{behind, stale},
    ruling::Halt,
};
use crate::{
    audit::{Findings, Outcome, history::LastPassed},
    fault::Unverifiable,
};

#[derive(Debug)]
pub enum Standing {
    /// It needs a ruling. So does the last passed timestamp, if the present key has not signed it.
    Unjudged,
    /// It is the last that passed, and the present key has signed it.
    Signed,
    /// It is the last that passed, and it or its root or snapshot has expired.
    Expired(Unverifiable),
    Refused(Findings),
    Stale(Unverifiable),
}

impl Judge<'_> {
    pub fn standing(&self, case: &Case) -> Standing {
        match self.standing_on_record(case) {
            Standing::Unjudged => match self.entry(case) {
                Err(Halt::Wait(problem)) => Standing::Stale(problem),
                Ok(_) | Err(Halt::Need(_) | Halt::StartOver) => Standing::Unjudged,
            },
            judged => judged,
        }
    }

    pub(super) fn standing_on_record(&self, case: &Case) -> Standing {
        let (Some(sighting), last_passed) = (&case.sighting, self.history.last_passed) else {
            return Standing::Unjudged;
        };
        let place = (sighting.epoch, case.timestamp.version());
        match (&sighting.outcome, last_passed) {
            // A replay must not raise the alarm again once a later one has passed.
            (Outcome::Refused(_), Some(last)) if place < (last.epoch, last.version) => {
                Standing::Stale(stale(case, "was refused, and a later one has passed since"))
            }
            (Outcome::Refused(findings), _) => Standing::Refused(findings.clone()),
            (Outcome::Passed, Some(last)) if last.digest == case.timestamp.digest() => {
                self.standing_of_the_last(case, last)
            }
            (Outcome::Passed, Some(last)) if last.epoch == sighting.epoch => {
                Standing::Stale(behind(case, last.version))
            }
            (Outcome::Passed, _) => Standing::Stale(stale(case, "is from before a key rotation")),
            (Outcome::Pending, _) => Standing::Unjudged,
        }
    }

    /// It stays signed across a rotation for as long as it is the newest, and sets no floor for the new epoch.
    fn standing_of_the_last(&self, case: &Case, last: LastPassed) -> Standing {
        let Some(passed) = &self.history.passed else { return Standing::Unjudged };
        if let Err(problem) = passed.check_expiry(self.trust.root, case.timestamp, self.now) {
            return Standing::Expired(problem);
        }
        let is_signed = self.last_signed == Some(LastSigned { epoch: last.epoch, digest: last.digest });
        if is_signed { Standing::Signed } else { Standing::Unjudged }
    }

    /// Which of the timestamps that the mirrors offer is the current one. The first wins a tie.
    pub fn current<'c>(&self, offered: &[(Case<'c>, Standing)]) -> Option<&'c Authentic> {
        let rank = |(case, standing): &&(Case, Standing)| {
            let in_this_epoch =
                case.sighting.as_ref().is_some_and(|seen| seen.epoch >= self.history.epoch.name);
            (in_this_epoch, case.timestamp.version(), matches!(standing, Standing::Refused(_)))
        };
        offered.iter().rev().max_by_key(rank).map(|(case, _)| case.timestamp)
    }
}
