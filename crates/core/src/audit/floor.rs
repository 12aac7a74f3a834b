//! Whether one timestamp may follow another. The judge and the client both ask here, and `check` and `publish` ask
//! the judge. `compare.rs` has the same for leaves, and `epoch` says when none of it applies.

use super::Violation;
use crate::tuf::Timestamp;

/// The versions of the last timestamp that was accepted.
#[derive(Clone, Copy, Debug)]
pub struct Floor {
    pub timestamp: u64,
    pub snapshot: Option<u64>,
}

impl Floor {
    pub fn of(timestamp: &Timestamp) -> Self {
        Self { timestamp: timestamp.version(), snapshot: timestamp.snapshot().map(|listed| listed.version) }
    }

    /// Whether `next` has a higher timestamp version, as section 5.4.3.1 demands.
    pub fn is_exceeded_by(self, next: &Timestamp) -> bool {
        next.version() > self.timestamp
    }

    /// The violation, if `next` names a lower snapshot version than the floor (section 5.4.3.2).
    pub fn snapshot_rollback(self, next: &Timestamp) -> Option<Violation> {
        let previous = self.snapshot?;
        let found = next.snapshot()?.version;
        (found < previous).then_some(Violation::SnapshotRollback { previous, found })
    }
}
