//! What goes on record when a timestamp is seen, and whether two share a version.

use super::{Case, Conviction, Judge, Need};
use crate::{
    audit::{Outcome, Sighting, Violation},
    limits::DEEPEST_JSON,
    tuf::Envelope,
};

pub enum Sight {
    Known,
    New(Sighting),
    Equivocation(Box<Conviction>),
    /// As [`Ruling::StartOver`](super::Ruling::StartOver).
    StartOver,
}

impl Judge<'_> {
    pub fn sight(&self, case: &Case) -> Result<Sight, Need> {
        if let Some(known) = &case.sighting
            && (known.epoch == self.history.epoch.name || self.could_be_a_replay(known))
        {
            return Ok(Sight::Known);
        }
        let Some((digest, rival)) = case.rival.as_ref().ok_or(Need::Rival)? else {
            return Ok(Sight::New(self.history.sighting_of(case.timestamp, Outcome::Pending)));
        };
        let mut charges = self.no_changes(case);
        charges.convict(Violation::Equivocation);
        let Some(mut conviction) = self.convict(case, charges)? else { return Ok(Sight::StartOver) };
        // Neither side of a split is signed, unless one has been judged already.
        let rival = match rival.outcome {
            Outcome::Pending => {
                Sighting { timestamp: rival.timestamp.clone(), ..conviction.sighting.clone() }
            }
            Outcome::Passed | Outcome::Refused(_) => rival.clone(),
        };
        conviction.rival = Some((*digest, rival));
        Ok(Sight::Equivocation(conviction))
    }

    /// Whether the signatures seen before a reset are still enough. If they are not, the new keys have signed
    /// the same body afresh, and it is a timestamp of this epoch.
    fn could_be_a_replay(&self, earlier: &Sighting) -> bool {
        let (role, auditors) = (&self.trust.root.timestamp, self.trust.auditors);
        Envelope::parse(earlier.timestamp.as_bytes(), DEEPEST_JSON).is_ok_and(|envelope| {
            role.count_by_material(&envelope, auditors) >= role.repository_threshold(auditors)
        })
    }
}
