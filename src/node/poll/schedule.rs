//! When a node polls, and what it says about it.

use std::time::{Duration, Instant};

use tuf_auditor_core::{
    audit::{Report, Verdict},
    serving::Pace,
};

use super::{Auditor, agenda::Agenda};
use crate::node::{Repository, follow::deep::missed_a_file, review::review};

/// How soon a client's question can bring on another poll.
const QUESTION_GAP: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF_FACTOR: u32 = 8;
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// After this many local errors in a row, another node should lead for `SICK_LEAVE`.
const MOST_LOCAL_ERRORS: u32 = 3;
const SICK_LEAVE: Duration = Duration::from_secs(300);

/// Polls until the repository is stopped.
pub fn keep_polling(mut auditor: Auditor) {
    let repository = auditor.repository.clone();
    let _span = tracing::error_span!("poll", repository = repository.name()).entered();
    let mut journal = Journal::default();
    let mut failures = 0u32;
    let mut local_errors = 0;
    let mut agenda = Agenda::new(repository.settings.interval, Instant::now());
    while let Some(polling) = repository.begin_a_poll() {
        let started = Instant::now();
        let options = agenda.options_at(started, missed_a_file(&repository.store.status()));
        let outcome = auditor.poll(options);
        drop(polling);
        review(&repository, None);
        match &outcome {
            Err(error) if repository.store.was_taken_over() => {
                tracing::info!("the poll is dropped: {error:#}")
            }
            _ => journal.record(&outcome),
        }
        if outcome.is_ok() {
            repository.store.tidy_in_the_background();
        }
        local_errors = count_local_errors(&repository, local_errors);
        // A takeover or a cut connection is over by now, and a fault that lasts should soon move the repository.
        let tries_again =
            outcome.is_err() && repository.store.is_shared() && local_errors < MOST_LOCAL_ERRORS;
        let failed = !outcome.is_ok_and(|report| report.verdict != Verdict::Unverifiable);
        failures = if failed { failures.saturating_add(1) } else { 0 };

        let usual_delay =
            backoff(repository.settings.interval, failures).mul_f64(0.9 + 0.2 * fastrand::f64());
        let usual_delay = usual_delay.max(auditor.pause());
        let is_urgent = auditor.pace() == Pace::Urgent;
        let delay = if is_urgent || tries_again {
            usual_delay.min(QUESTION_GAP.max(auditor.pause()))
        } else {
            usual_delay
        };
        // Anyone can ask, so questions must not keep a failing, expensive audit running without a break.
        let rest = if failed {
            started.elapsed().max(QUESTION_GAP)
        } else {
            QUESTION_GAP.saturating_sub(started.elapsed())
        };
        let rest = rest.max(auditor.pause()).min(delay);
        repository.rest(rest);
        // The deep audit that clients were waiting for may have ended meanwhile.
        let is_behind = repository.store.head().serving.behind_since().is_some();
        let is_over = !is_behind && !tries_again && !auditor.has_left_something();
        repository.wait_for_question(if is_over { usual_delay } else { delay } - rest);
    }
}

/// Those in a row. An outage of the database is no node's fault, and makes every node a follower.
fn count_local_errors(repository: &Repository, before: u32) -> u32 {
    let mut live = repository.live();
    let count = if live.local_error.is_some() && live.leads() { before.saturating_add(1) } else { 0 };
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
                    tracing::error!(polls = self.repeats, "{error:#}");
                }
                return;
            }
        };
        // An outage that keeps changing its symptom is still one outage.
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
