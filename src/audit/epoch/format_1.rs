//! Fills in what store format 1 did not keep of an epoch.

use super::{Entry, Epoch};
use crate::{
    audit::{Authentic, SignedSnapshot},
    tuf::{KeySet, Root, Verified},
};

/// The last timestamp that passed, in any epoch, as format 1 has it.
pub struct LastPass {
    pub timestamp: Authentic,
    /// Only a plain timestamp's was kept, and only until a reset.
    pub snapshot: Option<SignedSnapshot>,
    pub epoch: u64,
}

impl Epoch {
    /// `chain` is every stored root.
    pub fn complete_format_1(
        &mut self,
        chain: &[Verified<Root>],
        auditors: &KeySet,
        last: Option<&LastPass>,
    ) {
        let (Some(first), Some(present)) = (chain.first(), chain.last()) else { return };
        let mut replayed = Self::begin(first);
        for root in chain {
            replayed.take_root(root, auditors);
        }
        let Some(last) = last else {
            *self = Self { name: self.name, ..replayed };
            return;
        };
        (self.timestamp_keys, self.snapshot_keys) = (replayed.timestamp_keys, replayed.snapshot_keys);
        self.take_root(present, auditors);
        self.pass_timestamp(&last.timestamp, Entry::Continues);
        if let Some(snapshot) = &last.snapshot {
            self.pass_snapshot(snapshot);
        }

        // Format 1 reset history at once, for either role, and did not say for which.
        let Some([before, after]) = chain.array_windows().find(|[_, after]| after.version() == self.name)
        else {
            return;
        };
        let gone = &before.timestamp.fingerprints() - &after.timestamp.fingerprints();
        let was_by_snapshot = gone.is_subset(auditors);
        let has_begun = last.epoch == self.name;
        match (was_by_snapshot, has_begun) {
            (true, true) => self.last_snapshot_reset = Some(self.name),
            (true, false) => self.pending_snapshot_reset = Some(self.name),
            (false, true) => {}
            (false, false) => self.pending_timestamp_reset = Some(self.name),
        }
    }
}
