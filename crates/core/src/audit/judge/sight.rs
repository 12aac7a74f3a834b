//! What goes on record when a timestamp is seen, and whether two share a version.

use super::{Case, Conviction, Judge, Need, charges::snapshot_of, ruling::Halt};
use crate::audit::{Judgement, Sighting, Violation};

pub enum Sight {
    Known,
    New(Sighting),
    Equivocation(Box<Conviction>),
    /// A new root has appeared, so the poll must start over, as with [`Ruling::StartOver`](super::Ruling::StartOver).
    StartOver,
}

impl Judge<'_> {
    pub fn sight(&self, case: &Case) -> Result<Sight, Need> {
        let epoch = &self.history.epoch;
        let sight = match &case.sighting {
            None => Sight::New(self.history.sighting_of(case.timestamp, Judgement::Pending)),
            // A timestamp from an earlier epoch that a new key has signed afresh counts as a new timestamp of this
            // epoch.
            Some(_)
                if self.was_seen_in_an_earlier_epoch(case)
                    && epoch.timestamp_is_since(case.timestamp, epoch.name) =>
            {
                Sight::New(self.history.sighting_of(case.timestamp, Judgement::Pending))
            }
            Some(Sighting { outcome: Judgement::Pending, .. }) => Sight::Known,
            Some(_) => return Ok(Sight::Known),
        };
        match self.equivocation(case) {
            Ok(Some(conviction)) => Ok(Sight::Equivocation(conviction)),
            Ok(None) | Err(Halt::Wait(_)) => Ok(sight),
            Err(Halt::StartOver) => Ok(Sight::StartOver),
            Err(Halt::Need(need)) => Err(need),
        }
    }

    pub(super) fn was_seen_in_an_earlier_epoch(&self, case: &Case) -> bool {
        case.sighting.as_ref().is_some_and(|sighting| sighting.epoch < self.history.epoch.name)
    }

    fn equivocation(&self, case: &Case) -> Result<Option<Box<Conviction>>, Halt> {
        let Some(rival) = case.rival.as_ref().ok_or(Need::Rival)? else { return Ok(None) };
        let rival_is_unjudged = matches!(rival.sighting.outcome, Judgement::Pending);
        self.rule_out_another_epoch(case)?;
        if rival_is_unjudged {
            let snapshot = || snapshot_of(&rival.timestamp, &case.rivals_snapshot, Need::RivalsSnapshot);
            self.rule_out_a_snapshot_reset(case, &rival.timestamp, snapshot)?;
        }

        let mut charges = self.no_changes(case);
        charges.convict(Violation::Equivocation);
        let mut conviction = self.convict(case, charges)?;
        // Both timestamps of an equivocation are refused, so that neither is signed. A rival that has been judged
        // already keeps its record.
        let mut record = rival.sighting.clone();
        if rival_is_unjudged {
            record = self.history.sighting_of(&rival.timestamp, conviction.sighting.outcome.clone());
        }
        conviction.rival = Some((rival.timestamp.digest(), record));
        Ok(Some(conviction))
    }
}
