//! What an auditor keeps between polls, and how it hands the parts of that to each job.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_client::fetch::Sources;
use tuf_auditor_core::{
    audit::Report,
    fault::Unverifiable,
    round::{Poll, PollOptions, Round},
    serving::Pace,
    tuf::{Root, Verified},
};

use super::{
    report::{Reporter, new_conditions, record_the_poll},
    swaps::{SwapCheck, SwapWatch, Swaps},
};
use crate::{
    mirrors::Mirrors,
    node::{
        Repository,
        follow::deep::DeepAuditor,
        follow::export::look_for_a_later_log,
        follow::targets::{Keeper, server_at},
        poll::clock::Clock,
        poll::commit::Committer,
        poll::gather::{Gatherer, OtherAuditors},
        poll::serving::{Inquiry, RootKeeper},
        poll::takeover::take_the_lead,
        repository::{EndedPoll, Turn},
    },
    signer::Signer,
    store::Status,
};

/// Polls one repository, on one thread.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    /// A node takes it to a thread of its own.
    pub deep: Option<DeepAuditor>,
    /// The same.
    pub keeper: Option<Keeper>,
    pub clock: Clock,
    pub(super) signer: Signer,
    pub(super) mirrors: Mirrors,
    pub(super) other_auditors: Option<OtherAuditors>,
    pub(super) root: Verified<Root>,
    /// Whether `root` and the history were read after the last claim.
    has_taken_the_lead: bool,
    /// Since the last claim.
    has_looked_at_the_export: bool,
    pub(super) inquiry: Inquiry,
    pub(super) root_keeper: RootKeeper,
    swaps: SwapWatch,
    /// From the last poll. The repository's timestamp may verify only under it.
    pub(super) has_an_auditors_root: bool,
    /// Some if the last poll did not wait for the mirrors.
    pub(super) skipped_the_mirrors: Option<Unverifiable>,
}

impl Auditor {
    pub fn new(repository: Arc<Repository>, signer: Signer, root: Verified<Root>) -> Result<Self> {
        let settings = &repository.settings;
        let network = settings.network()?;
        let mirrors =
            Mirrors::new(Sources::new(&repository.mirrors, &network).with_secret(settings.secret.as_ref())?)?;
        let other_auditors = OtherAuditors::new(&repository, &mirrors, &network)?;
        let deep = settings.deep.then(|| DeepAuditor::new(repository.clone(), &network)).transpose()?;
        let keeper = match settings.targets_url.as_ref().filter(|_| !settings.keep_targets.is_empty()) {
            Some(url) => Some(Keeper::new(repository.clone(), server_at(url, &network, &mirrors)?)),
            None => None,
        };
        let clock = Clock { at: None, may_step_back: settings.accept_clock };
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            deep,
            keeper,
            clock,
            signer,
            mirrors,
            other_auditors,
            root,
            has_taken_the_lead: false,
            has_looked_at_the_export: false,
            inquiry: Inquiry::default(),
            root_keeper: RootKeeper::default(),
            swaps: SwapWatch::default(),
            has_an_auditors_root: false,
            skipped_the_mirrors: None,
        })
    }

    /// This is the only place that claims the history, so no ruling that was made before a claim is committed after it.
    pub(in crate::node) fn lead(&mut self, turn: &mut Turn) -> Result<()> {
        if !(self.has_taken_the_lead && self.repository.store.is_claimed()) {
            self.has_taken_the_lead = false;
            self.has_looked_at_the_export = false;
            *turn = Turn { claims: turn.claims + 1, ..Turn::default() };
            self.root = take_the_lead(&self.repository, &self.signer)?;
            self.inquiry = Inquiry::default();
            self.root_keeper = RootKeeper::default();
            self.swaps = SwapWatch::default();
            self.has_taken_the_lead = true;
        }
        Ok(())
    }

    /// A poll, and all that follows it.
    pub fn audit(&mut self, options: PollOptions) -> Result<Report> {
        self.poll(options)?;
        if let Some(deep) = &mut self.deep {
            deep.follow_the_poll(&self.progress)?;
        }
        if let Some(keeper) = &mut self.keeper {
            keeper.work(&self.progress)?;
        }
        Ok(self.repository.report())
    }

    /// An error is this machine's fault. What is wrong with the repository is in the report.
    pub(super) fn poll(&mut self, options: PollOptions) -> Result<Report> {
        let repository = self.repository.clone();
        let mut turn = repository.take_a_turn();
        let started = Instant::now();
        self.has_an_auditors_root = false;
        let outcome = self.lead(&mut turn).and_then(|()| self.poll_and_report(options, &mut turn));
        self.repository.audit_duration.observe(started.elapsed().as_secs_f64());
        self.repository.note_the_root(&self.root);
        if outcome.is_err() && repository.store.status().unsigned_since.is_none() {
            // The same fault may keep this from being written.
            _ = repository
                .amend_the_status(&turn, |status| status.unsigned_since = Some(jiff::Timestamp::now()));
        }
        let error = outcome.as_ref().err().filter(|_| !self.repository.store.was_taken_over());
        let mut live = self.repository.live();
        live.local_error = error.map(|error| format!("{error:#}")).or_else(|| turn.deep_error.clone());
        if let Ok(report) = &outcome {
            *live.polls.entry(report.verdict).or_default() += 1;
            if report.countersignature.is_some() {
                self.clock.may_step_back = false;
            }
        }
        drop(live);
        self.repository.polled.notify_one();
        outcome
    }

    fn poll_and_report(&mut self, mut options: PollOptions, turn: &mut Turn) -> Result<Report> {
        let repository = self.repository.clone();
        if !self.has_looked_at_the_export {
            look_for_a_later_log(&repository)?;
            self.has_looked_at_the_export = true;
        }
        repository.store.check_the_server()?;
        repository.store.head().check_that_it_is_no_old_copy()?;
        let store = &*repository.store;
        let started = self.clock.signing_time(&repository.store)?;
        let mut status = (*store.status()).clone();

        self.skipped_the_mirrors = options.serve_clients.then(|| self.reason_to_skip_the_mirrors()).flatten();
        if options.serve_clients && self.root_keeper.is_urgent(store)? {
            self.keep_the_earlier_roots()?;
        }
        let mut poll = self.run_a_round(options, started)?;
        self.serve_clients(&mut poll, started)?;
        self.watch_for_swaps(&mut poll, options, started, &mut status)?;

        repository.count_warnings(&poll.warnings);
        repository.count_warnings(&new_conditions(&poll, &status));
        record_the_poll(&poll, &mut status, store.head().sequence(), started);
        let Self { signer, clock, root, .. } = &*self;
        let reporter = Reporter { repository: &repository, signer, clock, root, poll: &poll };
        let report = reporter.publish(&mut status, turn)?;
        if options.serve_clients || repository.settings.full_export {
            self.keep_the_earlier_roots()?;
        }
        options.ask_for_missing_roles |=
            self.pace() == Pace::Urgent || repository.doubt_of_the_watch().is_some();
        let ended = EndedPoll {
            options,
            signed: poll.signed_digest(),
            has_found_a_timestamp: poll.current.is_some(),
            now: self.clock.expiry_time(),
        };
        repository.hand_over(turn, ended);
        Ok(report)
    }

    fn run_a_round(&mut self, options: PollOptions, started: jiff::Timestamp) -> Result<Poll> {
        let Self { repository, progress, clock, signer, mirrors, other_auditors, root, .. } = self;
        mirrors.sources.forgive();
        other_auditors.iter().for_each(|auditors| auditors.metadata.sources.forgive());
        let store = &*repository.store;
        let settings = &repository.settings;
        let gatherer = Gatherer::new(mirrors, other_auditors.as_ref(), store, settings, progress)
            .during(self.skipped_the_mirrors.clone());
        let mut committer = Committer::new(repository, signer, clock, started, root);
        let mut poll = Round::run(&gatherer, &mut committer, options)?;
        if let Some(current) = poll.signed() {
            committer.keep_the_snapshot(&gatherer, current)?;
            poll.countersignature = Some(committer.serve(current)?);
        }
        let snapshots = gatherer.into_snapshots();
        for &snapshot in snapshots.from_mirrors.iter().chain(&snapshots.for_peers) {
            store.note_snapshot(snapshot)?;
        }
        poll.snapshots = snapshots.from_mirrors;
        Ok(poll)
    }

    fn watch_for_swaps(
        &mut self,
        poll: &mut Poll,
        options: PollOptions,
        started: jiff::Timestamp,
        status: &mut Status,
    ) -> Result<()> {
        let Self { repository, clock, signer, mirrors, root, swaps, .. } = self;
        let Some(timestamp) = poll.signed() else { return Ok(()) };
        let committer = &mut Committer::new(repository, signer, clock, started, root);
        let Swaps { findings, warnings, has_an_unreadable_copy } = swaps.look(SwapCheck {
            repository,
            mirrors,
            committer,
            timestamp,
            downloaded: &poll.snapshots,
            options,
        })?;
        poll.conditions.extend(&warnings);
        let is_swapped = findings.total() + warnings.total() > 0 || has_an_unreadable_copy;
        status.swapped_since = is_swapped.then(|| status.swapped_since.unwrap_or(started));
        if findings.total() > 0 {
            // Whoever copied it from the report to the repository would vouch for the swap.
            poll.countersignature = None;
            poll.findings.extend(&findings);
        }
        Ok(())
    }

    pub fn compare_across_map(&mut self) -> Result<Report> {
        self.deep.as_mut().map_or(Ok(()), DeepAuditor::compare_across_map)?;
        Ok(self.repository.report())
    }

    /// Whether the last poll has left something that the next should soon take up.
    pub(super) fn has_left_something(&self) -> bool {
        self.has_an_auditors_root || self.skipped_the_mirrors.is_some()
    }

    pub(super) fn pace(&self) -> Pace {
        match self.has_left_something() {
            true => Pace::Urgent,
            false => self.repository.store.head().serving.pace(jiff::Timestamp::now()),
        }
    }

    /// How long the repository has asked not to be disturbed.
    pub(super) fn pause(&self) -> Duration {
        self.mirrors.sources.pause()
    }
}
