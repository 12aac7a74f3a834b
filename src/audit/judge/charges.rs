//! What the repository's own signatures prove against a timestamp.

use super::{Case, Judge, NamedSnapshot, Need, Rebuilt, ruling::Halt};
use crate::{
    audit::{Comparison, LeafMode, Violation, ViolationKind},
    fault::{Cause, Checked},
};

impl Judge<'_> {
    /// None if the timestamp names no snapshot.
    pub(super) fn snapshot<'c>(&self, case: &'c Case) -> Result<Option<Checked<&'c NamedSnapshot>>, Need> {
        if case.timestamp.snapshot.is_none() {
            return Ok(None);
        }
        Ok(Some(case.snapshot.as_ref().ok_or(Need::Snapshot)?.as_ref().map_err(Clone::clone)))
    }

    pub(super) fn no_changes(&self, case: &Case) -> Comparison {
        Comparison::new(case.timestamp.version(), *self.policy)
    }

    /// Goes on after a problem for as long as a violation could still be proved.
    pub(super) fn charges(&self, case: &Case) -> Result<Comparison, Halt> {
        let leaves = self.vouched_leaves(case)?.ok();
        let mut charges = leaves.map_or_else(|| self.no_changes(case), |leaves| leaves.changes.clone());
        let contradiction = leaves.and_then(|leaves| contradiction(case, leaves));
        let has_the_signed_tree = leaves.is_some() && contradiction.is_none();
        if let Some(violation) = contradiction {
            charges.convict(violation);
        }
        if let Some(leaves) = leaves
            && !charges.to_prove.is_empty()
        {
            self.refuse_a_replayed_snapshot(case, leaves)?;
        }
        if !has_the_signed_tree {
            self.add_fallen_leaves(case, &mut charges)?;
        }
        // A plain repository may restart its versions under a new snapshot key, and anyone can withhold the
        // root that says so. Only a snapshot that this root accepts rules that out.
        let may_be_a_recovery = self.history.is_plain()
            && case.timestamp.merkle_root.is_none()
            && !matches!(self.snapshot(case)?, Some(Ok(_)));
        if !may_be_a_recovery && let Some(violation) = self.history.snapshot_rollback(case.timestamp) {
            charges.convict(violation);
        }
        Ok(charges)
    }

    /// One valid path proves a rollback, so withholding the snapshot or the listing must not hide it.
    fn add_fallen_leaves(&self, case: &Case, charges: &mut Comparison) -> Result<(), Need> {
        let has_paths = case.timestamp.merkle_root.is_some() && self.policy.leaves == LeafMode::Files;
        if has_paths && charges.violations.count(ViolationKind::Rollback.name()) == 0 {
            for (old, new) in case.fallen_leaves.as_ref().ok_or(Need::FallenLeaves)? {
                charges.compare(Some(old.view()), Some(new.view()));
            }
        }
        Ok(())
    }

    /// If a timestamp names its snapshot by version alone, anyone can answer with an earlier epoch's
    /// snapshot of that version. What that shows is not the repository's misbehaviour.
    fn refuse_a_replayed_snapshot(&self, case: &Case, leaves: &Rebuilt) -> Result<(), Halt> {
        let rests_on_the_tree =
            case.timestamp.merkle_root.is_some() && leaves.root == case.timestamp.merkle_root;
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

/// A fault that the timestamp has whatever came before it.
fn contradiction(case: &Case, leaves: &Rebuilt) -> Option<Violation> {
    if case.timestamp.merkle_root.is_some() && leaves.root != case.timestamp.merkle_root {
        return Some(Violation::SnapshotDiffers);
    }
    leaves.disorder.clone()
}
