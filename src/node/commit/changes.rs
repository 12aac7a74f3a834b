//! Records what a release or a root has changed.

use anyhow::Result;

use super::Committer;
use crate::{
    audit::Cleared,
    changes::{Change, RoleChanges, RootChanges, TargetChanges},
    store::Transaction,
    time::whole_seconds,
    tuf::Root,
};

impl Committer<'_> {
    pub(super) fn record_the_release(
        &self,
        transaction: &mut Transaction,
        cleared: &Cleared,
        roles: RoleChanges,
    ) -> Result<()> {
        // It has passed before, and is only signed now.
        if self.head.history.last_passed == cleared.history().last_passed {
            return Ok(());
        }
        let passed = cleared.passed();
        let first_of_epoch = passed.history_from == passed.version;
        // Otherwise the deep audit adds them.
        let has_no_targets_to_compare = self.settings.deep && (first_of_epoch || roles.role_count == 0);
        transaction.append_change(Change {
            repository: self.settings.name.clone(),
            sequence: 0,
            recorded_at: whole_seconds(jiff::Timestamp::now()),
            epoch: cleared.epoch(),
            root_version: self.root.version(),
            timestamp_version: passed.version,
            timestamp_sha256: passed.digest,
            first_of_epoch,
            root_changes: Vec::new(),
            roles: if first_of_epoch { RoleChanges::default() } else { roles },
            targets: has_no_targets_to_compare.then(TargetChanges::default),
        })
    }

    /// The roots that lead up to the first audit are no news.
    pub(super) fn record_the_root(&self, transaction: &mut Transaction, next: &Root) {
        if self.head.history.last_passed.is_some() {
            transaction.note_root_changes(RootChanges::between(self.root, next));
        }
    }
}
