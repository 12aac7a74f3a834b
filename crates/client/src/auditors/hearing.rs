//! Asks the auditors about each candidate, side by side, for as long as the [`Tally`] finds it worth waiting.

use std::{pin::pin, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until};
use tuf_auditor_core::{
    fault::{Cause, Checked, Unverifiable},
    limits::{Limit, Limits},
    quorum::{Candidate, Progress, Question, Quorum, Tally, Vote, Voucher},
    tuf::Timestamp,
};

use super::{
    Answer, Auditors, Outcome, Pinned, REPLY_TIME, Reply,
    auditor::{Assessment, PinnedAuditor},
    outcome::findings_in,
};
use crate::fetch::{BRIEF_WAIT, Failure, Location, Network};

const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);
/// The limit for a request that only looks for evidence, since more may not arrive within the brief wait. A server
/// states the length at once, so exceeding the limit shows quickly that there is evidence to wait for.
const SMALL_EVIDENCE: Limit = Limit::new(1 << 10, EVIDENCE_SIZE);
/// The limit for evidence that is known to exist. It is large, as a plain repository's evidence holds two snapshots.
const LARGEST_EVIDENCE: Limit = Limit::new(Limits::DEFAULT.snapshot.most, EVIDENCE_SIZE);
const EVIDENCE_SIZE: &str = "the size of an auditor's evidence";

/// One auditor and one candidate that it is asked about, as indexes into the auditors file and the tally's candidates.
#[derive(Clone, Copy)]
struct Seat {
    entry: usize,
    place: usize,
}

enum Heard {
    /// The timestamp that the auditor of this entry has signed last.
    Offer(usize, Result<Vec<u8>, Failure>),
    Judgement(Seat, Result<Assessment, Failure>),
    Evidence(Seat, EvidenceRequest, Result<Vec<u8>, Failure>),
}

#[derive(Clone, Copy)]
struct EvidenceRequest {
    /// What the auditor said about the timestamp just before this request.
    after: Said,
    /// If this is false, the request only looks whether there is any evidence, and downloads it only if it is small.
    is_known_to_exist: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Said {
    Signed,
    Refused,
    Nothing,
}

/// One round of questions to the auditors.
pub struct Hearing<'a> {
    auditors: &'a Auditors,
    network: &'a Network,
    quorum: &'a Quorum,
    /// What the auditors have said so far.
    pub tally: Tally<'a>,
    /// Each auditor's answer, indexed by the candidate's place and then by the entry in the auditors file.
    answers: Vec<Vec<Answer>>,
    requests: FuturesUnordered<BoxFuture<'a, Heard>>,
    /// The entries that have not yet said what they signed last.
    awaited_offers: Vec<usize>,
    /// How many auditors have signed a timestamp without hashes of its snapshot, and have yet to say whether they hold
    /// proof that the snapshot was swapped.
    awaited_evidence: usize,
    /// The entries that are not asked, because they have just failed to answer.
    left_out: Vec<usize>,
    started: Instant,
    /// How long answers beyond the quorum are waited for.
    brief_wait: Duration,
}

impl<'a> Hearing<'a> {
    /// Prepares a hearing. No request is sent until it is run.
    pub fn new(auditors: &'a Auditors, network: &'a Network, question: Question<'a>) -> anyhow::Result<Self> {
        auditors.require_one_repository()?;
        Ok(Self {
            auditors,
            network,
            quorum: question.quorum,
            tally: Tally::new(question),
            answers: Vec::new(),
            requests: FuturesUnordered::new(),
            awaited_offers: Vec::new(),
            awaited_evidence: 0,
            left_out: Vec::new(),
            started: Instant::now(),
            brief_wait: BRIEF_WAIT,
        })
    }

    /// Makes the hearing wait for a newer release for all of the auditors' `wait`, even once an older one has a quorum.
    pub(crate) fn be_patient(&mut self) {
        self.brief_wait = self.auditors.wait.max(BRIEF_WAIT);
    }

    /// Leaves out the auditors whose `metadata/` is at one of these locations. They are not asked about later
    /// candidates, and have no vote.
    pub fn leave_out(&mut self, metadata: &[Location]) {
        let is_there =
            |&entry: &usize| metadata.contains(&self.auditors.pinned[entry].endpoint.url.below("metadata"));
        self.left_out = (0..self.auditors.pinned.len()).filter(is_there).collect();
    }

    /// Adds a candidate, unless it is known already, and queues a question about it to each auditor that is not left
    /// out.
    pub fn consider(&mut self, candidate: Candidate) {
        let Some(place) = self.tally.add(candidate) else { return };
        let silence = Answer::Unreachable("it answers too slowly".into());
        self.answers.push(vec![silence; self.auditors.pinned.len()]);
        for entry in 0..self.auditors.pinned.len() {
            match self.left_out.contains(&entry) {
                true => self.tally.record(place, entry, Vote::None),
                false => self.ask_for_the_judgement(Seat { entry, place }, Duration::ZERO),
            }
        }
    }

    /// Hears the auditors about the candidates that were given.
    pub async fn run(&mut self) {
        self.run_beside(async { Ok(Vec::new()) }, |_| None).await;
    }

    /// Runs the hearing with more candidates: the timestamps that the repository offers, and the one that each auditor
    /// has signed last, if `admit` accepts it. Gives the repository's offer, or None if that did not come in time.
    pub(crate) async fn run_with_offers(
        &mut self,
        of_the_repository: impl Future<Output = Checked<Vec<Timestamp>>>,
        admit: impl Fn(&[u8]) -> Option<Timestamp>,
    ) -> Option<Checked<Vec<Timestamp>>> {
        for entry in 0..self.auditors.pinned.len() {
            self.awaited_offers.push(entry);
            self.ask_for_an_offer(entry, Duration::ZERO);
        }
        self.run_beside(of_the_repository, admit).await
    }

    async fn run_beside(
        &mut self,
        of_the_repository: impl Future<Output = Checked<Vec<Timestamp>>>,
        admit: impl Fn(&[u8]) -> Option<Timestamp>,
    ) -> Option<Checked<Vec<Timestamp>>> {
        let mut of_the_repository = pin!(of_the_repository);
        let mut offered: Option<Checked<Vec<Timestamp>>> = None;
        let mut provisional_since = None;
        loop {
            let progress = self.progress(offered.is_none());
            let deadline = match progress {
                Progress::Final => return offered,
                Progress::Provisional => {
                    *provisional_since.get_or_insert_with(Instant::now) + self.brief_wait
                }
                Progress::Open => {
                    provisional_since = None;
                    self.started + self.auditors.wait.saturating_add(REPLY_TIME)
                }
            };
            // While no release counts, the repository is waited for without a deadline. Its download has timeouts of
            // its own, and without its offer there may be no candidate at all.
            let waits_for_the_repository = progress == Progress::Open && offered.is_none();
            tokio::select! {
                offer = &mut of_the_repository, if offered.is_none() => {
                    if waits_for_the_repository {
                        self.started = Instant::now();
                    }
                    for timestamp in offer.iter().flatten() {
                        self.consider(Candidate { timestamp: timestamp.clone(), snapshot: None });
                    }
                    offered = Some(offer);
                }
                Some(heard) = self.requests.next() => self.take(heard, progress, &admit),
                () = sleep_until(deadline), if !waits_for_the_repository => return offered,
            }
        }
    }

    fn progress(&self, awaits_the_repository: bool) -> Progress {
        match self.tally.progress(awaits_the_repository || !self.awaited_offers.is_empty()) {
            Progress::Final if self.awaited_evidence > 0 => Progress::Provisional,
            progress => progress,
        }
    }

    fn take(&mut self, heard: Heard, progress: Progress, admit: &impl Fn(&[u8]) -> Option<Timestamp>) {
        match heard {
            Heard::Offer(entry, bytes) => {
                self.awaited_offers.retain(|&awaited| awaited != entry);
                // Ask for the offer again while no release counts. An auditor that lags may skip the release that it
                // was asked about, and sign a later one.
                let pause = bytes.as_ref().map_or_else(pause_after, |_| Some(Duration::ZERO));
                if let Some(delay) = self.delay_within_the_wait(pause).filter(|_| progress == Progress::Open)
                {
                    self.ask_for_an_offer(entry, delay);
                }
                if let Some(timestamp) = bytes.ok().and_then(|bytes| admit(&bytes)) {
                    self.consider(Candidate { timestamp, snapshot: None });
                }
            }
            Heard::Judgement(seat, Ok(judgement)) => self.take_the_judgement(seat, judgement),
            Heard::Judgement(seat, Err(failure)) => self.discount(seat, failure),
            Heard::Evidence(seat, request, evidence) => self.take_the_evidence(seat, request, evidence),
        }
    }

    fn take_the_judgement(&mut self, seat: Seat, judgement: Assessment) {
        match judgement {
            Assessment::Signed { sig, testimony } => {
                if self.tally.timestamp(seat.place).names_snapshot_loosely() {
                    self.awaited_evidence += 1;
                    self.ask_for_the_evidence(
                        seat,
                        EvidenceRequest { after: Said::Signed, is_known_to_exist: false },
                    );
                }
                let now = jiff::Timestamp::now();
                match self.tally.record_a_signature(seat.place, seat.entry, (sig, *testimony), now) {
                    Ok(()) => self.answers[seat.place][seat.entry] = Answer::Signed,
                    Err(problem) => self.discount(seat, problem.into()),
                }
            }
            Assessment::Refused(body) => {
                self.answers[seat.place][seat.entry] = Answer::Refused(findings_in(&body));
                self.tally.record(seat.place, seat.entry, Vote::None);
                self.ask_for_the_evidence(
                    seat,
                    EvidenceRequest { after: Said::Refused, is_known_to_exist: true },
                );
            }
            // An export has no answer for a refusal, and shows one only by its evidence, so look for that.
            Assessment::Unknown => {
                self.answers[seat.place][seat.entry] = Answer::Unknown;
                self.tally.record(seat.place, seat.entry, Vote::Undecided);
                self.ask_for_the_evidence(
                    seat,
                    EvidenceRequest { after: Said::Nothing, is_known_to_exist: false },
                );
            }
        }
    }

    fn take_the_evidence(
        &mut self,
        seat: Seat,
        request: EvidenceRequest,
        evidence: Result<Vec<u8>, Failure>,
    ) {
        let evidence = evidence.map_err(|failure| failure.problem);
        match &evidence {
            _ if request.is_known_to_exist => self.tally.stop_awaiting_evidence(seat.place),
            Err(problem) if problem.cause == Cause::TooLarge => {
                return self
                    .ask_for_the_evidence(seat, EvidenceRequest { is_known_to_exist: true, ..request });
            }
            Err(_) if request.after == Said::Nothing => {
                return self.ask_again(seat, Vote::Undecided, Some(Duration::ZERO));
            }
            _ => {}
        }
        let proved = evidence.and_then(|evidence| self.tally.record_evidence(seat.place, &evidence));
        if request.after == Said::Signed {
            self.awaited_evidence -= 1;
            return;
        }
        self.tally.record(seat.place, seat.entry, Vote::None);
        let answer = &mut self.answers[seat.place][seat.entry];
        match (&mut *answer, proved.map_err(|problem| format!("no proof: {problem}"))) {
            (Answer::Refused(findings), proved) => findings.extend(proved.err()),
            (_, Ok(words) | Err(words)) => *answer = Answer::Refused(vec![words]),
        }
    }

    fn discount(&mut self, seat: Seat, failure: Failure) {
        let pause = pause_after(&failure);
        let Unverifiable { cause, message, .. } = failure.problem;
        let (answer, vote) = match cause {
            Cause::Unreachable => (Answer::Unreachable(message), Vote::Down),
            _ => (Answer::Rejected(message), Vote::Undecided),
        };
        self.answers[seat.place][seat.entry] = answer;
        self.ask_again(seat, vote, pause);
    }

    /// Asks the auditor again after `pause`, and records `meanwhile` as its vote until then. If asking again would not
    /// help, or the wait leaves no time for it, the auditor has no vote.
    fn ask_again(&mut self, seat: Seat, meanwhile: Vote, pause: Option<Duration>) {
        let Some(delay) = self.delay_within_the_wait(pause) else {
            return self.tally.record(seat.place, seat.entry, Vote::None);
        };
        self.tally.record(seat.place, seat.entry, meanwhile);
        self.ask_for_the_judgement(seat, delay);
    }

    fn delay_within_the_wait(&self, pause: Option<Duration>) -> Option<Duration> {
        let left = self.rest_of_the_wait();
        pause.filter(|&pause| pause < left).map(|pause| pause.max(ASK_AGAIN_AFTER.min(left)))
    }

    fn rest_of_the_wait(&self) -> Duration {
        self.auditors.wait.saturating_sub(self.started.elapsed())
    }

    /// The auditor of this entry, set to retry a failed request for as long as `wait`.
    fn auditor(&self, entry: usize, wait: Duration) -> PinnedAuditor<'a> {
        PinnedAuditor { network: self.network, endpoint: &self.auditors.pinned[entry].endpoint, wait }
    }

    fn ask_after(&mut self, delay: Duration, request: impl Future<Output = Heard> + Send + 'a) {
        match delay {
            Duration::ZERO => self.requests.push(request.boxed()),
            _ => self.requests.push(sleep(delay).then(|()| request).boxed()),
        }
    }

    fn ask_for_an_offer(&mut self, entry: usize, delay: Duration) {
        let auditor = self.auditor(entry, Duration::ZERO);
        self.ask_after(delay, async move { Heard::Offer(entry, auditor.last_signed_timestamp().await) });
    }

    fn ask_for_the_judgement(&mut self, seat: Seat, delay: Duration) {
        let auditor = self.auditor(seat.entry, self.rest_of_the_wait());
        let key = self.auditors.pinned[seat.entry].key;
        let timestamp = self.tally.timestamp(seat.place).clone();
        self.ask_after(
            delay,
            async move { Heard::Judgement(seat, auditor.judgement_of(&timestamp, &key).await) },
        );
    }

    fn ask_for_the_evidence(&mut self, seat: Seat, request: EvidenceRequest) {
        let auditor = self.auditor(seat.entry, self.rest_of_the_wait().max(BRIEF_WAIT));
        let timestamp = self.tally.timestamp(seat.place).clone();
        let mut limit = SMALL_EVIDENCE;
        if request.is_known_to_exist {
            self.tally.await_evidence(seat.place);
            limit = LARGEST_EVIDENCE;
        }
        let evidence =
            async move { Heard::Evidence(seat, request, auditor.evidence_against(&timestamp, limit).await) };
        self.ask_after(Duration::ZERO, evidence);
    }

    /// What the auditors have said about the candidate at this place.
    pub fn outcome(&self, place: usize) -> Outcome {
        let reply = |(pinned, answer): (&Pinned, &Answer)| {
            let voucher = self.tally.vouchers(place).find(|voucher| voucher.key == pinned.fingerprint());
            let history_from =
                voucher.filter(|_| *answer == Answer::Signed).map(|it| it.attestation.history_from);
            Reply { url: pinned.url(), answer: answer.clone(), history_from }
        };
        Outcome {
            needed: self.quorum.needed,
            signed: self.quorum.auditors_among(&Voucher::keys(self.tally.vouchers(place))),
            has_quorum: self.tally.count(place).is_some(),
            disproof: self.tally.disproof(place).map(str::to_owned),
            replies: self.auditors.pinned.iter().zip(&self.answers[place]).map(reply).collect(),
        }
    }
}

/// How long to pause before asking again, or None if that would not help. A missing file is asked for again, since an
/// auditor's first checkpoint appears only after its first signature.
fn pause_after(failure: &Failure) -> Option<Duration> {
    if failure.problem.cause == Cause::MissingFile { Some(Duration::ZERO) } else { failure.pause() }
}
