//! The ruling on one timestamp: the only way to a counter-signature.

use super::{Case, Cleared, Conviction, Judge, Need, Rebuilt, Ruling, Source, Standing, ruling::Halt};
use crate::{
    audit::{Comparison, LeafMode, Outcome, Passed, SignedSnapshot},
    fault::{Cause, Checked},
};

/// What a timestamp names, once all of it has passed.
struct Contents {
    snapshot: Option<SignedSnapshot>,
    leaves: u64,
    changes: Comparison,
}

impl Judge<'_> {
    pub fn rule(&self, case: &Case) -> Result<Ruling, Need> {
        match self.check(case) {
            Ok(ruling) => Ok(ruling),
            Err(Halt::Wait(problem)) => Ok(Ruling::Wait(problem)),
            Err(Halt::Need(need)) => Err(need),
        }
    }

    /// The timestamp's signatures (5.4.2) were checked when it became `Authentic`.
    fn check(&self, case: &Case) -> Result<Ruling, Halt> {
        // 5.4.3.1: the timestamp's version rises.
        match self.standing(case)? {
            Standing::Unjudged => {}
            Standing::Stale(problem) | Standing::Expired(problem) => return Err(problem.into()),
            Standing::Signed | Standing::Refused(_) => {
                return Err(Cause::Stale.because("the timestamp has been judged").into());
            }
        }
        if let Some(passed) = self.passed_with_the_same_contents(case)? {
            let skipped = self.check_policy(case)?;
            let changes = self.no_changes(case);
            let contents = Contents { snapshot: passed.snapshot.clone(), leaves: passed.leaves, changes };
            return Ok(self.clear(case, contents, skipped));
        }

        // 5.4.3.2 and 5.5.5: nothing falls. A violation outranks every other problem, so it comes first.
        let charges = self.charges(case)?;
        if !charges.to_prove.is_empty() {
            return Ok(match self.convict(case, charges)? {
                Some(conviction) => Ruling::Refuse(conviction),
                None => Ruling::StartOver,
            });
        }
        let skipped = self.check_policy(case)?;
        // 5.5.2 to 5.5.4: the snapshot is the one that the timestamp names, and is signed.
        let snapshot = self.snapshot(case)?.transpose()?.map(|named| named.signed.clone());
        // TAP 16: every leaf was seen, and clients can get their paths.
        let leaves = self.vouched_leaves(case)??.count;
        self.check_merkle_files(case)?;
        if let Some(fast_forward) = charges.fast_forward {
            return Err(fast_forward.into());
        }
        Ok(self.clear(case, Contents { snapshot, leaves, changes: charges }, skipped))
    }

    /// The last passed state, if the timestamp names exactly that. Then nothing can have fallen.
    fn passed_with_the_same_contents(&self, case: &Case) -> Result<Option<&Passed>, Need> {
        let Some(passed) = self.history.unchanged_in(case.timestamp, self.trust.root) else {
            return Ok(None);
        };
        // Only hashes show without a download that a snapshot is the same.
        if case.timestamp.names_snapshot_loosely() {
            let Some(Ok(named)) = self.snapshot(case)? else { return Ok(None) };
            if passed.snapshot.as_ref().map(SignedSnapshot::digest) != Some(named.signed.digest()) {
                return Ok(None);
            }
        }
        Ok(Some(passed))
    }

    /// All the leaves, if the Merkle root or a signed snapshot makes them the repository's own word.
    pub(super) fn vouched_leaves<'c>(&self, case: &'c Case) -> Result<Checked<&'c Rebuilt>, Need> {
        let (snapshot, merkle_root) = (self.snapshot(case)?, case.timestamp.merkle_root);
        if let (Some(Err(problem)), None) = (&snapshot, merkle_root) {
            return Ok(Err(problem.clone()));
        }
        let rebuilt = match case.leaves.as_ref().ok_or(Need::Leaves)? {
            Ok(rebuilt) => rebuilt,
            Err(problem) => return Ok(Err(problem.clone())),
        };
        if merkle_root.is_some() && rebuilt.root == merkle_root {
            return Ok(Ok(rebuilt));
        }
        Ok(match snapshot {
            Some(signed) => signed.map(|_| rebuilt),
            None => Err(Cause::RootMismatch.because("the leaves do not give the timestamp's merkle_root")),
        })
    }

    /// Gives the number of versions before this one that were never audited.
    fn check_policy(&self, case: &Case) -> Result<u64, Halt> {
        let version = case.timestamp.version();
        let skipped = match &self.history.passed {
            Some(passed) if passed.digest == case.timestamp.digest() => return Ok(0),
            Some(passed) => {
                let between = passed.version + 1..version;
                let refused = case.refused_versions.ok_or(Need::RefusedVersions(between.clone()))?;
                (between.end - between.start).saturating_sub(refused)
            }
            None => 0,
        };
        self.policy.check_timestamp(case.timestamp, self.history.passed.as_ref(), skipped, self.now)?;
        Ok(skipped)
    }

    fn check_merkle_files(&self, case: &Case) -> Result<(), Halt> {
        if case.timestamp.merkle_root.is_none() || self.policy.leaves == LeafMode::Listing {
            return Ok(());
        }
        let Err(problem) = case.merkle_files.as_ref().ok_or(Need::MerkleFiles)? else { return Ok(()) };
        // Without consistent snapshots a release overwrites the files of the one before. An audit that is
        // slower than the releases would never finish, though its leaves are complete and proved.
        if case.source == Source::Mirror
            && !self.trust.root.naming.consistent
            && let Ok(newest) = case.newest_timestamp.as_ref().ok_or(Need::NewestTimestamp)?
            && newest.version() > case.timestamp.version()
            && newest.merkle_root != case.timestamp.merkle_root
        {
            return Ok(());
        }
        Err(problem.clone().into())
    }

    fn clear(&self, case: &Case, contents: Contents, newly_skipped: u64) -> Ruling {
        let Contents { snapshot, leaves, changes } = contents;
        let (timestamp, mut history) = (case.timestamp.clone(), self.history.clone());
        let passed = history.pass(&timestamp, leaves, snapshot, newly_skipped, changes.warnings);
        // 5.3.10, 5.4.4 and 5.5.6.
        let expired = passed.check_expiry(self.trust.root, &timestamp, self.now).err();
        let sighting = history.sighting_of(&timestamp, Outcome::Passed);
        Ruling::Pass(Box::new(Cleared { timestamp, history, passed, sighting, newly_skipped, expired }))
    }

    /// None if the poll must start over. An honest recovery publishes a root and then lower versions, and both
    /// may have come since the root was read.
    pub(super) fn convict(&self, case: &Case, charges: Comparison) -> Result<Option<Box<Conviction>>, Need> {
        if case.has_next_root.ok_or(Need::NextRoot)? {
            return Ok(None);
        }
        let Comparison { violations: findings, to_prove, .. } = charges;
        let sighting = self.history.sighting_of(case.timestamp, Outcome::Refused(findings.clone()));
        let timestamp = case.timestamp.clone();
        Ok(Some(Box::new(Conviction { timestamp, sighting, findings, to_prove, rival: None })))
    }
}
