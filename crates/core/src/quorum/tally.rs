//! Counts the auditors' answers about each release that is on offer, and picks the newest that has the quorum.

use std::cmp::Reverse;

use super::{Quorum, Recency, Testimony, Voucher};
use crate::{
    audit::{Disproof, Evidence},
    digest::Digest,
    fault::{Cause, Checked, Quoted, malformed},
    tuf::{KeySet, Root, Signature, Timestamp, Verified},
};

/// Who asks, and on what terms.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub quorum: &'a Quorum,
    pub recency: Recency,
    /// The newest root of whoever asks. Only `verify` may have none.
    pub root: Option<&'a Verified<Root>>,
    /// The keys in root's timestamp role that are known not to be the repository's.
    pub auditors: &'a KeySet,
    /// Whether a release counts only if the signatures that it gains meet root's threshold too.
    pub needs_the_threshold: bool,
}

/// A release that may be taken.
#[derive(Clone)]
pub struct Candidate {
    pub timestamp: Timestamp,
    /// The digest of the snapshot that the caller already has, if any. With None, any snapshot will do that the quorum
    /// agrees on.
    pub snapshot: Option<Digest>,
}

/// What one entry of the auditors file says about one candidate.
#[derive(Clone, Debug)]
pub enum Vote {
    /// The auditor has not answered yet.
    Awaited,
    /// The auditor has not judged the candidate, and is asked again.
    Undecided,
    /// The auditor cannot be reached, and is asked again.
    Down,
    For(Box<Voucher>),
    /// The auditor's answer does not count, and it is not asked again.
    None,
}

/// Whether more answers are worth waiting for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// No candidate counts yet but one still could, or a proof is on the way. Wait as long as the user allows.
    Open,
    /// There is a result, which answers beyond the quorum could change. Wait briefly.
    Provisional,
    Final,
}

/// A candidate that counts.
pub struct Choice<'a> {
    /// Its place among the candidates.
    pub place: usize,
    pub vouchers: Vec<&'a Voucher>,
    /// The snapshot that the vouchers have attested, if the timestamp has no hash of it.
    pub snapshot: Option<Digest>,
}

struct Ballot {
    candidate: Candidate,
    /// One vote for each entry of the auditors file, in the file's order.
    votes: Vec<Vote>,
    /// The keys whose logs show that it was superseded longer ago than `max_lag`.
    outdated_by: KeySet,
    disproofs: Vec<Disproof>,
    /// How many auditors are known to have evidence that has not arrived.
    evidence_on_the_way: usize,
}

pub struct Tally<'a> {
    question: Question<'a>,
    ballots: Vec<Ballot>,
}

impl<'a> Tally<'a> {
    pub fn new(question: Question<'a>) -> Self {
        Self { question, ballots: Vec::new() }
    }

    /// Adds a candidate, and returns its place among the candidates. If it is known already, this only merges its
    /// signatures and returns None.
    pub fn add(&mut self, candidate: Candidate) -> Option<usize> {
        let Some(known) = self.place_of(candidate.timestamp.digest()) else {
            let votes = vec![Vote::Awaited; self.question.quorum.pinned.len()];
            self.ballots.push(Ballot {
                candidate,
                votes,
                outdated_by: KeySet::new(),
                disproofs: Vec::new(),
                evidence_on_the_way: 0,
            });
            return Some(self.ballots.len() - 1);
        };
        // An auditor's copy may have the signatures of co-auditors.
        if let Some(root) = self.question.root {
            let valid = root.timestamp.valid_signatures(&candidate.timestamp.envelope);
            let envelope = &mut self.ballots[known].candidate.timestamp.envelope;
            envelope.merge_signatures(valid.map(|(signature, _)| signature.clone()));
        }
        None
    }

    pub fn is_empty(&self) -> bool {
        self.ballots.is_empty()
    }

    pub fn place_of(&self, timestamp: Digest) -> Option<usize> {
        self.ballots.iter().position(|ballot| ballot.candidate.timestamp.digest() == timestamp)
    }

    pub fn timestamp(&self, place: usize) -> &Timestamp {
        &self.ballots[place].candidate.timestamp
    }

    pub fn record(&mut self, place: usize, entry: usize, vote: Vote) {
        self.ballots[place].votes[entry] = vote;
    }

    /// Records the signature of this entry of the auditors file, or says why it does not count.
    pub fn record_a_signature(
        &mut self,
        place: usize,
        entry: usize,
        (sig, testimony): (String, Testimony),
        now: jiff::Timestamp,
    ) -> Checked<()> {
        let Question { quorum, recency, root, .. } = self.question;
        let Ballot { candidate: Candidate { timestamp, snapshot }, outdated_by, .. } =
            &mut self.ballots[place];
        if testimony.attestation.timestamp_sha256 != timestamp.digest() {
            return Err(malformed("the attestation is for another timestamp"));
        }
        if testimony.shows_it_outdated(recency, now) {
            outdated_by.insert(quorum.pinned[entry]);
        }
        testimony.check(recency, root.map(|root| root.version()), now)?;
        if timestamp.names_snapshot_loosely()
            && snapshot.is_some_and(|own| testimony.attestation.snapshot_sha256 != Some(own))
        {
            return Err(Cause::HashMismatch.because("it attested another snapshot"));
        }
        let voucher = Voucher { key: quorum.pinned[entry], sig, attestation: testimony.attestation };
        self.record(place, entry, Vote::For(Box::new(voucher)));
        Ok(())
    }

    /// Notes that an auditor has evidence against this candidate, which has not arrived yet. Evidence may be large, so
    /// the caller then waits for it more than briefly.
    pub fn await_evidence(&mut self, place: usize) {
        self.ballots[place].evidence_on_the_way += 1;
    }

    pub fn stop_awaiting_evidence(&mut self, place: usize) {
        self.ballots[place].evidence_on_the_way -= 1;
    }

    pub fn outdated_by(&self, place: usize) -> &KeySet {
        &self.ballots[place].outdated_by
    }

    /// Verifies evidence against the candidate, records it, and returns what it proves. A proof outranks every vote,
    /// since auditors that began after a rollback sign that rollback in good faith.
    pub fn record_evidence(&mut self, place: usize, evidence: &[u8]) -> Checked<String> {
        let evidence: Evidence = serde_json::from_slice(evidence)
            .map_err(|error| malformed(format!("not an evidence file: {}", Quoted(&error.to_string()))))?;
        let ballot = &mut self.ballots[place];
        let disproof =
            evidence.disprove(&ballot.candidate.timestamp, self.question.root, self.question.auditors)?;
        let proved = disproof.proved.clone();
        ballot.disproofs.push(disproof);
        Ok(proved)
    }

    /// What a proof says that rules the candidate out, if there is one. A proof of a swapped snapshot rules it out only
    /// if the caller has another snapshot than the audited one.
    pub fn disproof(&self, place: usize) -> Option<&str> {
        let Ballot { candidate, disproofs, .. } = &self.ballots[place];
        let rules_it_out = |it: &&Disproof| {
            it.spares.is_none() || candidate.snapshot.is_some_and(|own| it.spares != Some(own))
        };
        disproofs.iter().find(rules_it_out).map(|disproof| &*disproof.proved)
    }

    pub fn vouchers(&self, place: usize) -> impl Iterator<Item = &Voucher> {
        self.ballots[place].votes.iter().filter_map(|vote| match vote {
            Vote::For(voucher) => Some(&**voucher),
            _ => None,
        })
    }

    /// The timestamp with each collected signature, under the keyid that root gives its key.
    pub fn countersigned(&self, place: usize) -> Timestamp {
        let mut timestamp = self.timestamp(place).clone();
        for voucher in self.vouchers(place) {
            if let Some(keyid) = self.question.root.and_then(|root| root.timestamp.keyid_of(voucher.key)) {
                timestamp
                    .envelope
                    .add_signature(Signature { keyid: keyid.to_owned(), sig: voucher.sig.clone() });
            }
        }
        timestamp
    }

    /// Counts the votes for a candidate. Returns it as a choice if it has the quorum, and no proof rules it out.
    pub fn count(&self, place: usize) -> Option<Choice<'_>> {
        let ballot = &self.ballots[place];
        let is_loose = ballot.candidate.timestamp.names_snapshot_loosely();
        let snapshot_of = |voucher: &Voucher| voucher.attestation.snapshot_sha256.filter(|_| is_loose);
        // The earliest attestations are tried first. If two snapshots each have a quorum, the later is the one that was
        // swapped in.
        let mut earliest_first = Vec::from_iter(self.vouchers(place));
        earliest_first.sort_by_key(|voucher| voucher.attestation.issued_at);
        earliest_first.into_iter().map(snapshot_of).find_map(|snapshot| {
            let is_spared = |disproof: &Disproof| disproof.spares.is_some() && disproof.spares == snapshot;
            let vouchers = Vec::from_iter(self.vouchers(place).filter(|it| snapshot_of(it) == snapshot));
            let counts = is_loose == snapshot.is_some()
                && ballot.disproofs.iter().all(is_spared)
                && self.question.quorum.is_met_by(&Voucher::keys(vouchers.iter().copied()));
            counts.then_some(Choice { place, vouchers, snapshot })
        })
    }

    /// The newest candidate that counts.
    pub fn choice(&self) -> Option<Choice<'_>> {
        let meets_the_threshold = |choice: &Choice| match self.question.root {
            Some(root) if self.question.needs_the_threshold => {
                root.timestamp.check(&self.countersigned(choice.place).envelope, "").is_ok()
            }
            _ => true,
        };
        let counting =
            (0..self.ballots.len()).filter_map(|place| self.count(place)).filter(meets_the_threshold);
        let counting = Vec::from_iter(counting);
        // Versions may start again after a key rotation, so the order in the auditors' logs decides first, and the
        // version only after that.
        let rank = |choice: &Choice| {
            let is_followed = counting.iter().any(|other| choice.is_followed_by(other));
            (is_followed, Reverse(self.timestamp(choice.place).version()))
        };
        let newest = counting.iter().min_by_key(|choice| rank(choice))?.place;
        counting.into_iter().find(|choice| choice.place == newest)
    }

    /// `awaits_an_offer` says that a mirror or an auditor has not yet told which release it serves.
    pub fn progress(&self, awaits_an_offer: bool) -> Progress {
        let mut votes = self.ballots.iter().flat_map(|ballot| &ballot.votes);
        let awaits_an_answer = awaits_an_offer || votes.any(|vote| matches!(vote, Vote::Awaited));
        let Some(choice) = self.choice() else {
            return match awaits_an_offer || (0..self.ballots.len()).any(|place| self.could_still_count(place))
            {
                true => Progress::Open,
                false if awaits_an_answer || self.awaits_any_evidence() => Progress::Provisional,
                false => Progress::Final,
            };
        };
        let chosen = &self.ballots[choice.place];
        if chosen.evidence_on_the_way > 0 {
            return Progress::Open;
        }
        // An auditor that has not judged the chosen release yet may be the only one that can prove it a rollback.
        let is_undecided = |ballot: &Ballot| ballot.votes.iter().any(|vote| matches!(vote, Vote::Undecided));
        if awaits_an_answer || is_undecided(chosen) || self.has_an_undecided_successor(&choice) {
            Progress::Provisional
        } else {
            Progress::Final
        }
    }

    /// Whether a release that is ahead of the choice only waits for its audit.
    pub fn has_an_undecided_successor(&self, choice: &Choice) -> bool {
        (0..self.ballots.len()).any(|place| {
            self.timestamp(place).version() > self.timestamp(choice.place).version()
                && self.ballots[place].votes.iter().any(|vote| matches!(vote, Vote::Undecided))
                && self.could_still_count(place)
        })
    }

    fn awaits_any_evidence(&self) -> bool {
        self.ballots.iter().any(|ballot| ballot.evidence_on_the_way > 0)
    }

    fn could_still_count(&self, place: usize) -> bool {
        let quorum = self.question.quorum;
        let votes = &self.ballots[place].votes;
        let may_change = |vote: &Vote| matches!(vote, Vote::Awaited | Vote::Undecided | Vote::Down);
        let in_reach = quorum
            .pinned
            .iter()
            .zip(votes)
            .filter(|(_, vote)| may_change(vote) || matches!(vote, Vote::For(_)));
        self.disproof(place).is_none()
            && votes.iter().any(may_change)
            && quorum.is_met_by(&in_reach.map(|(&key, _)| key).collect())
    }
}

impl Choice<'_> {
    /// Whether `other` came after this choice: some auditor has signed both, and every auditor that has signed both
    /// signed this one first.
    fn is_followed_by(&self, other: &Self) -> bool {
        let comes_first = |voucher: &&Voucher| {
            let later = other.vouchers.iter().find(|it| it.key == voucher.key)?;
            Some(voucher.attestation.sequence < later.attestation.sequence)
        };
        let mut orders = self.vouchers.iter().filter_map(comes_first).peekable();
        orders.peek().is_some() && orders.all(|comes_first| comes_first)
    }
}
