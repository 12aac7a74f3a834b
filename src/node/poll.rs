//! One poll: follow the root, find the current timestamp, judge it, and report.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use jiff::SignedDuration;

use super::{MapAudit, Repository, Settings};
use crate::{
    audit::{Checkpoint, Finding, Findings, Outcome, Report, Sighting, Standing, Statement, Verdict},
    fault::{Cause, Checked, Fault, separate},
    fetch::{Mirrors, Network},
    limits::DEEPEST_JSON,
    signer::{self, Signer},
    store::{Status, Store, Tree},
    tuf::{Envelope, FileName, KeySet, Root, Signature, Timestamp, Verified},
};

/// Smaller steps back are ordinary time synchronisation.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(5);

pub(super) type Authentic = Verified<Timestamp>;

/// Polls one repository, on one thread.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    pub map: Option<MapAudit>,
    /// Judge expiry at this time instead of now.
    pub at: Option<jiff::Timestamp>,
    pub(super) signer: Signer,
    pub(super) mirrors: Mirrors,
    peers: Option<Mirrors>,
    pub(super) root: Verified<Root>,
    /// The index of the last passed tree.
    pub(super) tree: Option<Arc<Tree>>,
    accept_clock: bool,
}

/// What one poll has found so far.
#[derive(Default)]
pub(super) struct Poll {
    pub findings: Findings,
    pub warnings: Findings,
    pub audited: Vec<u64>,
    pub status: Status,
    current: Option<Authentic>,
    /// The size of the current timestamp's tree, where that is not the one in history.
    pub leaves: Option<u64>,
    countersignature: Option<Signature>,
    /// A new root appeared while a timestamp was being judged under the old one.
    pub overtaken: bool,
    pub looked_again: bool,
}

impl Auditor {
    pub(super) fn new(repository: Arc<Repository>, signer: Signer, root: Verified<Root>) -> Result<Self> {
        let settings = &repository.settings;
        let network = || Network::new(settings.timeout, settings.ca_file.as_deref());
        let mut mirrors = Mirrors::new(&repository.mirrors, &network()?)?;
        settings.token_file.as_deref().map(|file| mirrors.authorise(file)).transpose()?;
        let peers = (!repository.peers.is_empty())
            .then(|| Mirrors::new(&repository.peers, &network()?).map(Mirrors::optional))
            .transpose()?;
        let (tree, accept_clock) = (repository.store.tree()?.map(Arc::new), settings.accept_clock);
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            map: None,
            at: None,
            signer,
            mirrors,
            peers,
            root,
            tree,
            accept_clock,
        })
    }

    pub(super) fn store(&self) -> &Store {
        &self.repository.store
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.repository.settings
    }

    pub(super) fn expiry_time(&self) -> jiff::Timestamp {
        self.at.unwrap_or_else(jiff::Timestamp::now)
    }

    /// The time in whole seconds. A clock that was set back would revive expired metadata.
    pub(super) fn clock(&self) -> Result<jiff::Timestamp> {
        let now = crate::time::whole_seconds(jiff::Timestamp::now());
        let signed = self.store().head().latest.as_ref().map(|latest| latest.issued_at);
        // Once a poll has been ok, its time is the later one, or the one that the operator accepted.
        let Some(floor) = self.store().status().last_ok.or(signed).filter(|_| !self.accept_clock) else {
            return Ok(now);
        };
        ensure!(
            floor.duration_since(now) <= CLOCK_TOLERANCE,
            "the clock has stepped back: it says {now}, and this auditor signed at {floor}, so nothing is signed; \
             correct the clock, or pass --accept-clock once if it was wrong before"
        );
        Ok(now.max(floor))
    }

    pub(super) fn auditor_keys(&self) -> KeySet {
        let head = self.store().head();
        &head.own_keys() | &head.co_auditors.configured(&self.settings().co_auditors)
    }

    pub(super) fn start_progress(&self, what: &'static str, total: Option<usize>) -> &ProgressBar {
        self.progress.reset();
        self.progress.set_message(what);
        total.map_or_else(|| self.progress.unset_length(), |total| self.progress.set_length(total as u64));
        &self.progress
    }

    /// How long the repository has asked not to be disturbed.
    pub(super) fn pause(&self) -> Duration {
        self.mirrors.pause()
    }

    /// An error is this machine's fault. What is wrong with the repository is in the report.
    pub fn poll(&mut self) -> Result<Report> {
        let started = Instant::now();
        let outcome = self.poll_and_report();
        self.accept_clock &= !outcome.as_ref().is_ok_and(|report| report.countersignature.is_some());
        self.repository.audit_duration.observe(started.elapsed().as_secs_f64());
        let mut live = self.repository.live();
        live.local_error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        live.keyid = signer::keyid(&self.signer.public, Some(&self.root));
        outcome.iter().for_each(|report| *live.polls.entry(report.verdict).or_default() += 1);
        self.repository.polled.notify_one();
        outcome
    }

    fn poll_and_report(&mut self) -> Result<Report> {
        self.clock()?;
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
        match poll.current.take().filter(|_| self.settings().deep && poll.countersignature.is_some()) {
            Some(current) if self.audit_deeply(&current, &mut poll.status)? => {
                poll.current = Some(current);
                self.publish(&mut poll)
            }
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

    pub(super) fn authenticate(&self, bytes: &[u8]) -> Checked<Authentic> {
        self.root.verify_timestamp(
            Timestamp::parse(bytes, self.settings().limits.json_depth)?,
            &self.auditor_keys(),
        )
    }

    fn timestamps_of(&self, sources: &Mirrors) -> Checked<Vec<Authentic>> {
        sources.ask_each(&FileName::timestamp(), self.settings().limits.timestamp, |bytes, source| {
            self.authenticate(&bytes)
                .inspect(|timestamp| source.timestamp_version.store(timestamp.version(), Relaxed))
        })
    }

    /// Every view is remembered before any is judged, so that neither side of a split is signed.
    fn find_current(&self, poll: &mut Poll) -> Result<Authentic, Fault> {
        let offered = self.timestamps_of(&self.mirrors);
        let from_peers = self.peers.iter().flat_map(|peers| self.timestamps_of(peers).unwrap_or_default());
        for timestamp in offered.iter().flatten().cloned().chain(from_peers) {
            self.remember(&timestamp, poll)?;
        }
        let epoch = self.store().head().history.epoch.name;
        let mut ranked = Vec::new();
        for timestamp in offered? {
            let (sighting, standing) = (self.remember(&timestamp, poll)?, self.standing(&timestamp, poll)?);
            let rank =
                (sighting.epoch == epoch, timestamp.version(), matches!(standing, Standing::Refused(_)));
            ranked.push((rank, timestamp));
        }
        let highest = ranked.into_iter().rev().max_by_key(|(rank, _)| *rank);
        Ok(highest.ok_or_else(|| Cause::Unreachable.because("no mirror has a timestamp"))?.1)
    }

    /// Records an authentic timestamp the first time that it is seen, and catches equivocation.
    pub(super) fn remember(&self, timestamp: &Authentic, poll: &mut Poll) -> Result<Sighting, Fault> {
        let epoch = self.store().head().history.epoch.name;
        let known = self.store().sighting(timestamp.digest())?;
        if let Some(known) = known.filter(|known| known.epoch == epoch || self.could_be_a_replay(known)) {
            return Ok(known);
        }
        if let Some(rival) = self.store().first_of_version(epoch, timestamp.version())? {
            return self.refuse_equivocation(timestamp, rival, poll);
        }
        let sighting = Sighting { epoch, timestamp: timestamp.envelope.to_json(), outcome: Outcome::Pending };
        self.store().note_sighting(timestamp.version(), timestamp.digest(), &sighting)?;
        Ok(sighting)
    }

    /// Whether the signatures seen before a reset are still enough. If they are not, the new keys have signed
    /// the same body afresh, and it is a timestamp of this epoch.
    fn could_be_a_replay(&self, earlier: &Sighting) -> bool {
        let (role, auditors) = (&self.root.timestamp, self.auditor_keys());
        Envelope::parse(earlier.timestamp.as_bytes(), DEEPEST_JSON).is_ok_and(|envelope| {
            role.signers_by_material(&envelope).difference(&auditors).count() as u64
                >= role.repository_threshold(&auditors)
        })
    }

    pub(super) fn standing(&self, timestamp: &Authentic, poll: &mut Poll) -> Result<Standing, Fault> {
        let (sighting, head) = (self.remember(timestamp, poll)?, self.store().head());
        let standing = head.history.standing(timestamp, &sighting);
        // A timestamp from before a reset must give way to the new epoch's own of that version.
        let first = self.store().first_of_version(head.history.epoch.name, timestamp.version())?;
        Ok(match standing {
            Standing::Unjudged if first.is_some_and(|first| first != timestamp.digest()) => {
                Standing::Stale(Cause::Stale.because(format!(
                    "timestamp version {} has been replaced since a key rotation",
                    timestamp.version()
                )))
            }
            other => other,
        })
    }

    fn publish(&self, poll: &mut Poll) -> Result<Report> {
        let (head, now, verdict) = (self.store().head(), self.clock()?, poll.findings.verdict());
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

    pub(super) fn sign_statement(&self, statement: &impl Statement) -> Result<Envelope> {
        let mut envelope = statement.to_envelope()?;
        envelope.add_signature(self.signer.sign(&envelope, &self.root)?);
        Ok(envelope)
    }
}
