//! What an auditor keeps between polls, and the steps of one poll.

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
    clock::Clock,
    commit::Committer,
    gather::{Gatherer, OtherAuditors},
    later_log::look_for_a_later_log,
    report::{Reporter, record_the_poll},
    serving::{Inquiry, RootKeeper},
    swaps::{SwapCheck, SwapWatch, Swaps},
    takeover::make_the_history_fit,
};
use crate::{
    mirrors::Mirrors,
    node::{
        Repository,
        repository::{EndedPoll, Lead},
    },
    signer::Signer,
    store::{FORMAT, Status, Writer},
};

/// Polls one repository.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    pub clock: Clock,
    pub(super) signer: Signer,
    pub(super) mirrors: Mirrors,
    pub(super) other_auditors: Option<OtherAuditors>,
    pub(super) root: Verified<Root>,
    /// The lead that was last handed to the followers. Once its history is fit, `root` and the state that `take_the_lead`
    /// resets belong to its claim.
    lead: Option<Lead>,
    has_looked_at_the_export: bool,
    pub(super) inquiry: Inquiry,
    pub(super) root_keeper: RootKeeper,
    swaps: SwapWatch,
    /// Whether the last poll took a root from another auditor. The repository's timestamp may verify only under it.
    pub(super) has_an_auditors_root: bool,
    /// Why the last poll went on without the mirrors, if it skipped them from its start.
    pub(super) skipped_the_mirrors: Option<Unverifiable>,
}

impl Auditor {
    pub fn new(repository: Arc<Repository>, signer: Signer, root: Verified<Root>) -> Result<Self> {
        let settings = &repository.settings;
        let network = &repository.network;
        let mirrors =
            Mirrors::new(Sources::new(&repository.mirrors, network).with_secret(settings.secret.as_ref())?)?;
        let other_auditors = OtherAuditors::new(&repository, &mirrors, network)?;
        let clock = Clock { at: None, may_step_back: settings.accept_clock };
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            clock,
            signer,
            mirrors,
            other_auditors,
            root,
            lead: None,
            has_looked_at_the_export: false,
            inquiry: Inquiry::default(),
            root_keeper: RootKeeper::default(),
            swaps: SwapWatch::default(),
            has_an_auditors_root: false,
            skipped_the_mirrors: None,
        })
    }

    /// Returns the present lead, and first claims the history if no claim is held. Nothing else claims the history, and
    /// this runs only between polls, so a ruling is never committed under a later claim than the one it was made under.
    pub(in crate::node) fn take_the_lead(&mut self) -> Result<Lead> {
        let mut lead = match self.lead.clone().filter(|lead| lead.claim.is_held()) {
            Some(lead) if lead.is_history_fit => return Ok(lead),
            Some(lead) => lead,
            None => self.claim_the_history()?,
        };
        let claim = lead.claim.clone();
        let writer = claim.writer()?;
        let root = make_the_history_fit(&writer, &self.repository, &self.signer);
        // A history whose upgrade has failed is left as it is, for the release that wrote it.
        if root.is_err() && writer.store().head().format == FORMAT {
            note_that_nothing_is_signed(&writer);
            self.hand_over(Some(lead.clone()));
        }
        self.root = root?;
        self.has_looked_at_the_export = false;
        self.inquiry = Inquiry::default();
        self.root_keeper = RootKeeper::default();
        self.swaps = SwapWatch::default();
        lead.is_history_fit = true;
        self.hand_over(Some(lead.clone()));
        Ok(lead)
    }

    #[expect(clippy::disallowed_methods, reason = "this is the one place that claims a history")]
    fn claim_the_history(&mut self) -> Result<Lead> {
        self.hand_over(None);
        let claim = self.repository.store.claim()?;
        Ok(Lead { claim, is_history_fit: false, polls: 0, last_poll: None })
    }

    fn hand_over(&mut self, lead: Option<Lead>) {
        self.lead = lead.clone();
        self.repository.hand_over(lead);
    }

    /// An error is this machine's fault. What is wrong with the repository is in the report.
    pub(in crate::node) fn poll(&mut self, options: PollOptions) -> Result<Report> {
        let started = Instant::now();
        self.has_an_auditors_root = false;
        let outcome = self.take_the_lead().and_then(|lead| self.poll_as_the_leader(lead, options));
        self.repository.audit_duration.observe(started.elapsed().as_secs_f64());
        self.repository.note_the_root(&self.root);
        let error = outcome.as_ref().err().filter(|_| !self.repository.store.was_taken_over());
        let mut live = self.repository.live();
        live.local_error = error.map(|error| format!("{error:#}"));
        if let Ok(report) = &outcome {
            *live.polls.entry(report.verdict).or_default() += 1;
            if report.countersignature.is_some() {
                self.clock.may_step_back = false;
            }
        }
        outcome
    }

    fn poll_as_the_leader(&mut self, mut lead: Lead, options: PollOptions) -> Result<Report> {
        let claim = lead.claim.clone();
        let writer = claim.writer()?;
        let outcome = self.poll_and_report(&writer, &mut lead, options);
        if outcome.is_err() {
            note_that_nothing_is_signed(&writer);
        }
        lead.polls += 1;
        self.hand_over(Some(lead));
        outcome
    }

    fn poll_and_report(&mut self, writer: &Writer, lead: &mut Lead, options: PollOptions) -> Result<Report> {
        let repository = self.repository.clone();
        let store = writer.store();
        if !self.has_looked_at_the_export {
            look_for_a_later_log(&repository, &lead.claim)?;
            self.has_looked_at_the_export = true;
        }
        store.check_the_server()?;
        store.head().check_that_it_is_no_old_copy()?;
        let started = self.clock.signing_time(store)?;
        let mut status = (*store.status()).clone();

        self.skipped_the_mirrors = options.serve_clients.then(|| self.reason_to_skip_the_mirrors()).flatten();
        if options.serve_clients && self.root_keeper.is_urgent(store)? {
            self.keep_the_earlier_roots(writer)?;
        }
        let mut poll = self.run_a_round(writer, options, started)?;
        self.serve_clients(writer, &mut poll, started)?;
        self.watch_for_swaps(writer, &mut poll, options, started, &mut status)?;

        record_the_poll(&poll, &mut status, store.head().sequence(), started);
        let Self { signer, clock, root, .. } = &*self;
        let reporter = Reporter { repository: &repository, signer, clock, root, poll: &poll };
        let report = reporter.publish(writer, status)?;
        if options.serve_clients || repository.settings.full_export {
            self.keep_the_earlier_roots(writer)?;
        }
        lead.last_poll = Some(self.for_the_followers(&poll, options, lead));
        Ok(report)
    }

    /// Describes the poll that has just ended for the followers. `lead` does not count that poll yet.
    fn for_the_followers(&self, poll: &Poll, options: PollOptions, lead: &Lead) -> EndedPoll {
        let number = lead.polls + 1;
        let before = lead.last_poll.as_ref();
        let asks_for_roles = options.ask_for_missing_roles
            || self.pace() == Pace::Urgent
            || self.repository.doubt_of_the_watch().is_some();
        let same_root = before.map(|before| &before.root).filter(|it| it.version() == self.root.version());
        EndedPoll {
            number,
            options,
            last_to_ask_for_roles: if asks_for_roles {
                number
            } else {
                before.map_or(0, |it| it.last_to_ask_for_roles)
            },
            signed: poll.signed_digest(),
            has_found_a_timestamp: poll.current.is_some(),
            root: same_root.cloned().unwrap_or_else(|| Arc::new(self.root.clone())),
            now: self.clock.expiry_time(),
        }
    }

    fn run_a_round(
        &mut self,
        writer: &Writer,
        options: PollOptions,
        started: jiff::Timestamp,
    ) -> Result<Poll> {
        let Self { repository, progress, clock, signer, mirrors, other_auditors, root, .. } = self;
        mirrors.sources.forgive();
        other_auditors.iter().for_each(|auditors| auditors.metadata.sources.forgive());
        let gatherer =
            Gatherer::new(mirrors, other_auditors.as_ref(), writer, &repository.settings, progress)
                .during(self.skipped_the_mirrors.clone());
        let mut committer = Committer::new(repository, writer, signer, clock, started, root);
        let mut poll = Round::run(&gatherer, &mut committer, options)?;
        if let Some(current) = poll.signed() {
            committer.keep_the_snapshot(&gatherer, current)?;
            poll.countersignature = Some(committer.serve(current)?);
        }
        let snapshots = gatherer.into_snapshots();
        for &snapshot in snapshots.from_mirrors.iter().chain(&snapshots.for_peers) {
            writer.note_snapshot(snapshot)?;
        }
        poll.snapshots = snapshots.from_mirrors;
        Ok(poll)
    }

    fn watch_for_swaps(
        &mut self,
        writer: &Writer,
        poll: &mut Poll,
        options: PollOptions,
        started: jiff::Timestamp,
        status: &mut Status,
    ) -> Result<()> {
        let Self { repository, clock, signer, mirrors, root, swaps, .. } = self;
        let Some(timestamp) = poll.signed() else { return Ok(()) };
        let committer = &mut Committer::new(repository, writer, signer, clock, started, root);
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
            // Leave the counter-signature out of the report. An operator who copied it into the repository's timestamp
            // would make it vouch for the swapped snapshot.
            poll.countersignature = None;
            poll.findings.extend(&findings);
        }
        Ok(())
    }

    /// Whether the next poll should come soon, because the last one took a root from another auditor or skipped the
    /// mirrors.
    pub(super) fn has_left_something(&self) -> bool {
        self.has_an_auditors_root || self.skipped_the_mirrors.is_some()
    }

    pub(super) fn pace(&self) -> Pace {
        match self.has_left_something() {
            true => Pace::Urgent,
            false => self.repository.store.head().serving.pace(jiff::Timestamp::now()),
        }
    }

    /// How long until some mirror may be asked again, according to their Retry-After headers.
    pub(super) fn pause(&self) -> Duration {
        self.mirrors.sources.pause()
    }
}

/// A message tells of this if it lasts.
fn note_that_nothing_is_signed(writer: &Writer) {
    if writer.store().status().unsigned_since.is_none() {
        // An error here is ignored, since the fault that stops the signing may also keep the status from being written.
        _ = writer.amend_the_status(|status| status.unsigned_since = Some(jiff::Timestamp::now()));
    }
}
