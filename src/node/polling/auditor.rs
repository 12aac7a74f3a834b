//! What an auditor keeps between polls, and how it hands the parts of that to each job.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::ProgressBar;

use super::{Chores, Round, report::Reporter, round::Poll};
use crate::{
    audit::Report,
    fetch::{Mirrors, Network},
    limits::DEEPEST_JSON,
    node::{
        MapAudit, Repository,
        clock::Clock,
        commit::Committer,
        deep::audit_deeply,
        gather::Gatherer,
        serving::{Choice, Inquiry, LAST_SIGNED_QUERY, Pace},
        upstream::Upstream,
    },
    signer::{self, Signer},
    store::Store,
    tuf::{Root, Timestamp, Verified},
};

/// Polls one repository, on one thread.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    pub map: Option<MapAudit>,
    pub clock: Clock,
    signer: Signer,
    mirrors: Mirrors,
    peers: Option<Mirrors>,
    root: Verified<Root>,
    inquiry: Inquiry,
    /// As the last poll left it.
    pub(super) pace: Pace,
}

impl Auditor {
    pub fn new(repository: Arc<Repository>, signer: Signer, root: Verified<Root>) -> Result<Self> {
        let settings = &repository.settings;
        let network = || Network::new(settings.timeout, settings.ca_file.as_deref());
        let mut mirrors = Mirrors::new(&repository.mirrors, &network()?)?;
        if let Some(file) = &settings.token_file {
            mirrors.authorise(file)?;
        }
        let peers = match repository.peers[..] {
            [] => None,
            _ => Some(Mirrors::new(&repository.peers, &network()?)?.optional().with_query(LAST_SIGNED_QUERY)),
        };
        let clock = Clock { at: None, may_step_back: settings.accept_clock };
        // A damaged index stops the start, and not just the first poll.
        repository.store.tree()?;
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            map: None,
            clock,
            signer,
            mirrors,
            peers,
            root,
            inquiry: Inquiry::default(),
            pace: Pace::Usual,
        })
    }

    /// An error is this machine's fault. What is wrong with the repository is in the report.
    pub fn poll(&mut self, chores: Chores) -> Result<Report> {
        let started = Instant::now();
        let outcome = self.poll_and_report(chores);
        self.repository.audit_duration.observe(started.elapsed().as_secs_f64());
        let mut live = self.repository.live();
        live.local_error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        live.keyid = signer::keyid(&self.signer.public, Some(&self.root));
        if let Ok(report) = &outcome {
            *live.polls.entry(report.verdict).or_default() += 1;
            if report.countersignature.is_some() {
                self.clock.may_step_back = false;
            }
        }
        drop(live);
        self.repository.polled.notify_one();
        // The verdict is out by now, and stands whatever becomes of this.
        if outcome.is_ok()
            && let Err(error) = self.repository.store.compact_if_bloated()
        {
            tracing::error!("{error:#}");
        }
        outcome
    }

    fn poll_and_report(&mut self, chores: Chores) -> Result<Report> {
        let Self { repository, progress, clock, signer, mirrors, peers, root, map, inquiry, pace } = self;
        let (store, settings) = (&*repository.store, &repository.settings);
        let started = clock.signing_time(store)?;
        let mut status = (*store.status()).clone();

        let gatherer = Gatherer::new(mirrors, peers.as_ref(), store, settings, progress);
        let mut committer = Committer::new(store, signer, settings, clock, started, root);
        let mut poll = Round::run(&gatherer, &mut committer, chores)?;
        let mut countersignature = None;
        if let Some(current) = poll.signed() {
            committer.keep_the_snapshot(&gatherer, current)?;
            countersignature = Some(committer.serve(current)?);
        }
        let current = poll.signed().map(|current| current.digest());
        let choice = || Choice { root, settings, current, sealed_by: None, now: jiff::Timestamp::now() };
        let answered = inquiry.ask(&choice(), &store.head())?;
        *pace = choice().commit(store, answered)?;
        poll.conditions.extend(&inquiry.shortfalls(&choice(), &store.head().releases));
        repository.count_warnings(&poll.warnings);
        repository.count_warnings(&poll.new_conditions(&status));
        poll.record_in(&mut status, store.head().sequence(), started);

        // Clients have their signature by now, and need not wait for the deep audit.
        let reporter =
            Reporter { repository, signer, clock, root, map: map.as_ref(), poll: &poll, countersignature };
        let report = reporter.publish(&mut status)?;
        if settings.deep
            && let Some(timestamp) = due_a_deep_audit(store, &poll)?
        {
            let chores = Chores { ask_for_bad_roles: *pace == Pace::Urgent, ..chores };
            let upstream = Upstream { mirrors, root, settings, progress };
            if let Some(new_warnings) =
                audit_deeply(upstream, store, &timestamp, clock.expiry_time(), chores, &mut status)?
            {
                *pace = choice().commit(store, Vec::new())?;
                repository.count_warnings(&new_warnings);
                return reporter.publish(&mut status);
            }
        }
        Ok(report)
    }

    pub fn compare_across_map(&mut self, report: Report) -> Result<Report> {
        match &mut self.map {
            Some(map) if self.repository.settings.deep => map.compare(&self.repository, report),
            _ => Ok(report),
        }
    }

    /// How long the repository has asked not to be disturbed.
    pub(super) fn pause(&self) -> Duration {
        self.mirrors.pause()
    }
}

/// The last passed timestamp, if it is signed. Once the repository has moved on, its roles get a single audit, so
/// that clients can stay on it during a refusal.
fn due_a_deep_audit(store: &Store, poll: &Poll) -> Result<Option<Timestamp>> {
    if let Some(current) = poll.signed() {
        return Ok(Some(Timestamp::clone(current)));
    }
    let head = store.head();
    let last_passed = head.history.passed.as_ref().map(|passed| passed.digest);
    match head.releases.newest() {
        Some(newest) if newest.roles.is_none() && Some(newest.timestamp_sha256) == last_passed => {
            Ok(Some(Timestamp::parse(newest.timestamp.as_bytes(), DEEPEST_JSON)?))
        }
        _ => Ok(None),
    }
}
