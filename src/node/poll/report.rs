//! The end of a poll: its report, its checkpoint, and the status that the server shows.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Checkpoint, Findings, Report, Verdict},
    round::Poll,
    tuf::Root,
};

use super::clock::Clock;
use crate::{
    node::Repository,
    signer::Signer,
    store::{SourceStatus, Status, Writer},
};

/// Notes the poll's verdicts in the status, and which timestamps still await a signature. `sequence` is the end of the
/// log after the poll, which began at `started`.
pub(super) fn record_the_poll(poll: &Poll, status: &mut Status, sequence: u64, started: jiff::Timestamp) {
    let mut refused = Vec::new();
    for &(version, digest, verdict) in &poll.verdicts {
        status.note_verdict(version, digest, verdict);
        if verdict == Verdict::Violation {
            refused.push(digest);
        }
    }
    status.unsigned_since = status.unsigned_since.or(Some(started)).filter(|_| !poll.current_is_signed);
    status.awaited.update(&poll.newer, &refused, sequence, started);
}

pub(super) struct Reporter<'a> {
    pub repository: &'a Repository,
    pub signer: &'a Signer,
    pub clock: &'a Clock,
    pub root: &'a Root,
    pub poll: &'a Poll,
}

impl Reporter<'_> {
    /// Signs the checkpoint, stores it with the report in the status, and returns the report. `status` is the poll's
    /// own copy, which it took at its start and has updated since.
    pub fn publish(&self, writer: &Writer, mut status: Status) -> Result<Report> {
        let store = &self.repository.store;
        let head = store.head();
        let now = self.clock.signing_time(store)?;
        head.check_that_it_is_no_old_copy()?;
        let mut report = self.report(now);
        self.update(&mut status, now);
        // The operator may have given a newer root than the mirrors lead to. That root may revoke the keys of the last
        // signed timestamp, so the checkpoint tells clients its version.
        let given_root = self.repository.given_root.as_ref().map(|(root, _)| root.version());
        let checkpoint = Checkpoint {
            repository: report.repository.clone(),
            sequence: head.sequence(),
            attestation_sha256: head.latest.as_ref().map(|latest| latest.attestation_sha256),
            previous_key: head.previous_key(),
            root_version: Some(self.root.version()),
            given_root_version: given_root.filter(|&given| given > self.root.version()),
            last_ok: if report.verdict == Verdict::Unverifiable { status.last_ok } else { None },
            newer_since: status.awaited.since(),
            verdict: report.verdict,
            issued_at: now,
        };
        status.checkpoint = Some(self.signer.sign_checkpoint(&checkpoint, self.root)?.to_json());
        let warnings = self.warnings();
        writer.amend_the_status(|stored| {
            // The followers save their warnings without the writer, so those may have changed during the poll.
            status.warnings = std::mem::take(&mut stored.warnings);
            report.set_warnings(self.repository.replace_the_polls_warnings(&mut status.warnings, warnings));
            status.report = Some(report.clone());
            *stored = status;
        })?;
        Ok(report)
    }

    fn report(&self, now: jiff::Timestamp) -> Report {
        let poll = self.poll;
        let current = self.poll.current.as_ref();
        let blank = self.repository.blank_report();
        let mut audited = poll.audited.clone();
        audited.sort_unstable();
        audited.dedup();
        Report {
            verdict: poll.findings.verdict(),
            timestamp_version: current.map(|current| current.version()),
            timestamp_sha256: current.map(|current| current.digest()),
            merkle_root: current.and_then(|current| current.merkle_root()),
            leaves: current
                .and_then(|current| poll.leaves.get(&current.digest()))
                .map_or(blank.leaves, |&count| count),
            audited,
            history_advice: blank.history_from.and_then(|from| self.advice_on_a_history_from(from)),
            findings: poll.findings.listed.clone(),
            finding_count: poll.findings.total(),
            countersignature: poll.countersignature.clone(),
            polled_at: Some(now),
            ..blank
        }
    }

    fn advice_on_a_history_from(&self, version: u64) -> Option<String> {
        if !self.poll.is_the_first || self.poll.has_started_from_a_peer || version == 1 {
            return None;
        }
        let first_root = self.repository.store.head().first_root;
        let served = "the repository must serve them as N.timestamp.json, under its present keys";
        Some(match first_root {
            _ if self.poll.has_left_a_backlog => "start a new history with a higher max_catch_up".into(),
            1 => served.into(),
            _ => format!(
                "start a new history with an older trusted --root than version {first_root}, and {served}"
            ),
        })
    }

    fn warnings(&self) -> Findings {
        let head = self.repository.store.head();
        let mut warnings = self.poll.warnings.clone();
        if let (Some(current), Some(passed)) = (&self.poll.current, &head.history.passed)
            && current.digest() == passed.digest
            && !self.poll.audited.contains(&passed.version)
        {
            warnings.extend(&passed.warnings);
        }
        warnings.extend(&self.poll.conditions);
        warnings
    }

    fn update(&self, status: &mut Status, now: jiff::Timestamp) {
        let poll = self.poll;
        let head = self.repository.store.head();
        status.note_expiry("root", self.root.header.expires, now);
        if let Some(current) = &poll.current {
            status.observed_version = current.version();
            status.note_expiry("timestamp", current.header.expires, now);
            let verdict = if poll.current_is_signed { Verdict::Ok } else { poll.findings.verdict() };
            status.note_verdict(current.version(), current.digest(), verdict);
        }
        match head.history.passed.as_ref().and_then(|passed| passed.snapshot.as_ref()) {
            Some(snapshot) => status.note_expiry("snapshot", snapshot.expires(), now),
            None => _ = status.expiry.remove("snapshot"),
        }
        if !self.repository.settings.deep {
            status.expiry.remove("targets");
        }
        if poll.current_is_signed {
            status.last_ok = Some(now);
        }
        let sources = self.repository.mirrors.iter().chain(&self.repository.peers).map(|source| {
            let is_up = source.up.load(Relaxed);
            let timestamp_version = source.timestamp_version.load(Relaxed);
            (source.location.to_string(), SourceStatus { is_up, timestamp_version })
        });
        status.sources = sources.collect();
        status.export_failing = self.repository.live().has_a_failing_export();
    }
}
