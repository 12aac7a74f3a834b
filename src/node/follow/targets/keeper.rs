//! Downloads and stores the targets of `keep_targets`, and drops those that no release has any more.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::{Quoted, Unverifiable},
    serving::{Event, KeptName, KeptNames, KeptSoFar, TargetsToKeep},
};

use super::{download::Request, relay::download_beside, storing::Storing};
use crate::{
    mirrors::Mirrors,
    node::{Repository, upstream::start_progress},
    store::{Head, KeptContents, LooseOwner},
};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub struct Keeper {
    repository: Arc<Repository>,
    server: Mirrors,
    /// What it has last worked through.
    done: Vec<TargetsToKeep>,
    /// Those of them that clients had left by then.
    left_behind: Option<TargetsToKeep>,
    /// If that left some download failed: when to try again, and the wait before that.
    retry: Option<(Instant, Duration)>,
}

impl Keeper {
    pub(in crate::node) fn new(repository: Arc<Repository>, server: Mirrors) -> Self {
        Self { repository, server, done: Vec::new(), left_behind: None, retry: None }
    }

    /// Does nothing unless the releases have changed, or a failed download is due again.
    pub fn work(&mut self, progress: &ProgressBar) -> Result<()> {
        let repository = &*self.repository;
        let store = &self.repository.store;
        let is_due = self.retry.is_some_and(|(time, _)| time <= Instant::now());
        let is_done = |head: &Head| {
            head.targets_to_keep().into_iter().eq(&self.done)
                && head.targets_left_behind() == self.left_behind.as_ref()
        };
        if !is_due && is_done(&store.head()) {
            return Ok(());
        }
        let turn = repository.take_a_turn();
        store.free_loose_pages(LooseOwner::Targets)?;
        let claims = turn.claims;
        let head = store.head();
        let indexes = store.hold_all_pages();
        drop(turn);
        let releases = Vec::from_iter(head.targets_to_keep().into_iter().cloned());
        let left_behind = head.targets_left_behind().cloned();
        let names = releases.iter().map(|targets| store.kept_names(targets)).collect::<Result<Vec<_>>>()?;
        let mut storing = Storing::new(repository, claims, store.kept_contents(&head)?, progress);
        drop(indexes);
        let (Some(wanted), Some(_)) =
            (names.first(), head.roles.as_ref().and_then(|it| it.targets_to_keep.as_ref()))
        else {
            self.done = releases;
            self.left_behind = left_behind;
            return Ok(());
        };
        let keys_without = |dropped: Option<&TargetsToKeep>| {
            let others = releases.iter().zip(&names).filter(|(release, _)| Some(*release) != dropped);
            others.flat_map(|(_, names)| &names.all).map(|target| target.key).collect()
        };
        storing.keep_only(&keys_without(None));

        let version = head.latest.as_ref().map_or(0, |latest| latest.timestamp_version);
        // The release before is only for clients that are halfway, so it makes room for the one that all get.
        if self.lacks_room(wanted, storing.contents()) {
            storing.keep_only(&keys_without(left_behind.as_ref()));
        }
        let (lacking, mut warnings) = self.lacking(wanted, storing.contents(), version);
        let naming = repository.settings.naming_of_targets(&*store.current_root()?);
        let mut requests = Vec::new();
        let mut failures = BTreeMap::new();
        for (number, KeptName { path, content, .. }) in lacking.iter().copied().enumerate() {
            match naming.target(path, content) {
                Ok(file) => requests.push(Request { number, file, content }),
                Err(problem) => _ = failures.insert(number, problem),
            }
        }
        start_progress(progress, "keeping targets", Some(requests.len()));
        storing.expect(lacking.iter().map(|target| target.key).collect(), releases[0].clone());
        download_beside(&self.server, repository.settings.concurrency, requests, &mut storing)?;
        storing.commit()?;
        if storing.is_overtaken() {
            return Ok(());
        }
        failures.append(&mut storing.failures);
        add_failures(&lacking, &failures, storing.contents(), version, &mut warnings);

        let has_failed = warnings.count(WarningKind::BadTarget) > 0;
        let is_the_same = self.done.first() == releases.first();
        let wait =
            self.retry.filter(|_| is_the_same).map_or(FIRST_WAIT, |(_, wait)| (2 * wait).min(LONGEST_WAIT));
        let kept = releases
            .iter()
            .zip(&names)
            .map(|(it, names)| (it.fingerprint(), missing(names, storing.contents())));
        self.tell(claims, kept.collect(), warnings)?;
        self.left_behind = left_behind;
        self.done = releases;
        self.retry = has_failed.then(|| (Instant::now() + wait, wait));
        Ok(())
    }

    fn lacks_room(&self, wanted: &KeptNames, stored: &KeptContents) -> bool {
        let settings = &self.repository.settings;
        let mut seen = HashSet::new();
        let new = wanted.all.iter().filter(|it| !stored.contains_key(&it.key) && seen.insert(it.key));
        let new = new.filter_map(|it| it.content.length).filter(|&length| length <= settings.max_target_size);
        stored.values().map(|file| file.length).chain(new).fold(0, u64::saturating_add)
            > settings.max_kept_size
    }

    /// Those to download, and a warning for each that a limit leaves out.
    fn lacking<'n>(
        &self,
        wanted: &'n KeptNames,
        stored: &KeptContents,
        version: u64,
    ) -> (Vec<&'n KeptName>, Findings) {
        let settings = &self.repository.settings;
        let mut seen = HashSet::new();
        let mut room = settings.max_kept_size.saturating_sub(stored.values().map(|file| file.length).sum());
        let mut lacking = Vec::from_iter(
            wanted.all.iter().filter(|it| !stored.contains_key(&it.key) && seen.insert(it.key)),
        );
        // One large target then leaves out no small ones.
        lacking.sort_by_key(|target| target.content.length);
        let mut warnings = Findings::default();
        lacking.retain(|KeptName { path, content, .. }| {
            let length = content.length.unwrap_or(0);
            let why = match room.checked_sub(length) {
                _ if length > settings.max_target_size => "it is above max_target_size",
                None => "the kept targets would exceed max_kept_size",
                Some(left) => {
                    room = left;
                    return true;
                }
            };
            let message = || format!("target {} is not kept, as {why}", Quoted(path));
            let kind = WarningKind::UnkeptTarget;
            warnings.add_with(kind, || Finding::warning(kind, version, None, message()).about_target(path));
            false
        });
        (lacking, warnings)
    }

    fn tell(&self, claims: u64, kept: KeptSoFar, warnings: Findings) -> Result<()> {
        let repository = &self.repository;
        let store = &self.repository.store;
        let turn = repository.take_a_turn_after(claims)?;
        repository.replace_warnings(&turn, warnings, |status| &mut status.unkept_targets)?;
        let polled = Event::Polled { current: turn.last_poll.and_then(|poll| poll.signed) };
        store.tell(vec![Event::TargetsKept(kept), polled], &repository.setup(&*store.current_root()?))
    }
}

/// Those that an outage has left untried are only counted.
fn add_failures(
    lacking: &[&KeptName],
    failures: &BTreeMap<usize, Unverifiable>,
    stored: &KeptContents,
    version: u64,
    warnings: &mut Findings,
) {
    for (&number, problem) in failures {
        let path = &lacking[number].path;
        let kind = WarningKind::BadTarget;
        let message = || format!("target {} is not kept: {problem}", Quoted(path));
        warnings.add_with(kind, || Finding::warning(kind, version, None, message()).about_target(path));
    }
    let missing = lacking.iter().filter(|target| !stored.contains_key(&target.key)).count();
    warnings.add_unlisted(WarningKind::BadTarget, missing.saturating_sub(failures.len()) as u64);
}

/// Stands for those that are not stored, if there are any.
fn missing(names: &KeptNames, stored: &KeptContents) -> Option<Digest> {
    let keys =
        Vec::from_iter(names.all.iter().filter(|it| !stored.contains_key(&it.key)).flat_map(|it| it.key.0));
    (!keys.is_empty()).then(|| Digest::of(keys))
}
