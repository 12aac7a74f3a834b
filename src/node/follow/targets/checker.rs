//! With `check_targets`: one step chooses a batch of targets, and the next downloads it.

use std::sync::Arc;

use anyhow::Result;
use indicatif::ProgressBar;
use jiff::Timestamp;
use tuf_auditor_core::serving::VerifiedRoles;

use super::{
    batch::{Results, TargetToCheck, check_all},
    download::{is_an_outage, targets_server},
    queue::{Queue, is_due_again},
};
use crate::{
    mirrors::Mirrors,
    node::{
        Repository,
        follow::{
            deep::ParsedRoles,
            step::{Done, Follower, Step, Wake},
        },
        repository::EndedPoll,
        upstream::start_progress,
    },
    store::{Claim, Head},
};

pub(in crate::node::follow) struct TargetChecker {
    repository: Arc<Repository>,
    claim: Claim,
    server: Mirrors,
    /// A sweep comes back to one role many times.
    parsed: ParsedRoles,
    /// Each target that had failed before this time is tried again at once.
    started: Timestamp,
    /// The targets that the next step downloads.
    batch: Vec<TargetToCheck>,
    /// The results of the last batch, until they can be compared with the role files of the current release.
    results: Results,
    /// The role files that the last batch was chosen from.
    roles: Option<VerifiedRoles>,
    /// The number of the poll after which an outage cut a batch short. The next poll is soon enough to go on.
    cut_short_after: Option<u64>,
    /// Whether the last step had something to do.
    is_busy: bool,
}

impl TargetChecker {
    pub fn new(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        Ok(Self {
            server: targets_server(&repository)?,
            roles: repository.store.head().roles.clone(),
            repository,
            claim,
            parsed: ParsedRoles::default(),
            started: Timestamp::now(),
            batch: Vec::new(),
            results: Vec::new(),
            cut_short_after: None,
            is_busy: false,
        })
    }

    /// Under an unsigned timestamp, or before the deep audit has caught up, the server's targets are another release's.
    /// A busy repository may always be a release ahead, so a deep audit that has just ended will do.
    fn may_compare(&self, poll: &EndedPoll, head: &Head) -> bool {
        let newest = head.serving.newest().filter(|newest| Some(newest.timestamp_sha256) == poll.signed);
        newest.is_some_and(|newest| newest.roles.is_some() || head.roles != self.roles)
    }

    /// Takes in the last batch's results first.
    fn choose_a_batch(&mut self, poll: &EndedPoll, step: &Step) -> Result<Done> {
        let Repository { store, settings, .. } = &*self.repository;
        let now = Timestamp::now();
        self.roles = step.head.roles.clone();
        let lock = self.claim.lock_the_target_checks();
        let before = lock.read()?;
        let mut queue = Queue::new(before.clone(), store, settings, &self.parsed, &poll.root)?;
        queue.take_in(std::mem::take(&mut self.results), now)?;
        queue.plan(settings.naming_of_targets(&poll.root), now);
        let mut has_moved = false;
        if self.cut_short_after != Some(poll.number) {
            has_moved = queue.refill()?;
            // After the clock has stepped back, every failure would seem to be from before the start.
            let is_from_before = |tried_at| tried_at < self.started && self.started <= now;
            self.batch = queue
                .next_batch(|it| is_from_before(it.tried_at) || is_due_again(it, settings.interval, now))?;
        }
        if queue.checks != before {
            lock.save(&queue.checks)?;
        }
        let was_busy = std::mem::replace(&mut self.is_busy, has_moved || !self.batch.is_empty());
        if !self.is_busy {
            self.parsed.shrink();
        } else if !was_busy {
            start_progress(step.progress, "checking targets", None);
        }
        Ok(Done {
            warnings: Some(queue.warnings(step.head.latest.as_ref().map_or(0, |it| it.timestamp_version))),
            ..Done::waking(if self.is_busy { Wake::AtOnce } else { Wake::OnNews })
        })
    }

    fn download_the_batch(&mut self, poll: &EndedPoll, progress: &ProgressBar) -> Result<Done> {
        let settings = &self.repository.settings;
        let batch = std::mem::take(&mut self.batch);
        let count = batch.len();
        self.results =
            check_all(&self.server, settings.naming_of_targets(&poll.root), settings.concurrency, batch)?;
        progress.inc(self.results.len() as u64);
        if self.cut_short_after.is_none()
            && let Some((_, Err(outage))) = self.results.iter().find(|(_, outcome)| is_an_outage(outcome))
        {
            tracing::warn!("some targets are not checked, and are left for the next audit: {outage}");
        }
        self.cut_short_after = (self.results.len() < count).then_some(poll.number);
        Ok(Done::waking(Wake::AtOnce))
    }
}

impl Follower for TargetChecker {
    fn step(&mut self, step: &Step) -> Result<Done> {
        match &step.last_poll {
            Some(poll) if !self.batch.is_empty() => self.download_the_batch(poll, step.progress),
            Some(poll) if self.may_compare(poll, &step.head) => self.choose_a_batch(poll, step),
            _ => Ok(Done::default()),
        }
    }
}
