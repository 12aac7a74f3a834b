//! Everything that a thief of some keys can sign.

use std::collections::BTreeSet;

use super::{
    documents::{Keys, Leaves, Names, Shape, Snapshot, Timestamp, TreeKind},
    repository::Repository,
};

/// A rollback of each role, the first release, and a fast-forward.
const LEAVES: [Leaves; 4] = [
    Leaves { app: 1, has_lib: true },
    Leaves { app: 9, has_lib: false },
    Leaves { app: 2, has_lib: true },
    Leaves { app: 9, has_lib: true },
];
const FAR_AHEAD: u8 = 9;

#[derive(Default)]
pub struct Forgeries {
    pub timestamps: Vec<Timestamp>,
    pub snapshots: Vec<Snapshot>,
}

impl Forgeries {
    pub fn all(repository: &Repository, stolen: Keys, shapes: &[Shape]) -> Self {
        let timestamp_keys = stolen.among(Keys::OF_TIMESTAMPS);
        let snapshot_keys = stolen.among(Keys::OF_SNAPSHOTS);
        let versions = || (1..=repository.releases.len() as u8 + 1).chain([FAR_AHEAD]);
        let mut forged = Self::default();
        let forge = |version, leaves| Snapshot { version, leaves, signers: snapshot_keys, release: None };
        if snapshot_keys == Keys::NONE {
            // Badly signed ones can be served too.
            forged.snapshots = vec![forge(1, LEAVES[0]), forge(FAR_AHEAD, LEAVES[3])];
        } else {
            for version in BTreeSet::from([1, repository.releases.len() as u8, FAR_AHEAD]) {
                forged.snapshots.extend(LEAVES.map(|leaves| forge(version, leaves)));
            }
        }
        if timestamp_keys == Keys::NONE {
            return forged;
        }
        let mut bodies: Vec<(Names, Option<Leaves>, TreeKind)> = Vec::new();
        for snapshot in repository.snapshots().iter().chain(&forged.snapshots) {
            for shape in shapes {
                bodies.push((
                    shape.name(*snapshot),
                    shape.has_a_tree().then_some(snapshot.leaves),
                    shape.tree_kind(),
                ));
            }
        }
        if shapes.contains(&Shape::TreeAlone) {
            bodies.extend(LEAVES.map(|leaves| (Names::NoSnapshot, Some(leaves), TreeKind::Sorted)));
        }
        let mut kind = TreeKind::Sorted;
        if shapes.contains(&Shape::PrefixAlone) {
            kind = TreeKind::Prefix;
            bodies.extend(LEAVES.map(|leaves| (Names::NoSnapshot, Some(leaves), kind)));
            bodies.push((Names::NoSnapshot, Some(LEAVES[0]), TreeKind::WrongPrefix));
        }
        // A tree that differs from its snapshot.
        bodies.extend(
            repository
                .snapshots()
                .into_iter()
                .map(|snapshot| (Names::ByHash(snapshot), Some(LEAVES[0]), kind)),
        );
        bodies.sort();
        bodies.dedup();
        for version in versions() {
            let forge = |&(snapshot, tree, tree_kind)| Timestamp {
                version,
                snapshot,
                tree,
                tree_kind,
                signers: timestamp_keys,
                release: None,
            };
            forged.timestamps.extend(bodies.iter().map(forge));
        }
        // The repository's own bodies, signed afresh.
        let afresh = repository
            .releases
            .iter()
            .map(|release| Timestamp { signers: timestamp_keys, ..release.timestamp });
        forged
            .timestamps
            .extend(afresh.filter(|it| repository.releases.iter().all(|release| release.timestamp != *it)));
        forged
    }
}
