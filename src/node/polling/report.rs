//! The end of a poll: its report, its checkpoint, and the status that the server shows.

use anyhow::Result;

use super::{Auditor, poll::Poll};
use crate::audit::{Checkpoint, Report, Verdict};

impl Auditor {
    pub fn publish(&self, poll: &mut Poll) -> Result<Report> {
        let (head, now, verdict) =
            (self.store().head(), self.clock.signing_time(self.store())?, poll.findings.verdict());
        let (current, status) = (poll.current.as_ref(), &mut poll.status);
        let blank = self.repository.blank_report();
        poll.audited.sort_unstable();
        poll.audited.dedup();
        let mut report = Report {
            verdict,
            timestamp_version: current.map(|current| current.version()),
            timestamp_sha256: current.map(|current| current.digest()),
            merkle_root: current.and_then(|current| current.merkle_root),
            leaves: poll.leaves.unwrap_or(blank.leaves),
            audited: poll.audited.clone(),
            findings: poll.findings.listed.clone(),
            finding_count: poll.findings.total(),
            countersignature: poll.countersignature.clone(),
            polled_at: Some(now),
            ..blank
        };
        let mut warnings = poll.warnings.clone();
        status.deep.iter().filter(|_| self.settings().deep).for_each(|deep| warnings.extend(&deep.warnings));
        self.map.iter().for_each(|map| warnings.extend(&map.warnings));
        report.set_warnings(warnings);

        status.note_expiry("root", self.root.header.expires, now);
        if let Some(current) = current {
            status.observed_version = current.version();
            status.note_expiry("timestamp", current.header.expires, now);
            let own_verdict = if report.countersignature.is_some() { Verdict::Ok } else { verdict };
            status.note_verdict(current.version(), current.digest(), own_verdict);
        }
        match head.history.passed.as_ref().and_then(|passed| passed.snapshot.as_ref()) {
            Some(snapshot) => status.note_expiry("snapshot", snapshot.expires, now),
            None => _ = status.expiry.remove("snapshot"),
        }
        if !self.settings().deep {
            status.expiry.remove("targets");
        }
        if report.countersignature.is_some() {
            status.last_ok = Some(now);
        }
        let checkpoint = Checkpoint {
            repository: report.repository.clone(),
            sequence: head.sequence(),
            attestation_sha256: head.latest.as_ref().map(|latest| latest.attestation_sha256),
            previous_key: head.previous_key(),
            last_ok: status.last_ok.filter(|_| verdict == Verdict::Unverifiable),
            verdict,
            issued_at: now,
        };
        status.checkpoint = Some(self.sign_statement(&checkpoint)?.to_json());
        status.report = Some(report.clone());
        self.store().save_status(status.clone())?;
        Ok(report)
    }
}
