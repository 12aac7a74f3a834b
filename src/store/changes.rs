//! The record of what each release changed: a ring of records, bounded in number, size and age.

use anyhow::Result;
use jiff::SignedDuration;

use super::{Store, Transaction, encoding::decode, head::ChangeIndex, records::change_key};
use crate::changes::{Change, RootChanges, TargetChanges};

const SLOTS: u64 = 10_000;
const MOST_BYTES: u64 = 8 << 20;
const OLDEST: SignedDuration = SignedDuration::from_hours(90 * 24);
/// After a long silence, the rest go in later commits. Readers do not get them meanwhile.
const MOST_EXPIRED_PER_COMMIT: usize = 16;
const MOST_NOTABLE: usize = 50;
const MOST_ROOT_SENTENCES: usize = 100;

fn size_of(change: &Change) -> Result<u64> {
    Ok(serde_json::to_vec(change)?.len() as u64)
}

fn has_expired(change: &Change) -> bool {
    jiff::Timestamp::now().duration_since(change.recorded_at) > OLDEST
}

impl Store {
    /// An entry that is being amended must not be hidden, so the generation is not looked at. The sequence is.
    fn change(&self, sequence: u64) -> Result<Option<Change>> {
        let slot: Option<Option<Change>> = self.read_up_to(u64::MAX, &change_key(sequence % SLOTS))?;
        Ok(slot.flatten().filter(|change| change.sequence == sequence))
    }

    /// Oldest first, from this sequence number or the oldest that is kept.
    pub fn changes(&self, from: u64, limit: usize) -> Result<Vec<Change>> {
        const SLOTS_PER_READ: u64 = 100;
        let ChangeIndex { dropped, last, .. } = self.head().changes;
        let (mut next, mut changes) = (from.max(dropped + 1), Vec::new());
        while next <= last && changes.len() < limit {
            let slot = next % SLOTS;
            let count = SLOTS_PER_READ.min(SLOTS - slot).min(last - next + 1);
            for (_, value) in
                self.backend.records(&change_key(slot)..&change_key(slot + count), count as usize)?
            {
                let change: Option<Option<Change>> =
                    decode(&value, u64::MAX).map_err(|why| self.damage(why))?;
                let is_wanted = |it: &Change| (next..next + count).contains(&it.sequence) && !has_expired(it);
                changes.extend(change.flatten().filter(is_wanted));
            }
            next += count;
        }
        changes.truncate(limit);
        Ok(changes)
    }

    /// Those that are no refreshes, newest first.
    pub fn notable_changes(&self, limit: usize) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        for &sequence in self.head().changes.notable.iter().rev().take(limit) {
            changes.extend(self.change(sequence)?.filter(|change| !has_expired(change)));
        }
        Ok(changes)
    }
}

impl Transaction<'_> {
    /// They go into the next release's entry. Of very many, the newest are kept.
    pub fn note_root_changes(&mut self, changes: RootChanges) {
        let index = &mut self.head.changes;
        index.root_key_changes_total += u64::from(changes.has_other_signers);
        index.root_changes.extend(changes.sentences);
        let excess = index.root_changes.len().saturating_sub(MOST_ROOT_SENTENCES);
        if excess > 0 {
            index.root_changes.splice(..=excess, ["earlier changes are left out".to_owned()]);
        }
    }

    /// Gives it the next sequence number, and the roots since the last one.
    pub fn append_change(&mut self, mut change: Change) -> Result<()> {
        let index = &mut self.head.changes;
        index.last += 1;
        (change.sequence, change.root_changes) = (index.last, std::mem::take(&mut index.root_changes));
        index.bytes += size_of(&change)?;
        if change.first_of_epoch || change.roles.role_count > 0 {
            index.last_with_new_leaves = change.sequence;
        }
        self.drop_old_changes()?;
        self.put_change(&change)
    }

    /// Adds them to the entry of the release that brought the present leaves, unless that began the epoch.
    pub fn add_target_changes(&mut self, targets: &TargetChanges) -> Result<()> {
        let ChangeIndex { last_with_new_leaves, dropped, last, .. } = self.head.changes;
        let change =
            self.store.change(if last_with_new_leaves > dropped { last_with_new_leaves } else { last })?;
        if change.as_ref().is_some_and(|change| change.first_of_epoch) {
            return Ok(());
        }
        let index = &mut self.head.changes;
        index.watched_changes_total += targets.watched_count;
        let Some(mut change) = change else { return Ok(()) };
        index.bytes = index.bytes.saturating_sub(size_of(&change)?);
        change.targets.get_or_insert_default().extend(targets);
        index.bytes += size_of(&change)?;
        self.put_change(&change)
    }

    fn put_change(&mut self, change: &Change) -> Result<()> {
        let notable = &mut self.head.changes.notable;
        if let (Err(place), false) = (notable.binary_search(&change.sequence), change.is_a_refresh()) {
            notable.insert(place, change.sequence);
            notable.drain(..notable.len().saturating_sub(MOST_NOTABLE));
        }
        self.put(change_key(change.sequence % SLOTS), change)
    }

    fn drop_old_changes(&mut self) -> Result<()> {
        for count in 0.. {
            let ChangeIndex { dropped, last, bytes, .. } = self.head.changes;
            let oldest = dropped + 1;
            if oldest >= last {
                break;
            }
            let change = self.store.change(oldest)?;
            let is_full = last - dropped > SLOTS || bytes > MOST_BYTES;
            if !is_full && (count >= MOST_EXPIRED_PER_COMMIT || !change.as_ref().is_none_or(has_expired)) {
                break;
            }
            let index = &mut self.head.changes;
            (index.dropped, index.bytes) =
                (oldest, bytes.saturating_sub(change.as_ref().map_or(Ok(0), size_of)?));
            index.notable.retain(|&sequence| sequence > oldest);
            self.put(change_key(oldest % SLOTS), &None::<Change>)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        changes::{RoleChange, RoleChanges},
        digest::Digest,
        store::tests::empty_store,
    };

    fn append(store: &Store, bytes: usize) {
        let roles = vec![RoleChange { name: "x".repeat(bytes), previous: None, found: Some(1) }];
        let change = Change {
            repository: store.name.clone(),
            sequence: 0,
            recorded_at: jiff::Timestamp::now(),
            epoch: 1,
            root_version: 1,
            timestamp_version: 1,
            timestamp_sha256: Digest::of(""),
            first_of_epoch: false,
            root_changes: Vec::new(),
            roles: RoleChanges { roles, role_count: 1 },
            targets: None,
        };
        store.commit(|transaction| transaction.append_change(change)).unwrap();
    }

    fn kept(store: &Store) -> Vec<u64> {
        store.changes(1, usize::MAX).unwrap().iter().map(|change| change.sequence).collect()
    }

    #[test]
    fn a_new_entry_takes_the_slot_of_the_oldest() {
        let (store, _folder) = empty_store();
        (0..3).for_each(|_| append(&store, 1));
        store
            .commit(|transaction| {
                transaction.head.changes.last = SLOTS - 2;
                Ok(())
            })
            .unwrap();
        (0..4).for_each(|_| append(&store, 1));
        assert_eq!(kept(&store), [3, SLOTS - 1, SLOTS, SLOTS + 1, SLOTS + 2]);
        assert_eq!(store.notable_changes(99).unwrap().len(), 5);
    }

    #[test]
    fn large_entries_push_out_the_oldest() {
        let (store, _folder) = empty_store();
        (0..10).for_each(|_| append(&store, 1 << 20));
        assert_eq!(kept(&store), Vec::from_iter(4..=10));
        assert!(store.change(3).unwrap().is_none());
    }
}
