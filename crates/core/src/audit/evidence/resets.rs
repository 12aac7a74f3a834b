//! Versions may fall across a reset, so a proof fails if its documents could be from two epochs.

use super::shown::Shown;
use crate::{
    audit::Epoch,
    fault::{Checked, malformed},
    tuf::{KeySet, Root, ShapeKind, Signers, Verified},
};

/// The roots that could have come after one document and before another, as positions in the chain.
struct Period {
    places: std::ops::RangeInclusive<usize>,
    /// The shape of the first document's timestamp, which decides whether a revocation of snapshot keys is a reset.
    shape: ShapeKind,
}

pub(super) struct Periods<'a> {
    chain: &'a [Verified<Root>],
    periods: Vec<Period>,
}

impl<'a> Periods<'a> {
    pub fn of(shown: &[&Shown], chain: &'a [Verified<Root>], about_a_role: bool) -> Self {
        let snapshot_version = |it: &Shown| it.snapshot.as_ref().map(|snapshot| snapshot.header.version);
        // A role that falls from one snapshot to a later one is a fault whenever the timestamps were made.
        let snapshots_suffice = about_a_role
            && matches!(shown, [earlier, later]
                if earlier.snapshot.is_some() && snapshot_version(earlier) <= snapshot_version(later));
        let mut documents = Vec::new();
        for it in shown {
            let shape = it.timestamp.shape.kind();
            let unbound = it.loose.as_ref().filter(|_| !snapshots_suffice);
            documents.push((unbound.map_or(&it.roots, |loose| &loose.timestamp_roots), shape));
            documents.extend(it.loose.as_ref().map(|loose| (&loose.snapshot_roots, shape)));
        }
        let periods = documents.iter().enumerate().filter_map(|(index, &(roots, shape))| {
            let others = documents.iter().enumerate().filter(|&(other, _)| other != index);
            let last = *others.filter_map(|(_, (roots, _))| roots.last()).max()?;
            Some(Period { places: roots.first()? + 1..=last, shape })
        });
        Self { chain, periods: periods.collect() }
    }

    pub fn refuse_if_a_reset_explains_it(&self, auditors: &KeySet) -> Checked<()> {
        for Period { places, shape } in &self.periods {
            let resets = Epoch::resets_in(self.chain, auditors, *shape);
            for (place, root) in self.chain.iter().enumerate().skip(1) {
                if resets.contains(&root.version()) && places.contains(&place) {
                    return Err(malformed(format!(
                        "the documents could be from either side of the key rotation in root version {}, across \
                         which versions may fall; only if you know from elsewhere that all are later, give that \
                         root instead",
                        root.version()
                    )));
                }
            }
        }
        Ok(())
    }

    /// A caveat to add to the result if a root between the documents removed any online key, or else an empty text.
    /// Whether such a removal began an epoch depends on what no proof shows: which keys are auditors', and whether the
    /// last timestamp before it had a tree.
    pub fn revocation_caveat(&self) -> String {
        let shrinks = |old: &Signers, new: &Signers| !old.fingerprints().is_subset(&new.fingerprints());
        let revokes = |&place: &usize| {
            let old = &self.chain[place - 1];
            let new = &self.chain[place];
            shrinks(&old.timestamp, &new.timestamp) || shrinks(&old.snapshot, &new.snapshot)
        };
        let last = self.periods.iter().flat_map(|period| period.places.clone()).filter(revokes).max();
        last.map_or_else(String::new, |place| {
            format!(
                " (online keys were revoked, last in root version {}, perhaps between the documents: check in an \
                 auditor's log that no epoch began there)",
                self.chain[place].version()
            )
        })
    }
}
