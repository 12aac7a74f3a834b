//! Commits what a deep audit has verified, together with how its targets differ from the last one's.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use serde_json::json;

use super::{DeepAudit, MOST_OUTAGES, difference::Comparer};
use crate::{
    audit::{Findings, WarningKind},
    digest::Digest,
    serving::{Binding, Event, RoleFile, RoleFiles, VerifiedRoles},
    store::{Deep, Expiry, LONGEST_QUEUE, Status, TargetChecks},
    tuf::Delegate,
};

impl DeepAudit<'_> {
    pub fn keep(self, files: Arc<RoleFiles>) -> Result<()> {
        let (task, store, head) = (self.task, self.store, &self.task.head);
        let before = [of_roles(&self.earlier), of_roles(&self.held)].concat();
        let held = RoleFiles::new(self.files_to_hold(&before, &files));
        let now = RoleFiles::new([of_roles(&files), of_roles(&held)].concat());
        let difference = match &head.roles {
            Some(last) => {
                let sides =
                    [(RoleFiles::new(before), last.other_bins_are_empty), (now, self.other_bins_are_empty())];
                Some(Comparer::new(self.upstream, store, self.parsed, sides).run()?)
            }
            None => None,
        };
        let prepare = |files: &RoleFiles, earlier: &Option<VerifiedRoles>| {
            store.prepare_lines(files.all(), |file| &file.role, earlier.as_ref().map(|it| &it.index))
        };
        let (index, held_index) = (prepare(&files, &head.roles)?, prepare(&held, &head.held_roles)?);

        let (turn, mut draft) = (task.take_a_turn()?, store.draft());
        let roles = VerifiedRoles {
            tree: task.tree.root(),
            epoch: head.epoch_of_the_leaves(),
            index: draft.put(&index)?,
            failures: (!self.failures.is_empty()).then(|| Digest::of(json!(self.failures).to_string())),
            top_level: files.of_delegate(&Delegate::top_level(self.upstream.root)).and_then(|it| it.delegate),
            has_merkle_files: task.has_merkle_files,
            other_bins_are_empty: self.other_bins_are_empty(),
        };
        let root = store.current_root()?;
        let setup = &task.repository.setup(&root);
        if head.roles.as_ref() != Some(&roles) || !store.head().loose.is_empty() {
            let held_roles = VerifiedRoles { index: draft.put(&held_index)?, ..roles.clone() };
            let checks = match (&difference, &self.upstream.settings.targets_to_check) {
                (Some(difference), Some(_)) => Some(self.queue_for_download(&difference.fresh, &roles)?),
                _ => None,
            };
            store.remember_role_files(&roles, files);
            store.commit(|transaction| {
                transaction.keep(draft);
                transaction.tie_loose_pages(head.next_page);
                if let Some(difference) = &difference {
                    transaction.add_target_changes(head.changes.last_with_new_leaves, &difference.changes)?;
                }
                if let Some(checks) = &checks {
                    transaction.put_target_checks(checks)?;
                }
                transaction.keep_roles(roles, (!held.all().is_empty()).then_some(held_roles), setup);
                Ok(())
            })?;
        }
        task.repository.amend_the_status(&turn, |status| self.report(status))?;
        store.tell(vec![Event::Polled { current: task.poll.signed }], setup)
    }

    fn report(self, status: &mut Status) {
        let (last, now, mut news) = (status.deep.take(), jiff::Timestamp::now(), Findings::default());
        for &kind in WarningKind::ALL {
            let before = last.as_ref().map_or(0, |last| last.warnings.count(kind));
            news.add_unlisted(kind, self.warnings.count(kind).saturating_sub(before));
        }
        self.task.repository.count_warnings(&news);
        if let Some(expires) = self.targets_expiry {
            status.note_expiry("targets", expires, now);
        }
        let with_its_first_sight = |(expires, role): (jiff::Timestamp, String)| {
            let mut known = last.iter().flat_map(|last| &last.delegated_expiry);
            let known = known.find(|(name, expiry)| *name == role && expiry.expires == expires);
            (role, known.map_or(Expiry { expires, first_seen: now }, |(_, expiry)| *expiry))
        };
        status.deep = Some(Deep {
            delegated_expiry: self.soonest_expiries.into_iter().map(with_its_first_sight).collect(),
            tree: self.task.tree.root(),
            root_version: self.upstream.root.version(),
            incomplete_at: (!self.failures.is_empty()).then(|| self.task.timestamp.digest()),
            repeat_at: self.repeat_at,
            warnings: self.warnings,
            run: last.map_or(1, |last| last.run + 1),
        });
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
        if self.task.is_in_a_new_epoch() {
            held.iter_mut().for_each(|file| file.binding = Binding::OfAnEarlierEpoch);
        }
        held
    }
}

/// Without the Merkle files.
fn of_roles(files: &RoleFiles) -> Vec<RoleFile> {
    files.all().iter().filter(|file| file.delegate.is_some()).cloned().collect()
}
