//! What an auditor would rule on a release that is not published yet. The real judge makes the ruling, but the ruling
//! does not leave this file, so nothing can be signed with it.

use super::{
    Authentic, Case, Comparison, EpochEntry, Findings, History, Judge, NamedSnapshot, Policy, Rebuilt,
    Ruling, SignedSnapshot, TimestampSource, Trust, history::AuditedContents,
};
use crate::{
    fault::{Cause, Unverifiable, malformed},
    tuf::{KeySet, MerkleRoot, Root, Timestamp, Verified},
};

pub struct Forecast<'a> {
    /// The chain of roots, oldest first. The last is the root of the release.
    pub roots: &'a [Verified<Root>],
    pub auditors: &'a KeySet,
    pub now: jiff::Timestamp,
    /// The release's timestamp. It may be unsigned, as in a dry run, and is then treated as signed by all of the
    /// repository's keys.
    pub timestamp: &'a Timestamp,
    pub snapshot: Option<SignedSnapshot>,
    /// The number of leaves in the release. They are assumed to give the timestamp's Merkle root.
    pub leaves: u64,
}

/// The last release that the auditor has passed.
pub struct Precedent {
    pub root_version: u64,
    pub timestamp: Authentic,
    pub snapshot: Option<SignedSnapshot>,
}

pub enum Outlook {
    /// An auditor would sign the release, in the same epoch as the precedent.
    Continues,
    /// An auditor would sign the release as the first of an epoch.
    Opens,
    Refused(Findings),
    NotSigned(Unverifiable),
}

impl Forecast<'_> {
    /// `changes` is how the leaves differ from the precedent's.
    pub fn after(&self, precedent: Option<&Precedent>, changes: Comparison) -> Outlook {
        let Some((root, history)) = self.roots.last().zip(self.history_after(precedent)) else {
            return Outlook::NotSigned(malformed("there is no root"));
        };
        let timestamp = match self.authentic(root) {
            Ok(timestamp) => timestamp,
            Err(problem) => return Outlook::NotSigned(problem),
        };
        let named = |signed: SignedSnapshot| {
            let passed =
                precedent.and_then(|it| it.snapshot.as_ref()).filter(|it| it.digest() == signed.digest());
            Ok(NamedSnapshot { passed_in: passed.and(history.last_passed).map(|last| last.epoch), signed })
        };
        let case = Case {
            refused_versions: Some(0),
            snapshot: self.snapshot.clone().map(named),
            leaves: Some(Ok(Rebuilt {
                count: self.leaves,
                root: timestamp.merkle_root().map(MerkleRoot::hash),
                disorder: None,
                changes,
            })),
            merkle_files: Some(Ok(())),
            has_next_root: Some(false),
            ..Case::new(&timestamp, TimestampSource::Mirror, None)
        };
        let trust = Trust { root, auditors: self.auditors };
        let own_keys = &KeySet::new();
        let judge = Judge {
            history: &history,
            last_signed: None,
            own_keys,
            trust,
            policy: &Policy::default(),
            now: self.now,
        };
        match judge.rule(&case) {
            Ok(Ruling::Pass(cleared)) if cleared.signable().is_none() => {
                Outlook::NotSigned(Cause::Expired.because("it would have expired already"))
            }
            Ok(Ruling::Pass(cleared)) if cleared.passed().history_from == timestamp.version() => {
                Outlook::Opens
            }
            Ok(Ruling::Pass(_)) => Outlook::Continues,
            Ok(Ruling::Refuse(conviction)) => Outlook::Refused(conviction.findings),
            Ok(Ruling::Wait(problem)) => Outlook::NotSigned(problem),
            Ok(Ruling::StartOver) | Err(_) => {
                Outlook::NotSigned(malformed("the judge lacks a fact about it"))
            }
        }
    }

    pub fn no_changes(&self) -> Comparison {
        Comparison::new(self.timestamp.version(), Policy::default())
    }

    #[expect(clippy::disallowed_methods, reason = "the ruling does not leave this file")]
    fn authentic(&self, root: &Verified<Root>) -> Result<Authentic, Unverifiable> {
        match self.timestamp.envelope.signatures[..] {
            [] => Ok(root.suppose_that_it_is_signed(self.timestamp.clone(), self.auditors)),
            _ => root.verify_timestamp(self.timestamp.clone(), self.auditors),
        }
    }

    /// The history of an auditor that has followed every root, and that passed the precedent while the precedent's root
    /// was the newest.
    fn history_after(&self, precedent: Option<&Precedent>) -> Option<History> {
        let mut history = History::new(self.roots.first()?);
        for root in self.roots {
            history.root_version = root.version();
            history.epoch.take_root(root, self.auditors);
            if let Some(Precedent { timestamp, snapshot, .. }) =
                precedent.filter(|it| it.root_version == root.version())
            {
                let contents = AuditedContents {
                    snapshot: snapshot.clone(),
                    leaves: 0,
                    newly_skipped: 0,
                    warnings: Findings::default(),
                };
                history.pass(timestamp, EpochEntry::Continues, contents);
            }
        }
        Some(history)
    }
}
