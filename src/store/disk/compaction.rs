//! sled 0.34 keeps much of the space that it has freed, so a bloated database is replaced by a copy.
//!
//! Writing goes on meanwhile, and the keys that it touches are copied again. The seal names the database that counts.
//! Replacing the seal is the switch, so a crash leaves the old or the new.
//!
//! When sled has grown to twice its last compact size plus 8 MiB, the auditor copies it to the next `N` and deletes
//! the old one. A node copies one history at a time and goes on polling meanwhile, and `audit` does it after printing
//! its verdict. Without room for the copy, it logs a warning and tries again once the size has doubled.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::{COMPACT_SIZE, Disk, SledDatabase, Table};
use crate::store::{backend::Backend, encoding::encode};

/// Beyond twice the size after the last copy. Doubling keeps the copying in proportion to the writing.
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

    /// Writers wait only while the last few changes are copied.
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
                // After a failure nobody knows which of the two the seal names.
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
    /// It lacks the changes of its last moments, and is deleted unless the caller says otherwise.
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

    /// Makes the copy durable, and says how many keys had changed.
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
                // The room left over is for the commits of other repositories on this disk.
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
