//! sled 0.34 keeps much of the space that it has freed, so a bloated database is replaced by a copy.
//!
//! Writing goes on during the copy, and the keys that it touches are copied again. The seal names the database that is
//! in use. Replacing the seal switches to the copy, so a crash leaves either the old database or the new one in use.
//!
//! When sled has grown to twice its last compact size plus 8 MiB, the auditor copies it to the next `N` and deletes
//! the old one. A node copies one history at a time and goes on polling meanwhile, and `audit` does it after printing
//! its verdict. Without room for the copy, it logs a warning and tries again once the size has doubled.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::{COMPACT_SIZE, Disk, SledDatabase, Table};
use crate::store::{backend::Backend, encoding::encode};

/// A database is compacted once it is this much larger than twice its size after the last copy. Waiting for it to
/// double keeps the copying in proportion to the writing.
const SLACK_BYTES: u64 = 8 << 20;
const ENTRIES_PER_SPACE_CHECK: usize = 64;
const MOST_ROUNDS_OF_CATCHING_UP: usize = 8;
const FEW_CHANGES: usize = 100;

impl Disk {
    pub(super) fn is_bloated(&self) -> Result<bool> {
        let database = self.database();
        let compact_size = database.read::<u64>(COMPACT_SIZE)?.unwrap_or(0);
        Ok(database.size_on_disk() > compact_size.saturating_mul(2).saturating_add(SLACK_BYTES))
    }

    /// Replaces the database with a compact copy. Writers wait only while the last few changes are copied.
    pub(super) fn compact(&self) -> Result<()> {
        let Some(_alone) = self.compaction.try_lock() else { return Ok(()) };
        let old = self.database();
        old.track_changes(true);
        let copy = old.copy();
        let mut writer = self.lock()?;
        let copy = copy.and_then(|new| old.copy_changes_to(&new).map(|_| new));
        old.track_changes(false);
        match copy {
            Ok(new) => {
                new.delete_when_unused(false);
                writer.seal.database = new.number;
                // If saving the seal fails, it may name either database, so all writing stops until a restart.
                let outcome = writer.seal.save(&new.folder);
                writer.stop_if_failed(outcome)?;
                *self.database.write() = Arc::new(new);
                old.delete_when_unused(true);
                tracing::debug!("compacted the history");
            }
            Err(error) => tracing::warn!("the history keeps its unused space for now: {error:#}"),
        }
        drop(writer);
        self.note(COMPACT_SIZE, &encode(0, &self.database().size_on_disk())?)?;
        self.flush()
    }
}

impl SledDatabase {
    /// Copies the database while writing goes on, so the caller must still copy the last changes. The copy is deleted
    /// when it is dropped, unless the caller turns that off with `delete_when_unused`.
    fn copy(&self) -> Result<Self> {
        self.delete_others()?;
        let new = Self::open(&self.folder, self.number + 1)?;
        new.delete_when_unused(true);
        self.fill(&new)?;
        for _ in 0..MOST_ROUNDS_OF_CATCHING_UP {
            if self.copy_changes_to(&new)? <= FEW_CHANGES {
                break;
            }
        }
        Ok(new)
    }

    /// Copies the keys that have changed since the last call, makes the copy durable, and says how many there were.
    fn copy_changes_to(&self, new: &Self) -> Result<usize> {
        let changes = self.take_changes();
        for (table, key) in &changes {
            match self.get(*table, key)? {
                Some(value) => new.insert(*table, key, &value)?,
                None => new.remove(*table, key)?,
            }
        }
        new.make_durable()?;
        Ok(changes.len())
    }

    fn fill(&self, new: &Self) -> Result<()> {
        for table in Table::ALL {
            for (count, entry) in self.scan(table, b"").enumerate() {
                // Give up before the disk is full, so that other repositories on it can still commit.
                let has_room = || self.free_bytes().map(|free| free >= SLACK_BYTES);
                ensure!(
                    !count.is_multiple_of(ENTRIES_PER_SPACE_CHECK) || has_room()?,
                    "the disk of {} has no room for a copy; free some space",
                    self.folder.display()
                );
                let (key, value) = entry?;
                new.insert(table, &key, &value)?;
            }
        }
        new.make_durable()
    }
}
