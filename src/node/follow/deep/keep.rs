//! Commits what a deep audit has verified, together with how its targets differ from the last one's.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use serde_json::json;
use tuf_auditor_core::{
    changes::Doubt,
    digest::Digest,
    serving::{Binding, KeptNames, RoleFile, RoleFiles, TargetsToKeep, VerifiedRoles},
    tuf::Delegate,
};

use super::{
    DeepAudit, MOST_OUTAGES,
    difference::{Comparer, Difference},
    watch::Watched,
};
use crate::store::{Deep, Draft, Expiry, LONGEST_QUEUE, Status, TargetChecks, Unwritten, Watch};

impl DeepAudit<'_> {
    pub fn keep(self, files: Arc<RoleFiles>) -> Result<()> {
        let task = self.task;
        let store = self.store;
        let head = &self.task.head;
        let settings = self.upstream.settings;
        let before =
            head.roles.as_ref().map(|last| (together(&self.earlier, &self.held), last.other_bins_are_empty));
        let held = self.files_to_hold(&files);
        let passed_over = task.passed_over()?;
        let mut difference = match before.clone() {
            Some(before) => {
                Comparer::compare(&self, [before, (together(&files, &held), self.other_bins_are_empty())])?
            }
            None => Difference::default(),
        };
        let mut watched = Watched::default();
        if !settings.watch.is_empty() {
            let before = before.map(|(files, empty_bins)| self.view_of(files, empty_bins).under_any_keys());
            watched = self.follow_the_watch(&files, before, &passed_over, &mut difference)?;
        }
        let prepare = |files: &RoleFiles, earlier: &Option<VerifiedRoles>| {
            store.prepare_lines(files.all(), |file| &file.role, earlier.as_ref().map(|it| &it.index))
        };
        let index = prepare(&files, &head.roles)?;
        let held_index = prepare(&held, &head.held_roles)?;
        let watch_blobs = self.prepare_the_watch(&watched)?;
        let last_to_keep = head.roles.as_ref().and_then(|last| last.targets_to_keep.clone());
        let mut new_to_keep = None;
        if !settings.keep_targets.is_empty()
            && let Some(targets) = self.targets_to_keep(&files)?
        {
            let lines =
                store.prepare_lines(&targets, |(path, _)| path, last_to_keep.as_ref().map(|it| &it.names))?;
            new_to_keep = Some((lines, KeptNames::new(targets)));
        }

        let checks_lock = task.claim.lock_the_target_checks();
        let writer = task.claim.writer()?;
        let mut draft = writer.draft();
        let targets_to_keep = match new_to_keep {
            Some((lines, names)) => {
                let targets = TargetsToKeep { names: draft.put(&lines)?, patterns: task.patterns_to_keep() };
                store.remember_kept_names(&targets, names);
                Some(targets)
            }
            None => last_to_keep.filter(|_| !settings.keep_targets.is_empty()),
        };
        let roles = VerifiedRoles {
            tree: task.tree.root(),
            epoch: head.epoch_of_the_leaves(),
            index: draft.put(&index)?,
            failures: (!self.failures.is_empty()).then(|| Digest::of(json!(self.failures).to_string())),
            top_level: files.of_delegate(&Delegate::top_level(self.upstream.root)).and_then(|it| it.delegate),
            has_merkle_files: task.has_merkle_files,
            other_bins_are_empty: self.other_bins_are_empty(),
            withheld: watched.withheld,
            targets_to_keep,
        };
        let watch = match settings.watch.is_empty() {
            true => head.watch.clone(),
            false => Some(self.write_the_watch(&watch_blobs, watched.doubt, &roles, &mut draft)?),
        };
        let root = store.current_root()?;
        let entry = head.changes.last_with_news;
        let setup = &task.repository.setup(&root);
        let is_as_before =
            head.roles.as_ref() == Some(&roles) && head.watch == watch && passed_over.is_empty();
        if !is_as_before {
            let held_roles = VerifiedRoles { index: draft.put(&held_index)?, ..roles.clone() };
            let checks = match (&head.roles, settings.check_targets) {
                (Some(_), true) => {
                    Some(self.queue_for_download(checks_lock.read()?, &difference.fresh, &roles))
                }
                _ => None,
            };
            store.remember_role_files(&roles, files);
            writer.commit(|transaction| {
                transaction.keep(draft);
                for (&sequence, changes) in &watched.earlier_changes {
                    transaction.add_target_changes(sequence, changes, None)?;
                }
                for &sequence in &watched.unresolved {
                    transaction.amend_change(sequence, |entry| entry.unresolved = true)?;
                }
                if head.roles.is_some() || !difference.changes.is_empty() {
                    let covers_from = passed_over.first().map(|first| first.timestamp_version);
                    transaction.add_target_changes(entry, &difference.changes, covers_from)?;
                }
                if let Some(checks) = &checks {
                    transaction.put_target_checks(checks)?;
                }
                transaction.keep_the_watch(watch, entry);
                transaction.keep_roles(roles, (!held.all().is_empty()).then_some(held_roles), setup);
                Ok(())
            })?;
        }
        writer.amend_the_status(|status| self.report(status))
    }

    fn prepare_the_watch(&self, watched: &Watched) -> Result<[Unwritten; 2]> {
        let store = self.store;
        let last = self.task.head.watch.as_ref();
        Ok([
            store.prepare_lines(
                &Vec::from_iter(&watched.list.0),
                |(path, _)| path,
                last.map(|it| &it.paths),
            )?,
            store.prepare_lines(&watched.unbound_roles, |role| role, last.map(|it| &it.unbound_roles))?,
        ])
    }

    fn write_the_watch(
        &self,
        [paths, unbound_roles]: &[Unwritten; 2],
        doubt: Option<String>,
        roles: &VerifiedRoles,
        draft: &mut Draft,
    ) -> Result<Watch> {
        let last = self.task.head.watch.as_ref();
        let watched_now = &self.upstream.settings.watch;
        let mut patterns = last.map_or(Vec::new(), |last| last.patterns.clone());
        patterns.retain(|pattern| !watched_now.contains(pattern));
        patterns.extend(watched_now.iter().cloned());
        let since =
            last.and_then(|last| last.doubt.as_ref()).map_or_else(jiff::Timestamp::now, |it| it.since);
        Ok(Watch {
            paths: draft.put(paths)?,
            unbound_roles: draft.put(unbound_roles)?,
            patterns,
            basis: Watch::basis_of(roles, watched_now),
            doubt: doubt.map(|why| Doubt { since, why }),
        })
    }

    fn report(self, status: &mut Status) {
        let last = status.deep.take();
        let now = jiff::Timestamp::now();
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
            repeat: self.repeat,
            warnings: self.warnings,
            run: last.map_or(1, |last| last.run + 1),
        });
    }

    fn queue_for_download(
        &self,
        mut checks: TargetChecks,
        fresh: &[String],
        roles: &VerifiedRoles,
    ) -> TargetChecks {
        let has_missed_changes =
            checks.roles != self.store.head().roles.as_ref().map(VerifiedRoles::fingerprint);
        // A sweep can fill the queue too, so there is as much room again.
        let room = LONGEST_QUEUE.min((2 * LONGEST_QUEUE).saturating_sub(checks.queue.len()));
        if has_missed_changes || fresh.len() > room {
            checks.ask_for_sweeps();
        }
        checks.queue.extend(fresh.iter().take(room).cloned());
        checks.roles = Some(roles.fingerprint());
        checks
    }

    /// A role whose file cannot be had has not lost its targets, and what changes in it meanwhile must still be told.
    fn files_to_hold(&self, verified: &RoleFiles) -> RoleFiles {
        if self.failures.is_empty() && self.outages < MOST_OUTAGES {
            return RoleFiles::default();
        }
        let verified = BTreeSet::from_iter(verified.all().iter().map(|file| &file.role));
        let is_needed = |file: &&RoleFile| file.delegate.is_some() && !verified.contains(&file.role);
        let mut held =
            Vec::from_iter(self.earlier.all().iter().chain(self.held.all()).filter(is_needed).cloned());
        if self.task.is_in_a_new_epoch() {
            held.iter_mut().for_each(|file| file.binding = Binding::OfAnEarlierEpoch);
        }
        RoleFiles::new(held)
    }
}

fn together(verified: &Arc<RoleFiles>, held: &RoleFiles) -> Arc<RoleFiles> {
    match held.all() {
        [] => verified.clone(),
        held => Arc::new(RoleFiles::new([verified.all(), held].concat())),
    }
}
