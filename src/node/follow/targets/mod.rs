//! Checks that the server has the targets that the roles list, and keeps some. It only ever warns.
//!
//! A node downloads on threads of its own, so that no deep audit waits.

mod batch;
mod download;
mod keeper;
mod mending;
mod queue;
mod relay;
mod storing;

use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use batch::{Job, Results, check_all};
use indicatif::ProgressBar;
use jiff::Timestamp;
pub use keeper::Keeper;
pub(super) use mending::mend_a_target;
use parking_lot::Mutex;
use queue::{Queue, is_due_again};
use tuf_auditor_client::fetch::{Location, Network, Sources};
use tuf_auditor_core::{
    audit::Findings,
    fault::Cause,
    round::PollOptions,
    tuf::{Naming, Root},
};

use super::deep::ParsedRoles;
use crate::{
    mirrors::Mirrors,
    node::{Repository, upstream::start_progress},
};

pub struct TargetChecker {
    server: Arc<Mutex<Mirrors>>,
    /// A sweep comes back to one role many times.
    parsed: ParsedRoles,
    /// Of the batch that is being downloaded.
    results: Option<mpsc::Receiver<Result<Results>>>,
}

/// The secret of `metadata` goes to the targets only if they have the same origin.
pub fn server_at(url: &Location, network: &Network, metadata: &Mirrors) -> Result<Mirrors> {
    Mirrors::new(Sources::at(std::slice::from_ref(url), network).with_the_secret_of(&metadata.sources))
}

impl TargetChecker {
    pub fn new(server: Mirrors) -> Self {
        Self { server: Arc::new(Mutex::new(server)), parsed: ParsedRoles::default(), results: None }
    }

    /// Gives the warnings as they stand.
    pub fn step(
        &mut self,
        repository: &Arc<Repository>,
        root: &Root,
        version: u64,
        options: PollOptions,
        progress: &ProgressBar,
    ) -> Result<Findings> {
        let mut queue = Queue::load(&repository.store, &repository.settings, &self.parsed, root)?;
        let before = queue.checks.clone();
        let naming = repository.settings.naming_of_targets(root);
        queue.plan(naming, Timestamp::now());
        if options.wait_for_the_targets {
            self.work_it_all_off(&mut queue, naming, progress)?;
        } else if self.collect(&mut queue)? {
            queue.refill()?;
            let interval = repository.settings.interval;
            let now = Timestamp::now();
            self.start(
                queue.next_batch(|failure| is_due_again(failure, interval, now))?,
                naming,
                repository,
            )?;
        }
        if queue.checks != before {
            repository.store.note_target_checks(&queue.checks)?;
        }
        if self.results.is_none() {
            self.parsed.shrink();
        }
        Ok(queue.warnings(version))
    }

    /// Each target that had failed is tried once.
    fn work_it_all_off(&self, queue: &mut Queue, naming: Naming, progress: &ProgressBar) -> Result<()> {
        start_progress(progress, "checking targets", None);
        let server = self.server.lock();
        let started = Timestamp::now();
        loop {
            let has_moved = queue.refill()?;
            let jobs = queue.next_batch(|failure| failure.tried_at != started)?;
            let count = jobs.len();
            let results = check_all(&server, naming, queue.settings.concurrency, jobs)?;
            let is_cut_short = results.len() < count;
            let mut problems = results.iter().filter_map(|(_, outcome)| outcome.as_ref().err());
            if let Some(outage) = problems.find(|problem| problem.cause == Cause::Unreachable) {
                tracing::warn!("some targets are not checked, and are left for the next audit: {outage}");
            }
            progress.inc(results.len() as u64);
            queue.take_in(results, started)?;
            // So that a run that is interrupted goes on from here.
            if count > 0 {
                queue.store.note_target_checks(&queue.checks)?;
            }
            if is_cut_short || (count == 0 && !has_moved) {
                return Ok(());
            }
        }
    }

    /// False while a batch is under way.
    fn collect(&mut self, queue: &mut Queue) -> Result<bool> {
        let results = match self.results.as_ref().map(mpsc::Receiver::try_recv) {
            None => return Ok(true),
            Some(Err(mpsc::TryRecvError::Empty)) => return Ok(false),
            Some(results) => results,
        };
        self.results = None;
        queue.take_in(
            results.context("the check of targets stopped on an internal error")??,
            Timestamp::now(),
        )?;
        Ok(true)
    }

    fn start(&mut self, jobs: Vec<Job>, naming: Naming, repository: &Arc<Repository>) -> Result<()> {
        if jobs.is_empty() {
            return Ok(());
        }
        let (sender, receiver) = mpsc::channel();
        let server = self.server.clone();
        let repository = repository.clone();
        let work = move || {
            let count = jobs.len();
            let results = check_all(&server.lock(), naming, repository.settings.concurrency, jobs);
            let is_whole = results.as_ref().is_ok_and(|results| results.len() == count);
            _ = sender.send(results);
            // After an outage, the usual interval is soon enough.
            if is_whole {
                repository.note_checked_targets();
            }
        };
        std::thread::Builder::new().name("targets".into()).spawn(work).context("cannot start a thread")?;
        self.results = Some(receiver);
        Ok(())
    }
}
