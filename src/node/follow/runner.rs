//! Runs one job's follower. It alone deals with leadership, waiting, stopping, errors and warnings.
//!
//! Each step has a thread to itself for as long as it takes, so a follower that stalls delays no other.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use tokio::{
    sync::watch::Receiver,
    time::{sleep, sleep_until, timeout},
};
use tuf_auditor_core::{
    audit::{Finding, Findings},
    serving::Event,
};

use super::{
    deep::DeepAuditor,
    export::{FullExporter, StatementExporter},
    map::MapAudit,
    mending::Mender,
    messages::{MessageSender, Reviewer},
    step::{Done, Follower, Step, Wake},
    targets::{Keeper, TargetChecker},
};
use crate::{
    node::{Job, Repository, admission::STEPS, job::Alarm, repository::Lead},
    store::Claim,
};

/// The wait after a failure doubles from the first to the longest.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub struct Runner {
    repository: Arc<Repository>,
    job: Job,
    /// With the claim that it was started under. None before the first step, and after a failure.
    follower: Option<(Box<dyn Follower>, Option<Claim>)>,
    /// The last error that was logged, for as long as the job fails.
    logged_error: Option<String>,
}

impl Runner {
    pub fn new(repository: Arc<Repository>, job: Job) -> Self {
        Self { repository, job, follower: None, logged_error: None }
    }

    /// Only mending changes nothing that the history says, so every node of a cluster does it.
    fn needs_the_lead(&self) -> bool {
        self.job != Job::Mend
    }

    fn start_a_follower(&self, claim: Option<Claim>) -> Result<Box<dyn Follower>> {
        let repository = self.repository.clone();
        let claim = claim.context("another process writes the history now");
        Ok(match self.job {
            Job::DeepAudit => Box::new(DeepAuditor::new(repository, claim?)?),
            Job::CheckTargets => Box::new(TargetChecker::new(repository, claim?)?),
            Job::KeepTargets => Box::new(Keeper::new(repository, claim?)?),
            Job::CompareAcrossTheMap => Box::new(MapAudit::new(repository)?),
            Job::Export => Box::new(StatementExporter::new(repository, claim?)?),
            Job::FullExport => Box::new(FullExporter::new(repository, claim?)?),
            Job::Review => Box::new(Reviewer { repository, claim: claim? }),
            Job::Send(channel) => Box::new(MessageSender::new(repository, claim?, channel)?),
            Job::Mend => Box::new(Mender { repository }),
        })
    }

    /// For a single audit, which has no later chance. The caller must show the error.
    pub fn run_until_idle(mut self, progress: &ProgressBar) -> Result<()> {
        loop {
            let lead = self.lead();
            ensure!(lead.is_some() || !self.needs_the_lead(), "another process writes the history now");
            let outcome = self.step(lead.as_ref(), progress);
            if outcome.inspect_err(|_| self.raise_the_alarm())? != Wake::AtOnce {
                return Ok(());
            }
        }
    }

    /// For a node. It ends when following is stopped, after the step that is under way.
    pub async fn keep_running(mut self) {
        let repository = self.repository.clone();
        let job = self.job;
        let store = &repository.store;
        let mut news = if job == Job::Mend { store.news_of_damage() } else { store.news() };
        let mut polls = repository.news_of_the_lead();
        let mut backoff = Duration::ZERO;
        while !repository.has_stopped_following() {
            news.mark_unchanged();
            polls.mark_unchanged();
            let mut wake = Some(Wake::OnNews);
            if !self.is_idle_without_the_lead() {
                let admitted = STEPS.wait().await;
                if repository.has_stopped_following() {
                    break;
                }
                let stepped = admitted.run(move || (self.step_in_a_node(), self)).await;
                let Ok(stepped) = stepped else { return repository.give_up() };
                (wake, self) = stepped;
            }
            backoff =
                if wake.is_none() { (2 * backoff).clamp(FIRST_WAIT, LONGEST_WAIT) } else { Duration::ZERO };
            let next_step = async {
                match wake {
                    Some(wake) => wait_for(wake, &mut news, (job != Job::Mend).then_some(&mut polls)).await,
                    None => back_off(backoff, job.is_awaited_by_clients().then_some(&mut polls)).await,
                }
            };
            tokio::select! {
                () = next_step => {}
                () = repository.until_following_is_stopped() => {}
            }
        }
        // Dropping a follower may wait for a server, which the runtime's workers must not.
        _ = tokio::task::spawn_blocking(move || drop(self)).await;
    }

    fn lead(&self) -> Option<Lead> {
        self.repository.lead().filter(|_| self.needs_the_lead())
    }

    /// Spares a node that only serves a repository the threads for its jobs.
    fn is_idle_without_the_lead(&self) -> bool {
        self.needs_the_lead()
            && self.lead().is_none()
            && self.follower.is_none()
            && self.logged_error.is_none()
    }

    /// None after a failure.
    fn step_in_a_node(&mut self) -> Option<Wake> {
        let _span =
            tracing::error_span!("follow", repository = self.repository.name(), job = self.job.name())
                .entered();
        let lead = self.lead();
        if lead.is_none() && self.needs_the_lead() {
            self.follower = None;
            // A write that fails ends the claim too, and that failure is still this node's.
            if !self.repository.live().leads() {
                self.repository.live().failing_jobs.remove(&self.job);
                self.logged_error = None;
            }
            return Some(Wake::OnNews);
        }
        match self.step(lead.as_ref(), &ProgressBar::hidden()) {
            Ok(wake) => {
                self.logged_error = None;
                Some(wake)
            }
            Err(_) if self.was_called_off(lead.as_ref()) => Some(Wake::OnNews),
            Err(error) => {
                self.log(&error);
                self.raise_the_alarm();
                None
            }
        }
    }

    /// Whether a step has failed only because the work is no longer this follower's to do.
    fn was_called_off(&self, lead: Option<&Lead>) -> bool {
        self.repository.has_stopped_following()
            || lead.is_some_and(|lead| lead.claim.is_replaced() || self.repository.store.was_taken_over())
    }

    fn step(&mut self, lead: Option<&Lead>, progress: &ProgressBar) -> Result<Wake> {
        let claim = lead.map(|lead| lead.claim.clone());
        let follower = self.follower.take().filter(|(_, its_claim)| *its_claim == claim);
        let step = Step {
            head: self.repository.store.head(),
            has_polled: lead.is_some_and(|lead| lead.polls > 0),
            last_poll: lead.and_then(|lead| lead.last_poll.clone()),
            progress,
        };
        let work = || {
            let mut follower = match follower {
                Some((follower, _)) => follower,
                None => self.start_a_follower(claim.clone())?,
            };
            follower.step(&step).map(|done| (follower, done))
        };
        let outcome = catch_unwind(AssertUnwindSafe(work));
        let (follower, done) = outcome.unwrap_or_else(|_| Err(anyhow!("it stopped on an internal error")))?;
        let wake = done.wake;
        if let Some(claim) = &claim {
            self.record(claim, done)?;
        }
        self.repository.live().failing_jobs.remove(&self.job);
        self.follower = Some((follower, claim));
        Ok(wake)
    }

    fn record(&self, claim: &Claim, done: Done) -> Result<()> {
        let repository = &self.repository;
        repository.save_warnings(claim, self.job, done.warnings.unwrap_or_else(|| self.own_warnings()))?;
        let Some(mut events) = done.news_for_clients else { return Ok(()) };
        let writer = claim.writer()?;
        events.push(Event::Polled { current: repository.last_poll().and_then(|poll| poll.signed) });
        writer.tell(events, &repository.setup(&*repository.store.current_root()?))
    }

    /// The job's stored warnings, without the one that a failure adds.
    fn own_warnings(&self) -> Findings {
        let mut warnings = self.repository.warnings_of(self.job);
        warnings.remove_those_in(&self.warning_of_a_failure());
        warnings
    }

    /// Empty for a job whose failure is a local error.
    fn warning_of_a_failure(&self) -> Findings {
        let mut warnings = Findings::default();
        if let Alarm::Warning(kind) = self.job.alarm() {
            warnings.add(Finding::new(
                kind,
                None,
                format!("{}; the auditor's log has the cause", self.job.loss()),
            ));
        }
        warnings
    }

    fn raise_the_alarm(&self) {
        if let Some(lead) = self.lead() {
            let mut warnings = self.own_warnings();
            warnings.extend(&self.warning_of_a_failure());
            // If the history cannot be written, the next poll reports a local error.
            _ = self.repository.save_warnings(&lead.claim, self.job, warnings);
        }
        self.repository.live().failing_jobs.insert(self.job);
    }

    /// An error that lasts is logged once.
    fn log(&mut self, error: &anyhow::Error) {
        let message = format!("{}: {error:#}; trying again", self.job.loss());
        if self.logged_error.as_ref() != Some(&message) {
            match self.job.alarm() {
                Alarm::LocalError => tracing::error!("{message}"),
                Alarm::Warning(_) => tracing::warn!("{message}"),
            }
        }
        self.logged_error = Some(message);
    }
}

async fn wait_for(wake: Wake, news: &mut Receiver<()>, polls: Option<&mut Receiver<Option<Lead>>>) {
    let deadline = match wake {
        Wake::AtOnce => return,
        Wake::OnNews => None,
        Wake::By(time) => Some(time),
    };
    tokio::select! {
        _ = news.changed() => {}
        Some(_) = async { Some(polls?.changed().await) } => {}
        Some(()) = async { sleep_until(deadline?.into()).await; Some(()) } => {}
    }
}

/// Waits for `time`, or with `polls` only until the next of those. It is never less than the first wait.
async fn back_off(time: Duration, polls: Option<&mut Receiver<Option<Lead>>>) {
    let Some(polls) = polls else { return sleep(time).await };
    sleep(FIRST_WAIT).await;
    _ = timeout(time - FIRST_WAIT, polls.changed()).await;
}
