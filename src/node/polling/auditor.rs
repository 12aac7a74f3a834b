//! What an auditor keeps between polls, and how it hands the parts of that to each job.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::ProgressBar;

use super::{
    report::{Reporter, new_conditions, record_the_poll},
    swaps::{SwapCheck, SwapWatch},
};
use crate::{
    audit::{Report, WarningKind},
    fetch::Sources,
    limits::DEEPEST_JSON,
    mirrors::Mirrors,
    node::{
        MapAudit, Repository,
        clock::Clock,
        commit::Committer,
        deep::{SecondCopies, SecondReader, audit_deeply},
        export::{export_once, look_for_a_later_log},
        gather::Gatherer,
        serving::{Inquiry, LAST_SIGNED_QUERY, RootKeeper},
        takeover::take_the_lead,
        targets::TargetChecker,
        upstream::Upstream,
    },
    round::{Poll, PollOptions, Round},
    serving::{Event, Pace},
    signer::Signer,
    store::{Status, Store},
    tuf::{Root, Timestamp, Verified},
};

/// Polls one repository, on one thread.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    pub map: Option<MapAudit>,
    pub clock: Clock,
    pub(super) signer: Signer,
    pub(super) mirrors: Mirrors,
    pub(super) peers: Option<Mirrors>,
    /// The `metadata/` of each auditor of the quorum. It is only asked for roots.
    pub(super) quorum: Option<Mirrors>,
    pub(super) root: Verified<Root>,
    /// Whether `root` and the history were read after the last claim.
    has_taken_the_lead: bool,
    /// Since the last claim.
    has_looked_at_the_export: bool,
    pub(super) inquiry: Inquiry,
    pub(super) root_keeper: RootKeeper,
    swaps: SwapWatch,
    second_reader: SecondReader,
    targets: Option<TargetChecker>,
    /// As the last poll left it.
    pub(super) pace: Pace,
}

impl Auditor {
    pub fn new(repository: Arc<Repository>, signer: Signer, root: Verified<Root>) -> Result<Self> {
        let settings = &repository.settings;
        let network = settings.network()?;
        let mirrors =
            Mirrors::new(Sources::new(&repository.mirrors, &network).with_secret(settings.secret.as_ref())?)?;
        let of_auditors = |sources: Sources| Mirrors::new(sources.optional().with_query(LAST_SIGNED_QUERY));
        let peers = match repository.peers[..] {
            [] => None,
            _ => Some(of_auditors(Sources::new(&repository.peers, &network))?),
        };
        let quorum = match &settings.auditors {
            Some(auditors) => Some(of_auditors(auditors.metadata()?)?),
            None => None,
        };
        let targets = match &settings.targets_to_check {
            Some(url) => Some(TargetChecker::new(url, &network, &mirrors)?),
            None => None,
        };
        let clock = Clock { at: None, may_step_back: settings.accept_clock };
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            map: None,
            clock,
            signer,
            mirrors,
            peers,
            quorum,
            root,
            has_taken_the_lead: false,
            has_looked_at_the_export: false,
            inquiry: Inquiry::default(),
            root_keeper: RootKeeper::default(),
            swaps: SwapWatch::default(),
            second_reader: SecondReader::default(),
            targets,
            pace: Pace::Usual,
        })
    }

    /// This is the only place that claims the history, so no ruling that was made before a claim is committed after it.
    pub(in crate::node) fn lead(&mut self) -> Result<()> {
        if !(self.has_taken_the_lead && self.repository.store.is_claimed()) {
            (self.has_taken_the_lead, self.has_looked_at_the_export) = (false, false);
            self.root = take_the_lead(&self.repository, &self.signer)?;
            (self.inquiry, self.root_keeper, self.swaps, self.second_reader) = Default::default();
            self.has_taken_the_lead = true;
        }
        Ok(())
    }

    /// An error is this machine's fault. What is wrong with the repository is in the report.
    pub fn poll(&mut self, options: PollOptions) -> Result<Report> {
        let started = Instant::now();
        let outcome = self.lead().and_then(|()| self.poll_and_report(options));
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
        drop(live);
        self.repository.polled.notify_one();
        outcome
    }

    fn poll_and_report(&mut self, options: PollOptions) -> Result<Report> {
        let repository = self.repository.clone();
        if !self.has_looked_at_the_export {
            look_for_a_later_log(&repository)?;
            self.has_looked_at_the_export = true;
        }
        repository.store.head().check_that_it_is_no_old_copy()?;
        let (store, started) = (&*repository.store, self.clock.signing_time(&repository.store)?);
        let mut status = (*store.status()).clone();

        if options.serve_clients && self.root_keeper.is_urgent(store)? {
            self.keep_the_earlier_roots()?;
        }
        let mut poll = self.run_a_round(options, started)?;
        self.serve_clients(&mut poll, started)?;
        self.watch_for_swaps(&mut poll, options, started)?;

        repository.count_warnings(&poll.warnings);
        repository.count_warnings(&new_conditions(&poll, &status));
        record_the_poll(&poll, &mut status, store.head().sequence(), started);
        // Clients have their signature by now, and need not wait for the deep audit.
        let report = self.reporter(&poll).publish(&mut status)?;
        if options.serve_clients {
            self.keep_the_earlier_roots()?;
        }
        let has_read_roles =
            repository.settings.deep && self.run_a_deep_audit(&poll, options, &mut status)?;
        let has_other_bad_targets = self.check_targets(&poll, options, &mut status)?;
        if has_read_roles || has_other_bad_targets {
            return self.reporter(&poll).publish(&mut status);
        }
        Ok(report)
    }

    fn run_a_round(&mut self, options: PollOptions, started: jiff::Timestamp) -> Result<Poll> {
        let Self { repository, progress, clock, signer, mirrors, peers, quorum, root, .. } = self;
        [&*mirrors].into_iter().chain(&*peers).chain(&*quorum).for_each(|place| place.sources.forgive());
        let (store, settings) = (&*repository.store, &repository.settings);
        let gatherer = Gatherer::new(mirrors, peers.as_ref(), store, settings, progress);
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
    ) -> Result<()> {
        let Self { repository, clock, signer, mirrors, root, swaps, .. } = self;
        let Some(timestamp) = poll.signed() else { return Ok(()) };
        let committer = &mut Committer::new(repository, signer, clock, started, root);
        let findings = swaps.look(SwapCheck {
            repository,
            mirrors,
            committer,
            timestamp,
            downloaded: &poll.snapshots,
            options,
        })?;
        if findings.total() > 0 {
            // Whoever copied it from the report to the repository would vouch for the swap.
            poll.countersignature = None;
            poll.findings.extend(&findings);
        }
        Ok(())
    }

    /// Says whether the status has changed.
    fn run_a_deep_audit(&mut self, poll: &Poll, options: PollOptions, status: &mut Status) -> Result<bool> {
        let Self { repository, progress, clock, mirrors, root, pace, second_reader, .. } = self;
        let (store, settings) = (&*repository.store, &repository.settings);
        let Some(timestamp) = due_a_deep_audit(store, poll)? else { return Ok(false) };
        let ask_for_missing_roles = options.ask_for_missing_roles || *pace == Pace::Urgent;
        let options = PollOptions { ask_for_missing_roles, ..options };
        let upstream = Upstream { mirrors, root, settings, progress };
        let progress_before = status.read_again_before;
        // Under a new epoch or an unsigned timestamp, the repository may have other files under the same names.
        let head = store.head();
        let is_the_same_epoch =
            head.roles.as_ref().is_some_and(|roles| roles.epoch == head.history.epoch.next_name());
        let second_copies = match options.serve_clients && poll.signed().is_some() && is_the_same_epoch {
            true => second_reader.read(upstream, store, status)?,
            false => SecondCopies::new(),
        };
        let Some(new_warnings) = audit_deeply(
            upstream,
            repository,
            &timestamp,
            clock.expiry_time(),
            options,
            second_copies,
            status,
        )?
        else {
            return Ok(status.read_again_before != progress_before);
        };
        repository.count_warnings(&new_warnings);
        store.tell(vec![Event::Polled { current: poll.signed_digest() }], &repository.setup(root))?;
        *pace = store.head().serving.pace(jiff::Timestamp::now());
        Ok(true)
    }

    /// Says whether the warnings have changed. Under an unsigned timestamp, the server's targets are another release's.
    fn check_targets(&mut self, poll: &Poll, options: PollOptions, status: &mut Status) -> Result<bool> {
        let (Some(checker), Some(current)) = (&mut self.targets, poll.signed()) else { return Ok(false) };
        if options.wait_for_the_targets {
            // Its readers need not wait. The export at the end of the audit reports a failure.
            _ = export_once(&self.repository);
        }
        let warnings = checker.step(&self.repository, &self.root, current.version(), options)?;
        let new = warnings.total().saturating_sub(status.bad_targets.total());
        *self.repository.live().warnings.entry(WarningKind::BadTarget).or_default() += new;
        Ok(std::mem::replace(&mut status.bad_targets, warnings) != status.bad_targets)
    }

    fn reporter<'a>(&'a self, poll: &'a Poll) -> Reporter<'a> {
        let Self { repository, signer, clock, root, map, .. } = self;
        Reporter { repository, signer, clock, root, map: map.as_ref(), poll }
    }

    pub fn compare_across_map(&mut self, report: Report) -> Result<Report> {
        match &mut self.map {
            Some(map) if self.repository.settings.deep => map.compare(&self.repository, report),
            _ => Ok(report),
        }
    }

    /// How long the repository has asked not to be disturbed.
    pub(super) fn pause(&self) -> Duration {
        self.mirrors.sources.pause()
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
    match head.serving.newest() {
        Some(newest) if newest.roles.is_none() && Some(newest.timestamp_sha256) == last_passed => {
            Ok(Some(Timestamp::parse(newest.timestamp.as_bytes(), DEEPEST_JSON)?))
        }
        _ => Ok(None),
    }
}
