//! Where a timestamp stands against history, before anything that it names is downloaded.

use std::cmp::Reverse;

use super::{
    Authentic, Case, Judge, LastSigned,
    entry::{behind, stale},
    ruling::Halt,
};
use crate::{
    audit::{Findings, Judgement, Newer, history::LastPassed},
    fault::{Cause, Unverifiable},
};

#[derive(Debug)]
pub enum Standing {
    /// The timestamp needs a ruling. So does the last passed timestamp, if the present key has not signed it.
    Unjudged,
    /// The timestamp is the last that passed, and the present key has signed it.
    Signed,
    /// The timestamp is neither refused nor superseded, but cannot be signed for now.
    Waiting(Unverifiable),
    Refused(Findings),
    Stale(Unverifiable),
}

impl Judge<'_> {
    pub fn standing(&self, case: &Case) -> Standing {
        match self.standing_on_record(case) {
            Standing::Unjudged if self.awaits_a_late_signature(case).is_some() => Standing::Unjudged,
            Standing::Unjudged => match self.entry(case) {
                Err(Halt::Wait(problem)) => Standing::Stale(problem),
                Ok(_) | Err(Halt::Need(_) | Halt::StartOver) => Standing::Unjudged,
            },
            judged => judged,
        }
    }

    /// The timestamp's standing once all of the mirrors' timestamps have been heard. If the ruling on this one was to
    /// wait, `problem` is why.
    pub fn final_standing(&self, case: &Case, problem: Option<Unverifiable>) -> Standing {
        match (self.standing(case), problem) {
            (Standing::Unjudged, Some(problem))
                if problem.cause == Cause::Stale || self.was_seen_in_an_earlier_epoch(case) =>
            {
                Standing::Stale(problem)
            }
            (Standing::Unjudged, Some(problem)) => Standing::Waiting(problem),
            (standing, _) => standing,
        }
    }

    pub(super) fn standing_on_record(&self, case: &Case) -> Standing {
        let Some(sighting) = &case.sighting else {
            return Standing::Unjudged;
        };
        let last_passed = self.history.last_passed;
        match (&sighting.outcome, last_passed) {
            // A refused timestamp counts as stale once another has passed, so that replaying it cannot raise the alarm
            // again.
            (Judgement::Refused(_), _)
                if self.history.has_moved_on_from(sighting, case.timestamp.version()) =>
            {
                Standing::Stale(stale(case, "was refused, and another has passed since"))
            }
            (Judgement::Refused(findings), _) => Standing::Refused(findings.clone()),
            (Judgement::Passed, Some(last)) if last.digest == case.timestamp.digest() => {
                self.standing_of_the_last(case, last)
            }
            (Judgement::Passed, Some(last)) if last.epoch == sighting.epoch => {
                Standing::Stale(behind(case, last.version))
            }
            (Judgement::Passed, _) => Standing::Stale(stale(case, "is from before a key rotation")),
            (Judgement::Pending, _) => Standing::Unjudged,
        }
    }

    /// The standing of the last passed timestamp. It stays signed across a key rotation for as long as it is the
    /// newest, although it sets no floor for the new epoch.
    fn standing_of_the_last(&self, case: &Case, last: LastPassed) -> Standing {
        let Some(passed) = &self.history.passed else { return Standing::Unjudged };
        if let Err(problem) = passed.check_expiry(self.trust.root, case.timestamp, self.now) {
            return Standing::Waiting(problem);
        }
        let is_signed = self.last_signed == Some(LastSigned { epoch: last.epoch, digest: last.digest });
        if is_signed { Standing::Signed } else { Standing::Unjudged }
    }

    /// Returns the timestamp's version and digest if it may supersede the last signed one, and is neither signed nor
    /// refused.
    pub fn newer(&self, case: &Case) -> Option<Newer> {
        let version = case.timestamp.version();
        let digest = case.timestamp.digest();
        let is_of_this_epoch = !self.was_seen_in_an_earlier_epoch(case);
        let is_above =
            self.history.floor().is_none_or(|floor| floor.as_a_floor().is_exceeded_by(case.timestamp));
        let is_unjudged = matches!(self.standing(case), Standing::Unjudged);
        (is_of_this_epoch && is_above && is_unjudged).then_some(Newer { version, digest })
    }

    /// The order in which the mirrors' timestamps get a ruling. Once one passes, the rest are stale. Until then
    /// each has its turn, so that a bad one on one mirror does not hold up a clean one on another.
    pub fn newest_first(&self, mut offered: Vec<Authentic>) -> Vec<Authentic> {
        offered.sort_by_key(|timestamp| Reverse(timestamp.version()));
        offered.dedup_by(|a, b| a.digest() == b.digest() && a.signers() == b.signers());
        offered
    }

    /// The one of the mirrors' timestamps that the poll's verdict is about.
    pub fn current(&self, offered: Vec<(Authentic, Standing)>) -> Option<(Authentic, Standing)> {
        offered.into_iter().min_by_key(|(timestamp, standing)| {
            let among_equals = match standing {
                Standing::Refused(_) => 0,
                Standing::Signed => 1,
                _ => 2,
            };
            (matches!(standing, Standing::Stale(_)), Reverse(timestamp.version()), among_equals)
        })
    }
}
