//! Decides when a node polls, and logs the outcomes of its polls.

use std::time::{Duration, Instant};

use tuf_auditor_core::{
    audit::{Report, Verdict},
    serving::Pace,
};

use super::{Auditor, agenda::Agenda};
use crate::node::{Job, Repository, admission::POLLS, repository::Polling, review::review_after_a_poll};

/// A client that asks about an unknown timestamp brings on an early poll, but no sooner than this after the last one
/// began.
const QUESTION_GAP: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF_FACTOR: u32 = 8;
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// After this many local errors in a row, another node should lead for `SICK_LEAVE`.
const MOST_LOCAL_ERRORS: u32 = 3;
const SICK_LEAVE: Duration = Duration::from_secs(300);

/// Polls until polling is stopped. A repository has a thread only during a poll.
pub async fn keep_polling(auditor: Auditor) {
    let repository = auditor.repository.clone();
    let mut schedule = Schedule {
        agenda: Agenda::new(repository.settings.interval, Instant::now()),
        auditor,
        journal: Journal::default(),
        failures: 0,
        local_errors: 0,
    };
    while let Some(polling) = repository.begin_a_poll().await {
        let admitted = POLLS.wait().await;
        if !repository.may_poll() {
            continue;
        }
        let polled = admitted.run(move || (schedule.poll(polling), schedule)).await;
        let Ok((waits, same_schedule)) = polled else { return repository.give_up() };
        schedule = same_schedule;
        repository.rest(waits.rest).await;
        // The deep audit that clients were waiting for may have ended meanwhile.
        let is_behind = repository.store.head().serving.behind_since().is_some();
        let is_over = !is_behind && !waits.tries_again && !schedule.auditor.has_left_something();
        repository
            .wait_for_question(if is_over { waits.usual_delay } else { waits.delay } - waits.rest)
            .await;
    }
}

struct Schedule {
    auditor: Auditor,
    agenda: Agenda,
    journal: Journal,
    /// Counts the polls in a row that reached no verdict.
    failures: u32,
    /// Counts the polls in a row at which this machine had a fault.
    local_errors: u32,
}

/// The waits before the next poll. Each is counted from the end of the last poll.
struct Waits {
    /// The least wait. Not even a client's question starts the next poll sooner.
    rest: Duration,
    /// The next poll is due after this if clients are still waiting for something, and else after `usual_delay`.
    delay: Duration,
    usual_delay: Duration,
    tries_again: bool,
}

impl Schedule {
    fn poll(&mut self, polling: Polling) -> Waits {
        let repository = self.auditor.repository.clone();
        let _span = tracing::error_span!("poll", repository = repository.name()).entered();
        let started = Instant::now();
        let options = self.agenda.options_at(started, repository.store.status().misses_a_role_file());
        let outcome = self.auditor.poll(options);
        drop(polling);
        // The job that reviews each second meets the same error, and raises its alarm.
        _ = review_after_a_poll(&repository, None);
        match &outcome {
            Err(error) if repository.store.was_taken_over() => {
                tracing::info!("the poll is dropped: {error:#}")
            }
            _ => self.journal.record(&outcome),
        }
        if outcome.is_ok() {
            repository.store.tidy_in_the_background();
        }
        self.local_errors = count_local_errors(&repository, self.local_errors);
        // With a shared database, a failed poll is soon tried again. A takeover or a cut connection is over by then,
        // and a fault that lasts reaches `MOST_LOCAL_ERRORS` sooner, so that another node takes the repository.
        let tries_again =
            outcome.is_err() && repository.store.is_shared() && self.local_errors < MOST_LOCAL_ERRORS;
        let has_failed = !outcome.is_ok_and(|report| report.verdict != Verdict::Unverifiable);
        self.failures = if has_failed { self.failures.saturating_add(1) } else { 0 };
        self.waits_after(started.elapsed(), tries_again)
    }

    fn waits_after(&self, time_of_the_poll: Duration, tries_again: bool) -> Waits {
        let pause = self.auditor.pause();
        let interval = backoff(self.auditor.repository.settings.interval, self.failures);
        let usual_delay = interval.mul_f64(0.9 + 0.2 * fastrand::f64()).max(pause);
        let is_urgent = self.auditor.pace() == Pace::Urgent || tries_again;
        let delay = if is_urgent { usual_delay.min(QUESTION_GAP.max(pause)) } else { usual_delay };
        // Anyone can bring on a poll with a question. So after a failure the node rests for as long as the poll took,
        // or strangers could keep an expensive audit running without a break.
        let rest = if self.failures > 0 {
            time_of_the_poll.max(QUESTION_GAP)
        } else {
            QUESTION_GAP.saturating_sub(time_of_the_poll)
        };
        Waits { rest: rest.max(pause).min(delay), delay, usual_delay, tries_again }
    }
}

/// Returns the new count of polls in a row with a fault of this node, and marks the node as ailing at
/// `MOST_LOCAL_ERRORS`. An outage of the database does not count, because no node leads during one. A failure to mend a
/// damaged file does not count either, since that job is not tied to the leader.
fn count_local_errors(repository: &Repository, before: u32) -> u32 {
    let mut live = repository.live();
    let has_a_fault =
        live.local_error.is_some() || live.jobs_with_a_local_error().any(|job| job != Job::Mend);
    let count = if has_a_fault && live.leads() { before.saturating_add(1) } else { 0 };
    live.ailing_until = (count >= MOST_LOCAL_ERRORS).then(|| Instant::now() + SICK_LEAVE);
    count
}

/// One failure is usually a release caught halfway, so the wait grows only from the second.
fn backoff(interval: Duration, failures: u32) -> Duration {
    let factor = 2u32.saturating_pow(failures.saturating_sub(1)).min(LONGEST_BACKOFF_FACTOR);
    interval.saturating_mul(factor).min(LONGEST_BACKOFF).max(interval)
}

/// Logs news at once, and a state that lasts at its 1st, 10th, 100th … poll.
#[derive(Default)]
struct Journal {
    state: String,
    repeats: u64,
}

impl Journal {
    fn is_due(&mut self, state: String) -> bool {
        self.repeats = if state == self.state { self.repeats + 1 } else { 1 };
        self.state = state;
        10u64.pow(self.repeats.ilog10()) == self.repeats
    }

    fn record(&mut self, outcome: &anyhow::Result<Report>) {
        let report = match outcome {
            Ok(report) => report,
            Err(error) => {
                if self.is_due("local error".into()) {
                    tracing::error!(polls = self.repeats, "the poll has failed: {error:#}");
                }
                return;
            }
        };
        // The state leaves out the findings, so that an outage whose error keeps changing still counts as one state.
        let due = self.is_due(format!("{} {}", report.verdict, report.warning_count));
        if report.audited.is_empty() && !(due && (self.repeats == 1 || report.verdict != Verdict::Ok)) {
            return;
        }
        let version = report.timestamp_version;
        let polls = self.repeats;
        if report.countersignature.is_some() {
            tracing::info!(version, leaves = report.leaves, epoch = report.epoch, "the timestamp is signed");
        }
        if let (Some(from), Some(advice)) = (report.history_from, &report.history_advice) {
            tracing::info!("the history begins at timestamp {from}; to audit earlier ones, {advice}");
        }
        for finding in report.findings.iter().take(5) {
            let kind = finding.kind.name();
            let version = finding.timestamp_version;
            let total = report.finding_count;
            match report.verdict {
                Verdict::Violation => tracing::error!(kind, version, total, polls, "{}", finding.message),
                _ => tracing::warn!(kind, version, polls, "{}", finding.message),
            }
        }
        if let Some(first) = report.warnings.first() {
            tracing::warn!(kind = first.kind.name(), total = report.warning_count, "{}", first.message);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_a_bound_and_never_shrinks() {
        let waits = |seconds| {
            [0, 1, 2, 3, 4, u32::MAX]
                .map(|failures| backoff(Duration::from_secs(seconds), failures).as_secs())
        };
        assert_eq!(waits(30), [30, 30, 60, 120, 240, 240]);
        assert_eq!(waits(200), [200, 200, 300, 300, 300, 300]);
        assert_eq!(waits(3600), [3600; 6]);
    }

    #[test]
    fn a_lasting_state_is_logged_ever_more_rarely() {
        let mut journal = Journal::default();
        assert_eq!((0..5000).filter(|_| journal.is_due("down".into())).count(), 4);
        assert!(journal.is_due("up".into()));
    }
}
