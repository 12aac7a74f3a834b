//! Gathers the states that a person should hear of if they last.

use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use tuf_auditor_core::messages::{Expiring, Failing, Trouble};

use super::Repository;
use crate::store::Claim;

/// `audit_at` is the time by which an `audit` judges expiry, and None in a node.
pub(super) fn review(repository: &Repository, claim: &Claim, audit_at: Option<Timestamp>) -> Result<()> {
    let settings = &repository.settings;
    let now = Timestamp::now();
    // A node may need two polls to see that something has passed.
    let polls = if audit_at.is_none() { 2 * settings.interval } else { Duration::ZERO };
    let failures = failures(repository);
    let roles = expiries(repository);
    claim.review(|told| {
        let mut messages = told.review_failures(&failures, settings.notify_after + polls, now);
        messages.extend(told.review_expiries(&roles, audit_at.unwrap_or(now)));
        messages
    })
}

/// Does nothing without a claim, since no message can be kept then.
pub(super) fn review_after_a_poll(repository: &Repository, audit_at: Option<Timestamp>) -> Result<()> {
    let Some(lead) = repository.lead() else { return Ok(()) };
    review(repository, &lead.claim, audit_at).context("cannot keep a message")
}

fn failures(repository: &Repository) -> Vec<Failing> {
    let head = repository.store.head();
    let status = repository.store.status();
    let live = repository.live().clone();
    let report = status.report.as_ref();
    let mut failures = Vec::new();
    // A first audit may take long without anything being wrong.
    if let Some(since) = status.unsigned_since.or(live.polling_since.filter(|_| head.latest.is_some())) {
        let why = match report.and_then(|report| report.findings.first()) {
            _ if live.has_an_error() => "a fault of the auditor's own machine; its log has the cause".into(),
            Some(finding) => format!("{}: {}", finding.kind, finding.message),
            None => "a poll does not end".into(),
        };
        failures.push(Failing { trouble: Trouble::NoSignature, since, why });
    }
    if let Some(since) = head.serving.behind_since() {
        let why = match report.and_then(|report| report.warnings.first()) {
            Some(warning) => format!("{}: {}", warning.kind, warning.message),
            None => "they wait for role files, or for a release that the newest root accepts".into(),
        };
        failures.push(Failing { trouble: Trouble::ClientsBehind, since, why });
    }
    if let Some(doubt) = repository.doubt_of_the_watch() {
        failures.push(Failing { trouble: Trouble::WatchUnknown, since: doubt.since, why: doubt.why });
    }
    // A run without the watch cannot say that it has recovered.
    if repository.settings.watch.is_empty() && head.outbox.told.is_failing(Trouble::WatchUnknown) {
        failures.push(Failing {
            trouble: Trouble::WatchUnknown,
            since: Timestamp::UNIX_EPOCH,
            why: String::new(),
        });
    }
    failures
}

fn expiries(repository: &Repository) -> Vec<Expiring> {
    let status = repository.store.status();
    let deep = status.deep.iter().filter(|_| repository.settings.deep);
    let delegated = deep.flat_map(|deep| &deep.delegated_expiry).map(|(role, expiry)| (role, expiry));
    let mut roles = Vec::new();
    for (role, expiry) in status.expiry.iter().chain(delegated) {
        roles.push(Expiring { role: role.clone(), expires: expiry.expires, first_seen: expiry.first_seen });
    }
    roles
}
