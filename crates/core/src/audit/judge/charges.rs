//! What the repository's own signatures prove against a timestamp.

use super::{Authentic, Case, Conviction, Judge, NamedSnapshot, Need, Rebuilt, entry::stale, ruling::Halt};
use crate::{
    audit::{Comparison, EpochEntry, Judgement, Violation, ViolationKind},
    fault::{Cause, Checked},
    merkle::OwnedLeaf,
};

impl Judge<'_> {
    /// The timestamp's snapshot, or the problem with getting it. None if the timestamp names no snapshot.
    pub(super) fn snapshot<'c>(&self, case: &'c Case) -> Result<Option<Checked<&'c NamedSnapshot>>, Need> {
        snapshot_of(case.timestamp, &case.snapshot, Need::Snapshot)
    }

    pub(super) fn no_changes(&self, case: &Case) -> Comparison {
        Comparison::new(case.timestamp.version(), *self.policy)
    }

    /// Collects the violations that can be proved against the timestamp. A missing or bad file does not end the search
    /// while other files could still prove one. If a version fell but a reset could explain that, this halts, and the
    /// timestamp is neither passed nor refused.
    pub(super) fn charges(&self, case: &Case, entry: EpochEntry) -> Result<Comparison, Halt> {
        let leaves = self.vouched_leaves(case)?.ok();
        let contradiction = leaves.and_then(|leaves| contradiction(case, leaves));
        let mut charges = self.no_changes(case);
        if entry == EpochEntry::Continues {
            if let Some(leaves) = leaves {
                charges = leaves.changes.clone();
            }
            if leaves.is_none() || contradiction.is_some() {
                self.add_fallen_leaves(case, &mut charges)?;
            }
        }
        if let Some(leaves) = leaves
            && (contradiction.is_some() || !charges.to_prove.is_empty())
        {
            self.rule_out_a_replayed_snapshot(case, leaves)?;
        }
        if entry == EpochEntry::Continues
            && let Some(passed) = &self.history.passed
            && let Some(violation) = passed.as_a_floor().snapshot_rollback(case.timestamp)
        {
            charges.convict(violation);
        }
        if let Some(fall) = charges.violations.listed.first() {
            match self.rule_out_a_reset(case, &fall.message) {
                // A reset could explain the fall, so that charge is dropped. No reset explains a release that
                // contradicts itself, so that one is still made below.
                Err(Halt::Wait(_)) if contradiction.is_some() => charges = self.no_changes(case),
                ruled_out => ruled_out?,
            }
        }
        if let Some(violation) = contradiction {
            charges.convict(violation);
        }
        Ok(charges)
    }

    pub(super) fn convict(&self, case: &Case, charges: Comparison) -> Result<Box<Conviction>, Halt> {
        require_the_same_root(case)?;
        let Comparison { violations: findings, to_prove, .. } = charges;
        let sighting = self.history.sighting_of(case.timestamp, Judgement::Refused(findings.clone()));
        let timestamp = case.timestamp.clone();
        Ok(Box::new(Conviction { timestamp, sighting, findings, to_prove, rival: None }))
    }

    fn rule_out_a_reset(&self, case: &Case, fall: &str) -> Result<(), Halt> {
        self.rule_out_another_epoch(case)?;
        // A pending reset may have taken effect in a timestamp that the auditor was not shown.
        if self.history.epoch.awaits_a_snapshot() {
            let message = format!(
                "{fall}; root version {} revoked snapshot keys, but versions may start again only with a new snapshot",
                self.history.epoch.next_name()
            );
            return Err(Cause::Stale.because(message).into());
        }
        Ok(())
    }

    /// Halts if the timestamp could be from another epoch. One that was first seen before this epoch began may be an
    /// old one, or may only have arrived ahead of its root. So it may pass, but it is convicted only if a key that is
    /// new in this epoch has signed its snapshot.
    pub(super) fn rule_out_another_epoch(&self, case: &Case) -> Result<(), Halt> {
        let epoch = &self.history.epoch;
        if self.was_seen_in_an_earlier_epoch(case) {
            let snapshot = self.snapshot(case)?.and_then(Result::ok);
            if !snapshot.is_some_and(|named| epoch.snapshot_is_since(&named.signed, epoch.name)) {
                return Err(stale(
                    case,
                    format!("is from before the key rotation in root version {}", epoch.name),
                )
                .into());
            }
        }
        self.rule_out_a_snapshot_reset(case, case.timestamp, || self.snapshot(case))
    }

    /// A plain repository may restart its versions under a new snapshot key, and anyone can hide the root that
    /// says so, or replay a timestamp from before it. Only a snapshot that this root accepts rules that out.
    pub(super) fn rule_out_a_snapshot_reset<'c>(
        &self,
        case: &Case,
        timestamp: &Authentic,
        snapshot: impl FnOnce() -> Result<Option<Checked<&'c NamedSnapshot>>, Need>,
    ) -> Result<(), Halt> {
        if self.history.epoch.could_be_across_a_snapshot_reset(timestamp)
            && let Some(Err(problem)) = snapshot()?
        {
            require_the_same_root(case)?;
            return Err(problem.into());
        }
        Ok(())
    }

    /// Adds the rollbacks that single paths prove. One valid path is enough, so a thief cannot hide a rollback by
    /// withholding the snapshot, the listing or other tiles.
    fn add_fallen_leaves(&self, case: &Case, charges: &mut Comparison) -> Result<(), Need> {
        if self.reads_paths(case) && charges.violations.count(ViolationKind::Rollback) == 0 {
            for (old, new) in case.fallen_leaves.as_ref().ok_or(Need::FallenLeaves)? {
                charges.compare(Some(old.view()), new.as_ref().map(OwnedLeaf::view));
            }
        }
        Ok(())
    }

    /// If a timestamp names its snapshot by version alone, anyone can answer with an earlier epoch's
    /// snapshot of that version. What that shows is not the repository's misbehaviour.
    fn rule_out_a_replayed_snapshot(&self, case: &Case, leaves: &Rebuilt) -> Result<(), Halt> {
        let rests_on_the_tree = case.timestamp.shape.has_the_root(leaves.root);
        if case.timestamp.names_snapshot_loosely()
            && !rests_on_the_tree
            && let Some(Ok(snapshot)) = self.snapshot(case)?
            && snapshot.passed_in.is_some_and(|epoch| epoch != self.history.epoch.name)
        {
            let version = snapshot.signed.version();
            let message = format!("snapshot version {version} is a copy from before a key rotation");
            return Err(Cause::Stale.because(message).into());
        }
        Ok(())
    }
}

/// Makes the poll start over if a new root has appeared. An honest recovery publishes a root and then lower versions,
/// and both may have come since this poll read the root.
fn require_the_same_root(case: &Case) -> Result<(), Halt> {
    if case.has_next_root.ok_or(Need::NextRoot)? { Err(Halt::StartOver) } else { Ok(()) }
}

pub(super) fn snapshot_of<'c>(
    timestamp: &Authentic,
    gathered: &'c Option<Checked<NamedSnapshot>>,
    need: Need,
) -> Result<Option<Checked<&'c NamedSnapshot>>, Need> {
    if timestamp.snapshot().is_none() {
        return Ok(None);
    }
    Ok(Some(gathered.as_ref().ok_or(need)?.as_ref().map_err(Clone::clone)))
}

/// A violation that the release shows by itself, whatever came before it: its snapshot differs from its tree, or its
/// tree is out of order or has a wrong shape.
fn contradiction(case: &Case, leaves: &Rebuilt) -> Option<Violation> {
    match case.timestamp.merkle_root() {
        Some(root) if leaves.root != Some(root.hash()) => Some(Violation::SnapshotDiffers),
        _ => leaves.disorder.clone(),
    }
}
