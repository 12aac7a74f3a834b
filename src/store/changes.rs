//! The record of what each release and each root changed: a ring of records, bounded in number and size.
//!
//! No entry goes because of its age, so a wrong clock can remove none.

use anyhow::Result;
use tuf_auditor_core::{
    changes::{Change, TargetChanges},
    messages::Message,
    time::whole_seconds,
};

use super::{Store, Transaction, Watch, encoding::decode, head::ChangeIndex, records::change_key};

const SLOTS: u64 = 10_000;
const MOST_BYTES: u64 = 8 << 20;
const MOST_NOTABLE: usize = 50;

fn size_of(change: &Change) -> Result<u64> {
    Ok(serde_json::to_vec(change)?.len() as u64)
}

impl Store {
    /// The entry with this sequence number, if it is still kept. The record's generation is ignored, or a commit that
    /// is amending the entry would hide it. The sequence number shows whether the slot holds the right entry.
    pub fn change(&self, sequence: u64) -> Result<Option<Change>> {
        let slot: Option<Option<Change>> = self.read_up_to(u64::MAX, &change_key(sequence % SLOTS))?;
        Ok(slot.flatten().filter(|change| change.sequence == sequence))
    }

    /// Up to `limit` entries, oldest first. They start at the sequence number `from`, or at the oldest that is kept.
    pub fn changes(&self, from: u64, limit: usize) -> Result<Vec<Change>> {
        const SLOTS_PER_READ: u64 = 100;
        let ChangeIndex { dropped, last, .. } = self.head().changes;
        let mut next = from.max(dropped + 1);
        let mut changes = Vec::new();
        while next <= last && changes.len() < limit {
            let slot = next % SLOTS;
            let count = SLOTS_PER_READ.min(SLOTS - slot).min(last - next + 1);
            for (_, value) in
                self.backend.records(&change_key(slot)..&change_key(slot + count), count as usize)?
            {
                let change: Option<Option<Change>> =
                    decode(&value, u64::MAX).map_err(|why| self.damage(why))?;
                let is_wanted = |it: &Change| (next..next + count).contains(&it.sequence);
                changes.extend(change.flatten().filter(is_wanted));
            }
            next += count;
        }
        changes.truncate(limit);
        Ok(changes)
    }

    /// The latest entries that do more than renew the timestamp or the snapshot, newest first.
    pub fn notable_changes(&self, limit: usize) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        for &sequence in self.head().changes.notable.iter().rev().take(limit) {
            changes.extend(self.change(sequence)?);
        }
        Ok(changes)
    }
}

impl Transaction<'_> {
    pub fn note_a_change_of_root_keys(&mut self) {
        let index = &mut self.head.changes;
        index.root_key_changes_total += 1;
        index.last_root_key_change = Some(jiff::Timestamp::now());
    }

    /// Appends an entry under the next sequence number, and drops the oldest entries if the ring is full.
    pub fn append_change(&mut self, mut change: Change) -> Result<()> {
        let index = &mut self.head.changes;
        index.last += 1;
        change.sequence = index.last;
        change.root_changes.splice(..0, std::mem::take(&mut index.root_changes));
        index.bytes += size_of(&change)?;
        self.drop_old_changes()?;
        self.put_change(&change)
    }

    /// Applies `amend` to an entry. It does nothing if the entry has left the ring.
    pub fn amend_change(&mut self, sequence: u64, amend: impl FnOnce(&mut Change)) -> Result<()> {
        let key = change_key(sequence % SLOTS);
        let amended =
            self.value_put_under::<Option<Change>>(&key)?.flatten().filter(|it| it.sequence == sequence);
        let Some(mut change) = amended.map_or_else(|| self.store.change(sequence), |it| Ok(Some(it)))? else {
            return Ok(());
        };
        let size_before = size_of(&change)?;
        amend(&mut change);
        change.updated_at = Some(whole_seconds(jiff::Timestamp::now()));
        let index = &mut self.head.changes;
        index.bytes = index.bytes.saturating_sub(size_before) + size_of(&change)?;
        self.put_change(&change)
    }

    /// Adds the target changes to the entry `sequence`, or to the newest entry if that one has left the ring.
    /// `covers_from` is as in [`Change`].
    pub fn add_target_changes(
        &mut self,
        sequence: u64,
        targets: &TargetChanges,
        covers_from: Option<u64>,
    ) -> Result<()> {
        let index = &mut self.head.changes;
        let sequence = if sequence > index.dropped { sequence } else { index.last };
        if targets.watched_count > 0 {
            index.watched_changes_total += targets.watched_count;
            index.last_watched_change = Some(jiff::Timestamp::now());
        }
        let entry =
            self.store.change(sequence)?.ok_or_else(|| self.store.damage("an entry of its record is gone"));
        if targets.watched_count > 0 {
            self.send(Message::of_watched_changes(&entry?, targets))?;
        } else if targets.is_empty()
            && covers_from.is_none()
            && entry.is_ok_and(|entry| entry.targets.is_some())
        {
            return Ok(());
        }
        let amend = |change: &mut Change| {
            change.targets.get_or_insert_default().extend(targets);
            covers_from.into_iter().for_each(|first| change.cover_from(first));
        };
        self.amend_change(sequence, amend)
    }

    /// Stores the watch's state, and notes that a deep audit has compared the targets up to the entry `compared`.
    pub fn keep_the_watch(&mut self, watch: Option<Watch>, compared: u64) {
        self.head.watch = watch;
        self.head.changes.last_compared = Some(compared);
    }

    fn put_change(&mut self, change: &Change) -> Result<()> {
        if change.first_of_epoch || change.roles.role_count > 0 || !change.root_changes.is_empty() {
            let last = &mut self.head.changes.last_with_news;
            *last = change.sequence.max(*last);
        }
        let notable = &mut self.head.changes.notable;
        if let (Err(place), false) = (notable.binary_search(&change.sequence), change.is_a_refresh()) {
            notable.insert(place, change.sequence);
            notable.drain(..notable.len().saturating_sub(MOST_NOTABLE));
        }
        self.put(change_key(change.sequence % SLOTS), change)
    }

    fn drop_old_changes(&mut self) -> Result<()> {
        loop {
            let ChangeIndex { dropped, last, bytes, .. } = self.head.changes;
            let oldest = dropped + 1;
            let is_full = last - dropped > SLOTS || bytes > MOST_BYTES;
            if oldest >= last || !is_full {
                return Ok(());
            }
            let change = self.store.change(oldest)?;
            let index = &mut self.head.changes;
            index.dropped = oldest;
            index.bytes = bytes.saturating_sub(change.as_ref().map_or(Ok(0), size_of)?);
            index.notable.retain(|&sequence| sequence > oldest);
            self.put(change_key(oldest % SLOTS), &None::<Change>)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use tuf_auditor_core::{
        changes::{RoleChange, RoleChanges},
        digest::Digest,
    };

    use super::*;
    use crate::store::tests::empty_store;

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
            updated_at: None,
            root_only: false,
            covers_from: None,
            unresolved: false,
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
