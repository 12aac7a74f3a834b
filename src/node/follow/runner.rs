//! Runs one job's follower. It alone deals with leadership, waiting, stopping, errors and warnings.
//!
//! Each step has a thread to itself for as long as it takes, so a follower that stalls delays no other.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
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

const NO_CLAIM: &str = "this process may not write the history now";
/// The wait after a failure doubles from the first to the longest.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A job that has failed may get through its first steps again and again, so one good step does not end its alarm. That
/// ends when the job has nothing left to do, or has worked for this long.
const TIME_TO_RECOVER: Duration = Duration::from_secs(60);

pub struct Runner {
    repository: Arc<Repository>,
    job: Job,
    /// None before the first step, and after a failure.
    started: Option<StartedFollower>,
    /// Some from a failure in a node until the job has recovered.
    failure: Option<JobFailure>,
}

struct StartedFollower {
    follower: Box<dyn Follower>,
    claim: Option<Claim>,
    at: Instant,
}

struct JobFailure {
    logged_message: String,
    backoff: Duration,
}

/// What a runner waits for after a step.
enum Pause {
    Until(Wake),
    BackOff(Duration),
}

impl Runner {
    pub fn new(repository: Arc<Repository>, job: Job) -> Self {
        Self { repository, job, started: None, failure: None }
    }

    /// Only mending changes nothing that the history says, so every node of a cluster does it.
    fn needs_the_lead(&self) -> bool {
        self.job != Job::Mend
    }

    fn new_follower(&self, claim: Option<Claim>) -> Result<Box<dyn Follower>> {
        let repository = self.repository.clone();
        let claim = claim.context(NO_CLAIM);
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
            ensure!(lead.is_some() || !self.needs_the_lead(), NO_CLAIM);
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

        while !repository.has_stopped_following() {
            news.mark_unchanged();
            polls.mark_unchanged();
            let mut pause = Pause::Until(Wake::OnNews);
            if !self.is_idle_without_the_lead() {
                let admitted = STEPS.wait().await;
                if repository.has_stopped_following() {
                    break;
                }
                let stepped = admitted.run(move || (self.step_in_a_node(), self)).await;
                let Ok(stepped) = stepped else { return repository.give_up() };
                (pause, self) = stepped;
            }
            let next_step = async {
                match pause {
                    Pause::Until(wake) => {
                        wait_for(wake, &mut news, (job != Job::Mend).then_some(&mut polls)).await
                    }
                    Pause::BackOff(time) => {
                        back_off(time, job.is_awaited_by_clients().then_some(&mut polls)).await
                    }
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
        let may_work = |lead: &Lead| lead.is_history_fit || matches!(self.job, Job::Review | Job::Send(_));
        self.repository.lead().filter(|lead| self.needs_the_lead() && may_work(lead))
    }

    /// Spares a node that only serves a repository the threads for its jobs.
    fn is_idle_without_the_lead(&self) -> bool {
        self.needs_the_lead() && self.lead().is_none() && self.started.is_none() && self.failure.is_none()
    }

    fn step_in_a_node(&mut self) -> Pause {
        let _span =
            tracing::error_span!("follow", repository = self.repository.name(), job = self.job.name())
                .entered();
        let lead = self.lead();
        if lead.is_none() && self.needs_the_lead() {
            self.started = None;
            // A write that fails ends the claim too, and that failure is still this node's.
            if !self.repository.live().leads() {
                self.end_the_alarm();
            }
            return Pause::Until(Wake::OnNews);
        }
        match self.step(lead.as_ref(), &ProgressBar::hidden()) {
            Ok(wake) => Pause::Until(wake),
            Err(_) if self.was_called_off(lead.as_ref()) => Pause::Until(Wake::OnNews),
            Err(error) => {
                self.raise_the_alarm();
                Pause::BackOff(self.note_a_failure(&error))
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
        let started = self.started.take().filter(|started| started.claim == claim);
        let step = Step {
            head: self.repository.store.head(),
            has_polled: lead.is_some_and(|lead| lead.polls > 0),
            last_poll: lead.and_then(|lead| lead.last_poll.clone()),
            progress,
        };
        let work = || {
            let mut started = match started {
                Some(started) => started,
                None => {
                    StartedFollower { follower: self.new_follower(claim.clone())?, claim, at: Instant::now() }
                }
            };
            started.follower.step(&step).map(|done| (started, done))
        };
        let outcome = catch_unwind(AssertUnwindSafe(work));
        let (started, done) = outcome.unwrap_or_else(|_| Err(anyhow!("it stopped on an internal error")))?;
        let wake = done.wake;
        let has_recovered = wake != Wake::AtOnce || started.at.elapsed() >= TIME_TO_RECOVER;
        if let Some(claim) = &started.claim {
            self.record(claim, done, has_recovered)?;
        }
        if has_recovered {
            self.end_the_alarm();
        }
        self.started = Some(started);
        Ok(wake)
    }

    fn record(&self, claim: &Claim, done: Done, has_recovered: bool) -> Result<()> {
        let repository = &self.repository;
        let mut warnings = done.warnings.unwrap_or_else(|| self.own_warnings());
        if !has_recovered && self.failure.is_some() {
            warnings.extend(&self.warning_of_a_failure());
        }
        repository.save_warnings(claim, self.job, warnings)?;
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

    fn end_the_alarm(&mut self) {
        self.repository.live().failing_jobs.remove(&self.job);
        self.failure = None;
    }

    /// Logs the error, unless it is the same as the last. Gives the time to wait before the next try.
    fn note_a_failure(&mut self, error: &anyhow::Error) -> Duration {
        let message = format!("{}: {error:#}; trying again", self.job.loss());
        let before = self.failure.take();
        if before.as_ref().is_none_or(|before| before.logged_message != message) {
            match self.job.alarm() {
                Alarm::LocalError => tracing::error!("{message}"),
                Alarm::Warning(_) => tracing::warn!("{message}"),
            }
        }
        let backoff = before.map_or(FIRST_WAIT, |before| (2 * before.backoff).min(LONGEST_WAIT));
        self.failure = Some(JobFailure { logged_message: message, backoff });
        backoff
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
