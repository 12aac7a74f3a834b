//! Where a timestamp stands against history, before anything that it names is downloaded.

use super::{Authentic, Case, Judge, LastSigned, Need};
use crate::{
    audit::{Findings, Outcome},
    fault::{Cause, Unverifiable},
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
    pub fn standing(&self, case: &Case) -> Result<Standing, Need> {
        let (history, version, digest) = (self.history, case.timestamp.version(), case.timestamp.digest());
        let stale = |why: String| {
            Ok(Standing::Stale(Cause::Stale.because(format!("timestamp version {version} {why}"))))
        };
        let seen_in = case.sighting.as_ref().map_or(history.epoch.name, |sighting| sighting.epoch);
        if let Some(Outcome::Refused(findings)) = case.sighting.as_ref().map(|sighting| &sighting.outcome) {
            // A replay must not raise the alarm again once a later one has passed.
            if history.last_passed.is_some_and(|last| (seen_in, version) < (last.epoch, last.version)) {
                return stale("was refused, and a later one has passed since".into());
            }
            return Ok(Standing::Refused(findings.clone()));
        }
        // A key can stay authorised across a reset, so anyone can replay what it signed before. Only a
        // timestamp that may still be the repository's newest can open the new epoch.
        let may_be_the_newest = history
            .last_passed
            .is_none_or(|last| last.digest == digest || (seen_in, version) > (last.epoch, last.version));
        if seen_in != history.epoch.name && !(history.passed.is_none() && may_be_the_newest) {
            return stale(format!("is from before the key rotation in root version {}", history.epoch.name));
        }
        match &history.passed {
            Some(passed) if passed.digest == digest => {
                if let Err(problem) = passed.check_expiry(self.trust.root, case.timestamp, self.now) {
                    return Ok(Standing::Expired(problem));
                }
                let is_signed = self.last_signed == Some(LastSigned { epoch: history.epoch.name, digest });
                Ok(if is_signed { Standing::Signed } else { Standing::Unjudged })
            }
            Some(passed) if version <= passed.version => stale(format!(
                "is behind version {}, which has passed; a cache or mirror may be lagging",
                passed.version
            )),
            _ if case.rival.as_ref().ok_or(Need::Rival)?.is_some() => {
                stale("has been replaced since a key rotation".into())
            }
            _ => Ok(Standing::Unjudged),
        }
    }

    /// Which of the timestamps that the mirrors offer is the current one. The first wins a tie.
    pub fn current<'c>(&self, offered: &[(Case<'c>, Standing)]) -> Option<&'c Authentic> {
        let rank = |(case, standing): &&(Case, Standing)| {
            let in_this_epoch =
                case.sighting.as_ref().is_some_and(|seen| seen.epoch == self.history.epoch.name);
            (in_this_epoch, case.timestamp.version(), matches!(standing, Standing::Refused(_)))
        };
        offered.iter().rev().max_by_key(rank).map(|(case, _)| case.timestamp)
    }
}
