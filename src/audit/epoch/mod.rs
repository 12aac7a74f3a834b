//! When a key rotation resets history.

mod tenure;

use serde::{Deserialize, Serialize};
use tenure::{Grant, Tenure};

use crate::tuf::{KeySet, Root};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    /// The root version that began it.
    pub name: u64,
    timestamp: Tenure,
    snapshot: Tenure,
}

impl Epoch {
    pub fn begin(root: &Root) -> Self {
        Self {
            name: root.version(),
            timestamp: Tenure::new(&root.timestamp),
            snapshot: Tenure::new(&root.snapshot),
        }
    }

    /// Takes in the next root, and says whether it begins a new epoch. `plain` is whether the last
    /// passed timestamp had no Merkle root (TUF 5.3.11).
    pub fn advance(&mut self, next: &Root, auditors: &KeySet, plain: bool) -> bool {
        let snapshot_rotated = self.snapshot.advance(Grant::of(&next.snapshot), &KeySet::new());
        let resets =
            self.timestamp.advance(Grant::of(&next.timestamp), auditors) || (plain && snapshot_rotated);
        if resets {
            *self = Self::begin(next);
        }
        resets
    }
}
