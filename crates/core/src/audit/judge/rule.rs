//! The ruling on one timestamp: the only way to a counter-signature.

use super::{
    Case, Cleared, Judge, Need, Rebuilt, Ruling, Standing, TimestampSource, entry::stale, ruling::Halt,
};
use crate::{
    audit::{
        EpochEntry, Findings, History, Judgement, LeafMode, Passed, Sighting, SignedSnapshot,
        history::AuditedContents,
    },
    fault::{Cause, Checked},
    tuf::Shape,
};

impl Judge<'_> {
    pub fn rule(&self, case: &Case) -> Result<Ruling, Need> {
        match self.check(case) {
            Ok(ruling) => Ok(ruling),
            Err(Halt::Wait(problem)) => Ok(Ruling::Wait(problem)),
            Err(Halt::StartOver) => Ok(Ruling::StartOver),
            Err(Halt::Need(need)) => Err(need),
        }
    }

    /// The timestamp's signatures (5.4.2) were checked when it became `Authentic`.
    fn check(&self, case: &Case) -> Result<Ruling, Halt> {
        if !matches!(self.standing_on_record(case), Standing::Unjudged) {
            return Err(stale(case, "has been judged").into());
        }
        if let Some((passed, sighting)) = self.awaits_a_late_signature(case) {
            return self.sign_late(case, passed, sighting);
        }
        // 5.3.11 and 5.4.3.1: the timestamp's version rises, or it opens an epoch.
        let entry = self.entry(case)?;
        if let Some(passed) = self.passed_with_the_same_contents(case)? {
            let contents = AuditedContents {
                snapshot: passed.snapshot.clone(),
                leaves: passed.leaves,
                newly_skipped: self.check_policy(case, entry)?,
                warnings: Findings::default(),
            };
            return Ok(self.clear(case, entry, contents));
        }

        // 5.4.3.2 and 5.5.5: nothing falls. A violation outranks every other problem, so it comes first.
        let charges = self.charges(case, entry)?;
        if !charges.to_prove.is_empty() {
            return Ok(Ruling::Refuse(self.convict(case, charges)?));
        }
        let newly_skipped = self.check_policy(case, entry)?;
        // 5.5.2 to 5.5.4: the snapshot is the one that the timestamp names, and is signed.
        let snapshot = self.snapshot(case)?.transpose()?.map(|named| named.signed.clone());
        // TAP 16: every leaf was seen, and clients can get their paths.
        let leaves = self.vouched_leaves(case)??.count;
        self.check_merkle_files(case)?;
        if let Some(fast_forward) = charges.fast_forward {
            return Err(fast_forward.into());
        }
        Ok(self.clear(
            case,
            entry,
            AuditedContents { snapshot, leaves, newly_skipped, warnings: charges.warnings },
        ))
    }

    /// The last passed release, if the timestamp names the same snapshot and tree. Nothing can then have fallen.
    fn passed_with_the_same_contents(&self, case: &Case) -> Result<Option<&Passed>, Need> {
        let Some(passed) = self.history.unchanged_in(case.timestamp, self.trust.root) else {
            return Ok(None);
        };
        // Without hashes in the timestamp, only a download shows that the snapshot is the same.
        if case.timestamp.names_snapshot_loosely() {
            let Some(Ok(named)) = self.snapshot(case)? else { return Ok(None) };
            if passed.snapshot.as_ref().map(SignedSnapshot::digest) != Some(named.signed.digest()) {
                return Ok(None);
            }
        }
        Ok(Some(passed))
    }

    /// The last passed timestamp lacks a signature if its root had expired, or if the auditor's key has changed.
    pub(super) fn awaits_a_late_signature(&self, case: &Case) -> Option<(&Passed, Sighting)> {
        let passed = self.history.passed.as_ref()?;
        let sighting = case.sighting.as_ref()?;
        let is_the_one = passed.digest == case.timestamp.digest() && sighting.outcome == Judgement::Passed;
        is_the_one.then(|| (passed, sighting.clone()))
    }

    /// Clears the last passed timestamp for the signature that it lacks. The history stays as it is, so a pending reset
    /// stays pending. The present root must still accept the snapshot.
    fn sign_late(&self, case: &Case, passed: &Passed, sighting: Sighting) -> Result<Ruling, Halt> {
        self.check_pinning(case.timestamp)?;
        if let Some(audited) = &passed.snapshot
            && !audited.still_fits(case.timestamp, self.trust.root)
            && self.snapshot(case)?.transpose()?.is_none_or(|named| named.signed.digest() != audited.digest())
        {
            let message = format!("snapshot version {} is not the one that was audited", audited.version());
            return Err(Cause::HashMismatch.because(message).into());
        }
        Ok(self.cleared(case, self.history.clone(), passed.clone(), sighting, 0))
    }

    /// All the leaves, if the Merkle root or a signed snapshot makes them the repository's own word.
    pub(super) fn vouched_leaves<'c>(&self, case: &'c Case) -> Result<Checked<&'c Rebuilt>, Need> {
        let shape = &case.timestamp.shape;
        let snapshot = self.snapshot(case)?;
        if let (Shape::Plain { .. }, Some(Err(problem))) = (shape, &snapshot) {
            return Ok(Err(problem.clone()));
        }
        let rebuilt = match case.leaves.as_ref().ok_or(Need::Leaves)? {
            Ok(rebuilt) => rebuilt,
            Err(problem) => return Ok(Err(problem.clone())),
        };
        if shape.has_the_root(rebuilt.root) {
            return Ok(Ok(rebuilt));
        }
        Ok(match snapshot {
            Some(signed) => signed.map(|_| rebuilt),
            None => Err(Cause::RootMismatch.because("the leaves do not give the timestamp's merkle_root")),
        })
    }

    /// Checks the timestamp against the operator's policy, and returns the number of versions between it and the last
    /// passed one that were never audited.
    fn check_policy(&self, case: &Case, entry: EpochEntry) -> Result<u64, Halt> {
        let before = if entry == EpochEntry::Continues { self.history.passed.as_ref() } else { None };
        let skipped = match before {
            // `entry` has seen to it that the version rises.
            Some(before) => {
                let between = before.version + 1..case.timestamp.version();
                let refused = case.refused_versions.ok_or(Need::RefusedVersions(between.clone()))?;
                (between.end - between.start).saturating_sub(refused)
            }
            None => 0,
        };
        self.policy.check_timestamp(case.timestamp, before, skipped, self.now)?;
        self.check_pinning(case.timestamp)?;
        Ok(skipped)
    }

    /// Whether the auditor downloads what clients do to learn a role's version.
    pub(super) fn reads_paths(&self, case: &Case) -> bool {
        match case.timestamp.shape {
            Shape::Plain { .. } => false,
            Shape::SortedTree { .. } => self.policy.leaves == LeafMode::Files,
            Shape::PrefixTree { .. } => true,
        }
    }

    fn check_merkle_files(&self, case: &Case) -> Result<(), Halt> {
        if !self.reads_paths(case) {
            return Ok(());
        }
        let Err(problem) = case.merkle_files.as_ref().ok_or(Need::MerkleFiles)? else { return Ok(()) };
        // Without consistent snapshots, a release overwrites the Merkle files of the one before. An audit that is
        // slower than the releases would then never finish, although its leaves are complete and proved. So bad Merkle
        // files are excused if the repository has moved on to another tree.
        if case.source == TimestampSource::Mirror
            && matches!(case.timestamp.shape, Shape::SortedTree { .. })
            && !self.trust.root.naming.consistent
            && let Ok(newest) = case.newest_timestamp.as_ref().ok_or(Need::NewestTimestamp)?
            && newest.version() > case.timestamp.version()
            && newest.merkle_root() != case.timestamp.merkle_root()
        {
            return Ok(());
        }
        Err(problem.clone().into())
    }

    fn clear(&self, case: &Case, entry: EpochEntry, contents: AuditedContents) -> Ruling {
        let mut history = self.history.clone();
        let newly_skipped = contents.newly_skipped;
        history.awaits_other_peers |= case.source == TimestampSource::Peer && history.floor().is_none();
        let passed = history.pass(case.timestamp, entry, contents);
        let sighting = history.sighting_of(case.timestamp, Judgement::Passed);
        self.cleared(case, history, passed, sighting, newly_skipped)
    }

    fn cleared(
        &self,
        case: &Case,
        history: History,
        passed: Passed,
        sighting: Sighting,
        newly_skipped: u64,
    ) -> Ruling {
        // 5.3.10, 5.4.4 and 5.5.6: the root, the timestamp and the snapshot have not expired.
        let expired = passed.check_expiry(self.trust.root, case.timestamp, self.now).err();
        let timestamp = case.timestamp.clone();
        let source = case.source;
        Ruling::Pass(Box::new(Cleared {
            timestamp,
            source,
            history,
            passed,
            sighting,
            newly_skipped,
            expired,
        }))
    }
}
