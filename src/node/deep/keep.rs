//! Commits what a deep audit has verified, together with how its targets differ from the last one's.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{DeepAudit, MOST_OUTAGES, difference::Comparer};
use crate::{
    serving::{Binding, RoleFile, RoleFiles, Setup, VerifiedRoles},
    store::{LONGEST_QUEUE, TargetChecks},
};

impl DeepAudit<'_> {
    pub fn keep(&mut self, roles: VerifiedRoles, files: &RoleFiles, setup: &Setup) -> Result<()> {
        let head = self.store.head();
        if head.roles.as_ref() == Some(&roles) {
            return Ok(());
        }
        let before = [of_roles(&self.earlier), of_roles(&self.held)].concat();
        let held = RoleFiles::new(self.files_to_hold(&before, files));
        let held_roles = match held.all() {
            [] => None,
            _ => {
                let index = self.draft.put_role_index(&held, head.held_roles.as_ref().map(|it| &it.index))?;
                Some(VerifiedRoles { index, ..roles.clone() })
            }
        };
        let now = RoleFiles::new([of_roles(files), of_roles(&held)].concat());
        let difference = match &head.roles {
            Some(last) => Some(
                Comparer::new(self.upstream, self.store, [(RoleFiles::new(before), last), (now, &roles)])
                    .run()?,
            ),
            None => None,
        };
        let checks = match (&difference, &self.upstream.settings.targets_to_check) {
            (Some(difference), Some(_)) => Some(self.queue_for_download(&difference.fresh, &roles)?),
            _ => None,
        };
        let draft = std::mem::replace(&mut self.draft, self.store.draft());
        self.store.commit(|transaction| {
            transaction.keep(draft);
            if let Some(difference) = &difference {
                transaction.add_target_changes(&difference.changes)?;
            }
            if let Some(checks) = &checks {
                transaction.put_target_checks(checks)?;
            }
            transaction.keep_roles(roles, held_roles, setup);
            Ok(())
        })
    }

    fn queue_for_download(&self, fresh: &[String], roles: &VerifiedRoles) -> Result<TargetChecks> {
        let mut checks = self.store.target_checks()?;
        let has_missed_changes =
            checks.roles != self.store.head().roles.as_ref().map(VerifiedRoles::fingerprint);
        // A sweep can fill the queue too, so there is as much room again.
        let room = LONGEST_QUEUE.min((2 * LONGEST_QUEUE).saturating_sub(checks.queue.len()));
        if has_missed_changes || fresh.len() > room {
            checks.ask_for_sweeps();
        }
        checks.queue.extend(fresh.iter().take(room).cloned());
        checks.roles = Some(roles.fingerprint());
        Ok(checks)
    }

    /// A role whose file cannot be had has not lost its targets, and what changes in it meanwhile must still be told.
    fn files_to_hold(&self, before: &[RoleFile], verified: &RoleFiles) -> Vec<RoleFile> {
        if self.failures.is_empty() && self.outages < MOST_OUTAGES {
            return Vec::new();
        }
        let verified = BTreeSet::from_iter(verified.all().iter().map(|file| &file.role));
        let mut held = Vec::from_iter(before.iter().filter(|file| !verified.contains(&file.role)).cloned());
        if self.is_a_new_epoch {
            held.iter_mut().for_each(|file| file.binding = Binding::OfAnEarlierEpoch);
        }
        held
    }
}

/// Without the Merkle files.
fn of_roles(files: &RoleFiles) -> Vec<RoleFile> {
    files.all().iter().filter(|file| file.delegate.is_some()).cloned().collect()
}
