//! Decides which targets are downloaded next, and remembers what came of it.

use std::{
    collections::BTreeSet,
    ops::Bound,
    time::{Duration, Instant},
};

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::{Cause, Quoted, separate},
    tuf::{Content, Delegate, Naming, Root, find_target},
};

use super::batch::{Results, TargetToCheck};
use crate::{
    node::{
        Settings,
        follow::deep::{CachedRoles, ParsedRoles},
    },
    store::{FailedTarget, LONGEST_PATH, LONGEST_QUEUE, Store, SweepCursor, TargetChecks},
};

const BATCH: usize = 500;
/// While this many are bad, only they and the watched ones are tried.
const MOST_FAILED: usize = 500;
/// A sweep has the lock on the target checks, and the next deep audit waits for that.
const TIME_FOR_A_STEP: Duration = Duration::from_millis(250);
const DAY: SignedDuration = SignedDuration::from_hours(24);
const HOUR: SignedDuration = SignedDuration::from_hours(1);

pub(super) struct Queue<'a> {
    pub checks: TargetChecks,
    store: &'a Store,
    parsed: ParsedRoles,
    settings: &'a Settings,
    top: Delegate,
    roles: CachedRoles<'a>,
}

impl<'a> Queue<'a> {
    pub fn new(
        checks: TargetChecks,
        store: &'a Store,
        settings: &'a Settings,
        parsed: &ParsedRoles,
        root: &Root,
    ) -> Result<Self> {
        let roles = CachedRoles::of_the_last_deep_audit(store, parsed)?;
        Ok(Self { checks, store, parsed: parsed.clone(), settings, top: Delegate::top_level(root), roles })
    }

    /// Starts the sweeps that are due.
    pub fn plan(&mut self, naming: Naming, now: Timestamp) {
        let checks = &mut self.checks;
        let head = self.store.head();
        let roles = head.roles.as_ref().map(|roles| roles.fingerprint());
        let url = self.settings.targets_url.as_ref().map(ToString::to_string);
        let source = Some(Digest::of(json!([url, naming.consistent]).to_string()));
        let has_every_role = head.roles.as_ref().is_some_and(|roles| roles.failures.is_none());
        if (checks.roles, checks.source) != (roles, source) || (checks.has_skipped_paths && has_every_role) {
            checks.roles = roles;
            checks.source = source;
            checks.has_skipped_paths = false;
            checks.ask_for_sweeps();
        }
        if checks.sweep.is_none() && std::mem::take(&mut checks.needs_a_sweep) {
            checks.sweep = Some(SweepCursor::default());
        }
        let is_due = checks.daily_sweep_began.is_none_or(|began| now.duration_since(began).abs() >= DAY);
        if is_due && checks.daily_sweep.is_none() && !self.settings.watch.is_empty() {
            checks.daily_sweep = Some(SweepCursor::default());
            checks.daily_sweep_began = Some(now);
        }
    }

    /// Each sweep adds its next paths. Says whether any has moved.
    pub fn refill(&mut self) -> Result<bool> {
        let before = (self.checks.daily_sweep.clone(), self.checks.sweep.clone());
        let settings = self.settings;
        let daily = self.checks.daily_sweep.take();
        self.checks.daily_sweep = self.advance(daily, |path| settings.watches(path))?;
        if self.checks.queue.len() < BATCH {
            let sweep = self.checks.sweep.take();
            self.checks.sweep = self.advance(sweep, |_| true)?;
        }
        Ok(before != (self.checks.daily_sweep.clone(), self.checks.sweep.clone()))
    }

    /// None once it has passed the last role.
    fn advance(
        &mut self,
        cursor: Option<SweepCursor>,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Option<SweepCursor>> {
        let Some(mut cursor) = cursor else { return Ok(None) };
        let files = self.store.last_role_files()?;
        let started = Instant::now();
        let mut queued = self.checks.queue.iter().filter(|path| is_wanted(path)).count();
        let start = files.all().partition_point(|file| file.role < cursor.role);
        for file in files.all()[start..].iter().filter(|file| file.delegate.is_some()) {
            let from = match cursor.path.clone() {
                _ if file.role > cursor.role => Bound::Unbounded,
                Some(path) => Bound::Excluded(path),
                None => continue,
            };
            if started.elapsed() > TIME_FOR_A_STEP {
                return Ok(Some(cursor));
            }
            let role = separate(self.parsed.get(self.store, file))?;
            for (path, _) in role.iter().flat_map(|role| role.targets.range((from.clone(), Bound::Unbounded)))
            {
                if path.len() > LONGEST_PATH || !is_wanted(path) {
                    continue;
                }
                if queued >= LONGEST_QUEUE {
                    return Ok(Some(cursor));
                }
                queued += usize::from(self.checks.queue.insert(path.clone()));
                cursor = SweepCursor { role: file.role.clone(), path: Some(path.clone()) };
            }
            cursor = SweepCursor { role: file.role.clone(), path: None };
        }
        Ok(None)
    }

    /// The outer None is for a search that fails, as it does for clients while a role is missing.
    fn find(&mut self, path: &str) -> Result<Option<Option<Content>>> {
        Ok(separate(find_target(&mut self.roles, &self.top, path))?
            .ok()
            .map(|found| found.map(|found| found.content)))
    }

    /// `is_due` says whether a target that has failed is tried again.
    pub fn next_batch(&mut self, is_due: impl Fn(&FailedTarget) -> bool) -> Result<Vec<TargetToCheck>> {
        let TargetChecks { queue, failed, .. } = &self.checks;
        let has_room = failed.len() < MOST_FAILED;
        let mut paths = BTreeSet::from_iter(failed.iter().filter(|(_, it)| is_due(it)).map(|(path, _)| path));
        paths.extend(
            queue
                .iter()
                .filter(|path| has_room || (self.settings.watches(path) && failed.len() < 2 * MOST_FAILED)),
        );
        let mut paths = Vec::from_iter(paths.into_iter().cloned());
        // Whatever has waited longest goes first, so that a few that keep failing do not block the rest.
        paths.sort_by_cached_key(|path| {
            (failed.get(path).map(|it| it.tried_at), !self.settings.watches(path))
        });
        let mut batch = Vec::new();
        for path in paths {
            match self.find(&path)? {
                Some(Some(content)) if content.length <= Some(self.settings.max_target_size) => {
                    batch.push(TargetToCheck { path, content });
                }
                Some(Some(_)) => {
                    tracing::warn!(
                        "the target {} is not checked, as it is above max_target_size",
                        Quoted(&path)
                    );
                    self.forget(&path);
                }
                Some(None) => self.forget(&path),
                None => self.checks.has_skipped_paths |= self.checks.queue.remove(&path),
            }
            if batch.len() >= BATCH {
                break;
            }
        }
        Ok(batch)
    }

    fn forget(&mut self, path: &str) {
        self.checks.queue.remove(path);
        self.checks.failed.remove(path);
    }

    pub fn take_in(&mut self, results: Results, now: Timestamp) -> Result<()> {
        for (TargetToCheck { path, content }, outcome) in results {
            // A release may have come during the download.
            if self.find(&path)? != Some(Some(content)) {
                continue;
            }
            let before = self.checks.failed.get(&path).cloned();
            self.forget(&path);
            let Err(problem) = outcome else { continue };
            let is_an_outage = problem.cause == Cause::Unreachable;
            let failure = match before {
                // An outage mends nothing.
                Some(before) if is_an_outage && !before.is_an_outage => {
                    FailedTarget { tried_at: now, ..before }
                }
                before => {
                    let since = before.map_or(now, |before| before.since);
                    let message = format!("target {}: {problem}", Quoted(&path));
                    FailedTarget { message, is_an_outage, since, tried_at: now }
                }
            };
            self.checks.failed.insert(path, failure);
        }
        Ok(())
    }

    /// A brief outage says nothing about a target.
    pub fn warnings(&self, timestamp_version: u64) -> Findings {
        let mut failed = Vec::from_iter(&self.checks.failed);
        failed.retain(|(_, it)| !it.is_an_outage || it.tried_at.duration_since(it.since) >= HOUR);
        failed.sort_by_cached_key(|(path, _)| !self.settings.watches(path));
        let mut warnings = Findings::default();
        for (path, failure) in failed {
            let warning =
                Finding::warning(WarningKind::BadTarget, timestamp_version, None, failure.message.clone());
            warnings.add(warning.about_target(path));
        }
        warnings
    }
}

/// The wait doubles, from the poll interval up to an hour.
pub(super) fn is_due_again(failure: &FailedTarget, interval: Duration, now: Timestamp) -> bool {
    let wait =
        failure.tried_at.duration_since(failure.since).unsigned_abs().max(interval).min(HOUR.unsigned_abs());
    now.duration_since(failure.tried_at).unsigned_abs() >= wait
}
