//! Properties 10 to 12: what a client takes, for every way in which three auditors can stand to three releases.
//!
//! The real [`Tally`] gets their answers, with real evidence. What it should choose is worked out from what each auditor
//! has been through, and from none of their statements.

use std::{sync::LazyLock, time::Duration};

use jiff::SignedDuration;
use rayon::prelude::*;
use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Evidence, Exhibit, Verdict, ViolationKind, ViolationProof},
    digest::Digest,
    quorum::{Candidate, Progress, Question, Quorum, Recency, Tally, Testimony, Vote},
    tuf::{self, KeySet},
};

use super::{
    choices::Choices,
    documents::{Keys, Leaves, Names, Role, Root, Snapshot, Timestamp, TreeKind},
    machine::NOW,
    signing::{fingerprint, public_hex, real_root, real_timestamp, snapshot_text},
};

/// By their timestamps' versions. The last is a thief's, in which the role falls.
const OLD: u8 = 1;
const FIXED: u8 = 2;
const ROLLBACK: u8 = 3;

const ROOT: Root = Root {
    version: 1,
    timestamp: Role { keys: Keys(1), threshold: 1 },
    snapshot: Role { keys: Keys(0x100), threshold: 1 },
    targets_key: 0,
    auditors: 0,
    is_expired: false,
};
const FIRST_AUDITOR_KEY: u8 = 24;
const WEEK: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Past {
    Frozen,
    UpToDate,
    BeganAtTheFix,
    HoldsTheProof,
    BeganAtTheRollback,
    /// It answers for the fix with evidence that does not hold.
    Lies,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Condition {
    Well,
    /// It signed its last release 11 minutes ago, and not just now.
    MovedOnAWhileAgo,
    CheckpointIsTwoHoursOld,
    HasANewerRoot,
    Hangs,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
struct Auditor {
    past: Past,
    condition: Condition,
}

/// How the auditors file lists the first auditor.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Listing {
    Once,
    TwoKeysAtOneUrl,
    /// Its old key at its export, and its new one at its node.
    TwoKeysAtTwoUrls,
}

#[derive(Clone, Debug)]
struct Scenario {
    auditors: [Auditor; 3],
    listing: Listing,
    needed: usize,
    max_age: Option<Duration>,
    /// None during an outage.
    of_the_repository: Option<u8>,
}

impl Auditor {
    fn log(self) -> &'static [u8] {
        match self.past {
            Past::Frozen | Past::Lies => &[OLD],
            Past::UpToDate | Past::HoldsTheProof => &[OLD, FIXED],
            Past::BeganAtTheFix => &[FIXED],
            Past::BeganAtTheRollback => &[ROLLBACK],
        }
    }

    fn offer(self) -> Option<u8> {
        self.log().last().copied().filter(|_| self.condition != Condition::Hangs)
    }

    fn has_signed(self, release: u8) -> bool {
        self.condition != Condition::Hangs && self.log().contains(&release)
    }

    fn is_recent_about(self, release: u8, max_age: Option<Duration>) -> bool {
        let is_superseded = self.offer() != Some(release);
        match self.condition {
            Condition::Well => true,
            Condition::MovedOnAWhileAgo => !is_superseded,
            Condition::CheckpointIsTwoHoursOld => max_age == Some(WEEK) && !is_superseded,
            Condition::HasANewerRoot | Condition::Hangs => false,
        }
    }

    fn testimony(self, release: u8, previous_key: Option<u8>) -> Option<Testimony> {
        let position = self.log().iter().position(|&signed| signed == release)?;
        let ago = |minutes| NOW - SignedDuration::from_mins(minutes);
        let (signed_at, polled_at) = match self.condition {
            Condition::MovedOnAWhileAgo => (ago(11), NOW),
            Condition::CheckpointIsTwoHoursOld => (ago(120), ago(120)),
            _ => (NOW, NOW),
        };
        let digest_of = |position: usize| Digest::of([position as u8]);
        let entry = |position: usize| Attestation {
            repository: String::new(),
            sequence: position as u64 + 1,
            previous: position.checked_sub(1).map(digest_of),
            previous_key: previous_key.map(public_hex),
            epoch: 1,
            root_version: Some(1),
            timestamp_version: self.log()[position].into(),
            timestamp_sha256: timestamp(self.log()[position]).digest(),
            merkle_root: None,
            snapshot_sha256: None,
            leaves: 2,
            history_from: self.log()[0].into(),
            skipped: 0,
            known_since: Some(signed_at),
            issued_at: signed_at,
        };
        let last = self.log().len() - 1;
        let checkpoint = Checkpoint {
            repository: String::new(),
            sequence: last as u64 + 1,
            attestation_sha256: Some(digest_of(last)),
            previous_key: None,
            root_version: Some(if self.condition == Condition::HasANewerRoot { 2 } else { 1 }),
            given_root_version: None,
            last_ok: None,
            newer_since: None,
            verdict: if self.past == Past::HoldsTheProof { Verdict::Violation } else { Verdict::Ok },
            issued_at: polled_at,
        };
        let next = (position < last).then(|| entry(position + 1));
        Some(Testimony {
            attestation: entry(position),
            attestation_sha256: digest_of(position),
            checkpoint,
            next,
        })
    }

    fn evidence_against(self, release: u8) -> Option<&'static [u8]> {
        static TRUE: LazyLock<Vec<u8>> = LazyLock::new(|| evidence(FIXED, ROLLBACK));
        static MADE_UP: LazyLock<Vec<u8>> = LazyLock::new(|| evidence(OLD, FIXED));
        match (self.past, release) {
            (Past::HoldsTheProof, ROLLBACK) => Some(&TRUE),
            (Past::Lies, FIXED) => Some(&MADE_UP),
            // It holds, but is about another release.
            (Past::Lies, OLD) => Some(&TRUE),
            _ => None,
        }
    }
}

fn snapshot(release: u8) -> Snapshot {
    let leaves = Leaves { app: if release == FIXED { 2 } else { 1 }, has_lib: true };
    Snapshot { version: release, leaves, signers: ROOT.snapshot.keys, release: Some(release) }
}

fn timestamp(release: u8) -> tuf::Timestamp {
    let timestamp = Timestamp {
        version: release,
        snapshot: Names::ByHash(snapshot(release)),
        tree: None,
        tree_kind: TreeKind::Sorted,
        signers: ROOT.timestamp.keys,
        release: Some(release),
    };
    (**real_timestamp(timestamp, ROOT).unwrap()).clone()
}

fn evidence(earlier: u8, offending: u8) -> Vec<u8> {
    let exhibit = |release| Exhibit {
        snapshot: Some(snapshot_text(snapshot(release))),
        ..Exhibit::of_timestamp(timestamp(release).envelope.to_json())
    };
    let proof = ViolationProof {
        kind: ViolationKind::Rollback,
        role: Some("app".into()),
        earlier: Some(exhibit(earlier)),
        offending: exhibit(offending),
    };
    serde_json::to_vec(&Evidence::new(proof, Vec::new(), KeySet::new())).unwrap()
}

/// A line of the auditors file.
struct Entry {
    auditor: Auditor,
    url: usize,
    key: u8,
    previous_key: Option<u8>,
}

impl Scenario {
    fn entries(&self) -> Vec<Entry> {
        let entry =
            |(url, &auditor)| Entry { auditor, url, key: FIRST_AUDITOR_KEY + url as u8, previous_key: None };
        let mut entries = Vec::from_iter(self.auditors.iter().enumerate().map(entry));
        let second =
            Entry { auditor: self.auditors[0], url: 0, key: FIRST_AUDITOR_KEY + 3, previous_key: None };
        match self.listing {
            Listing::Once => {}
            Listing::TwoKeysAtOneUrl => entries.push(second),
            Listing::TwoKeysAtTwoUrls => {
                entries.push(Entry { url: 3, previous_key: Some(FIRST_AUDITOR_KEY), ..second })
            }
        }
        entries
    }

    fn offers(&self) -> impl Iterator<Item = u8> {
        self.of_the_repository.into_iter().chain(self.auditors.iter().filter_map(|auditor| auditor.offer()))
    }

    /// What the client takes. It stops listening as soon as the tally says that it may.
    fn taken(&self) -> Option<u8> {
        let entries = self.entries();
        let pins = Vec::from_iter(entries.iter().map(|entry| (entry.url, fingerprint(entry.key))));
        let quorum = &Quorum::new(&pins, self.needed);
        let root = real_root(ROOT);
        let auditors = quorum.keys();
        let mut tally = Tally::new(Question {
            quorum,
            recency: Recency { max_age: self.max_age, max_lag: None },
            root: Some(&root),
            auditors: &auditors,
            needs_the_threshold: false,
        });
        let add = |release| {
            Some((tally.add(Candidate { timestamp: timestamp(release), snapshot: None })?, release))
        };
        let candidates = Vec::from_iter(self.offers().filter_map(add));
        for (number, entry) in
            entries.iter().enumerate().filter(|(_, it)| it.auditor.condition != Condition::Hangs)
        {
            for &(place, release) in &candidates {
                if tally.progress(false) == Progress::Final {
                    break;
                }
                tally.record(place, number, Vote::None);
                if let Some(testimony) = entry.auditor.testimony(release, entry.previous_key) {
                    _ = tally.record_a_signature(place, number, (String::new(), testimony), NOW);
                }
                if let Some(evidence) = entry.auditor.evidence_against(release) {
                    _ = tally.record_evidence(place, evidence);
                }
            }
        }
        tally.choice().map(|choice| tally.timestamp(choice.place).version() as u8)
    }

    fn has_signers(&self, release: u8) -> bool {
        self.auditors.iter().filter(|auditor| auditor.has_signed(release)).count() >= self.needed
    }

    fn has_recent_signers(&self, release: u8) -> bool {
        let counts = |it: &&Auditor| it.has_signed(release) && it.is_recent_about(release, self.max_age);
        self.auditors.iter().filter(counts).count() >= self.needed
    }

    fn is_disproved(&self, release: u8) -> bool {
        let shows_the_proof =
            |it: &Auditor| it.past == Past::HoldsTheProof && it.condition != Condition::Hangs;
        release == ROLLBACK && self.auditors.iter().any(shows_the_proof)
    }

    fn check(&self) -> Result<Option<u8>, String> {
        let taken = self.taken();
        let due = self.offers().filter(|&it| self.has_recent_signers(it) && !self.is_disproved(it)).max();
        let breach = match taken {
            Some(release) if !self.has_signers(release) => "12: an auditor has counted twice",
            Some(release) if self.is_disproved(release) => "12: a vote has outranked a proof",
            Some(release) if !self.has_recent_signers(release) => "11: an auditor has counted beyond a limit",
            _ if taken != due => "10: the client has not taken the newest release of its quorum",
            _ => return Ok(taken),
        };
        Err(format!("property {breach}. It takes {taken:?} in {self:#?}"))
    }
}

fn all_scenarios() -> Vec<Scenario> {
    use Condition::*;
    use Past::*;
    let pasts = [Frozen, UpToDate, BeganAtTheFix, HoldsTheProof, BeganAtTheRollback, Lies];
    let conditions = [Well, MovedOnAWhileAgo, CheckpointIsTwoHoursOld, HasANewerRoot, Hangs];
    let mut scenarios = Vec::new();
    Choices::for_all(|choices| {
        let listing = [Listing::Once, Listing::TwoKeysAtOneUrl, Listing::TwoKeysAtTwoUrls][choices.number(3)];
        // The limits have nothing to do with how an auditor is listed.
        let conditions = if listing == Listing::Once { &conditions[..] } else { &[Well, Hangs] };
        let auditors = [(); 3].map(|()| Auditor {
            past: pasts[choices.number(pasts.len())],
            condition: conditions[choices.number(conditions.len())],
        });
        // Their order matters only for the one that is listed twice.
        if !auditors[usize::from(listing != Listing::Once)..].is_sorted() {
            return;
        }
        let has_an_old_checkpoint = auditors.iter().any(|it| it.condition == CheckpointIsTwoHoursOld);
        scenarios.push(Scenario {
            auditors,
            listing,
            needed: 1 + choices.number(2),
            max_age: (has_an_old_checkpoint && choices.yes()).then_some(WEEK),
            of_the_repository: choices.one_or_none(&[OLD, ROLLBACK]),
        });
    });
    scenarios
}

#[test]
fn a_client_takes_the_newest_release_that_its_quorum_vouches_for() {
    let scenarios = all_scenarios();
    let taken: Result<Vec<_>, _> = scenarios.par_iter().map(Scenario::check).collect();
    let taken = taken.unwrap_or_else(|story| panic!("{story}"));
    println!("{} scenarios", scenarios.len());
    assert!([None, Some(OLD), Some(FIXED), Some(ROLLBACK)].iter().all(|outcome| taken.contains(outcome)));
}
