//! One poll: follow the root, find the current timestamp, judge it, and report.

use std::time::Instant;

use anyhow::Result;

use super::Auditor;
use crate::{
    audit::{Finding, Findings, Report, Standing},
    fault::{Fault, separate},
    fetch::Mirrors,
    node::deep::audit_deeply,
    signer,
    store::Status,
    tuf::{Signature, Timestamp, Verified},
};

pub type Authentic = Verified<Timestamp>;

/// What one poll has found so far.
#[derive(Default)]
pub struct Poll {
    pub findings: Findings,
    pub warnings: Findings,
    pub audited: Vec<u64>,
    pub status: Status,
    pub current: Option<Authentic>,
    /// The size of the current timestamp's tree, where that is not the one in history.
    pub leaves: Option<u64>,
    pub countersignature: Option<Signature>,
    /// A new root appeared while a timestamp was being judged under the old one.
    pub overtaken: bool,
    pub looked_again: bool,
}

impl Auditor {
    /// An error is this machine's fault. What is wrong with the repository is in the report.
    pub fn poll(&mut self) -> Result<Report> {
        let started = Instant::now();
        let outcome = self.poll_and_report();
        self.clock.may_step_back &= !outcome.as_ref().is_ok_and(|report| report.countersignature.is_some());
        self.repository.audit_duration.observe(started.elapsed().as_secs_f64());
        let mut live = self.repository.live();
        live.local_error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        live.keyid = signer::keyid(&self.signer.public, Some(&self.root));
        outcome.iter().for_each(|report| *live.polls.entry(report.verdict).or_default() += 1);
        drop(live);
        self.repository.polled.notify_one();
        // The verdict is out by now, and stands whatever becomes of this.
        if let Some(Err(error)) = outcome.is_ok().then(|| self.store().compact_if_bloated()) {
            tracing::error!("{error:#}");
        }
        outcome
    }

    fn poll_and_report(&mut self) -> Result<Report> {
        self.clock.signing_time(self.store())?;
        std::iter::once(&self.mirrors).chain(&self.peers).for_each(Mirrors::forgive);
        let mut poll = Poll { status: (*self.store().status()).clone(), ..Poll::default() };
        let mut outcome = separate(self.look(&mut poll))?;
        if std::mem::take(&mut poll.overtaken) {
            poll.looked_again = true;
            outcome = separate(self.look(&mut poll))?;
        }
        if let Err(problem) = outcome {
            poll.findings
                .add(Finding::unverifiable(&problem, poll.current.as_ref().map(|current| current.version())));
        }
        // Clients have their signature by now, and need not wait for the deep audit.
        let report = self.publish(&mut poll)?;
        let Some(current) = poll.current.as_ref() else { return Ok(report) };
        if !self.settings().deep || poll.countersignature.is_none() {
            return Ok(report);
        }
        match audit_deeply(
            self.upstream(),
            self.store(),
            current,
            self.clock.expiry_time(),
            &mut poll.status,
        )? {
            Some(new_warnings) => {
                self.repository.count_warnings(&new_warnings);
                self.publish(&mut poll)
            }
            None => Ok(report),
        }
    }

    pub fn compare_across_map(&mut self, report: Report) -> Result<Report> {
        match &mut self.map {
            Some(map) if self.repository.settings.deep => map.compare(&self.repository, report),
            _ => Ok(report),
        }
    }

    fn look(&mut self, poll: &mut Poll) -> Result<(), Fault> {
        self.follow_roots()?;
        let current = self.find_current(poll)?;
        poll.current = Some(current.clone());
        if let Standing::Unjudged = self.standing(&current, poll)? {
            self.catch_up(&current, poll)?;
            self.audit(&current, poll, true)?;
        }
        match self.standing(&current, poll)? {
            Standing::LastPassed => poll.countersignature = Some(self.endorse(&current, poll)?),
            Standing::Stale(problem) => return Err(problem.into()),
            Standing::Refused(findings) if !poll.audited.contains(&current.version()) => {
                poll.findings.extend(&findings)
            }
            Standing::Refused(_) | Standing::Unjudged => {}
        }
        Ok(())
    }

    fn follow_roots(&mut self) -> Result<(), Fault> {
        for count in 1.. {
            let Some((root, text)) = self.mirrors.next_root(&self.root, &self.settings().limits)? else {
                break;
            };
            self.settings().limits.new_roots.check(count, "new roots in one poll")?;
            self.take_root(root, &text)?;
        }
        Ok(())
    }
}
