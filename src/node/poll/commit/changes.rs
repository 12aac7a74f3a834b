//! Records what a release or a root has changed.

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Cleared, TimestampSource},
    changes::{Change, RoleChanges, RootChanges, TargetChanges},
    digest::Digest,
    messages::Message,
    time::whole_seconds,
    tuf::Root,
};

use super::Committer;
use crate::store::Transaction;

impl Committer<'_> {
    pub(super) fn record_the_release(
        &self,
        transaction: &mut Transaction,
        cleared: &Cleared,
        roles: RoleChanges,
    ) -> Result<()> {
        // A timestamp that passed earlier and only gets its signature now was recorded when it passed.
        if self.head.history.last_passed == cleared.history().last_passed {
            return Ok(());
        }
        let passed = cleared.passed();
        let first_of_epoch = passed.history_from == passed.version;
        // The deep audit adds the target changes to the entry later. If it will have nothing to compare, the entry gets
        // an empty list now.
        let has_no_targets_to_compare = self.settings.deep
            && (self.head.history.last_passed.is_none() || (roles.role_count == 0 && !first_of_epoch));
        let first_unseen = passed.version.saturating_sub(cleared.newly_skipped());
        let release = Change {
            epoch: cleared.epoch(),
            first_of_epoch,
            covers_from: (first_unseen < passed.version).then_some(first_unseen),
            roles: if first_of_epoch { RoleChanges::default() } else { roles },
            targets: has_no_targets_to_compare.then(TargetChanges::default),
            ..self.blank_entry(self.root, passed.version, passed.digest)
        };
        // A timestamp does not name its root, so a new root is known to have come with a release only if that is the
        // poll's one new release. The release then joins the entry of the newest root.
        let roots = self.entries_of_new_roots()?;
        if let (Some(&last), TimestampSource::Mirror) = (roots.first(), cleared.source()) {
            let join = |entry: &mut Change| {
                let root_changes = std::mem::take(&mut entry.root_changes);
                *entry = Change { sequence: last, root_changes, ..release };
            };
            return transaction.amend_change(last, join);
        }
        for sequence in roots {
            transaction.amend_change(sequence, |entry| entry.cover_from(first_unseen))?;
        }
        transaction.append_change(release)
    }

    /// Records what the root `next` changes, and sends a message about it. Roots that are taken before any timestamp
    /// has passed are the repository's past, and are not recorded.
    pub(super) fn record_the_root(&self, transaction: &mut Transaction, next: &Root) -> Result<()> {
        let Some(last) = self.head.history.last_passed else { return Ok(()) };
        let RootChanges { sentences, has_other_signers } = RootChanges::between(self.root, next);
        if has_other_signers {
            transaction.note_a_change_of_root_keys();
        }
        transaction.send(Message::of_a_root(next.version(), &sentences))?;
        let blank = self.blank_entry(next, last.version, last.digest);
        transaction.append_change(Change { root_only: true, root_changes: sentences, ..blank })
    }

    /// The sequence numbers of the root-only entries that this poll has added since its last release, newest first.
    fn entries_of_new_roots(&self) -> Result<Vec<u64>> {
        let mut entries = Vec::new();
        for sequence in (self.first_entry..=self.head.changes.last).rev() {
            match self.store.change(sequence)? {
                Some(entry) if entry.root_only => entries.push(sequence),
                _ => break,
            }
        }
        Ok(entries)
    }

    fn blank_entry(&self, root: &Root, timestamp_version: u64, timestamp_sha256: Digest) -> Change {
        Change {
            repository: self.settings.name.clone(),
            sequence: 0,
            recorded_at: whole_seconds(jiff::Timestamp::now()),
            updated_at: None,
            epoch: self.epoch(),
            root_version: root.version(),
            timestamp_version,
            timestamp_sha256,
            first_of_epoch: false,
            root_only: false,
            covers_from: None,
            unresolved: false,
            root_changes: Vec::new(),
            roles: RoleChanges::default(),
            targets: None,
        }
    }
}
