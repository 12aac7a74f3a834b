//! sled 0.34 keeps much of the space that it has freed, so a bloated database is replaced by a copy.
//!
//! The seal names the database that counts. Replacing the seal is the switch, so a crash leaves the old or the new.

use std::sync::{Arc, PoisonError};

use anyhow::{Result, ensure};

use super::{COMPACT_SIZE, Database, Disk, Table};
use crate::store::{backend::Backend, encoding::encode};

/// Beyond twice the size after the last copy. Doubling keeps the copying in proportion to the writing.
const SLACK_BYTES: u64 = 8 << 20;
const ENTRIES_PER_SPACE_CHECK: usize = 64;

impl Disk {
    pub(super) fn compact_if_bloated(&self) -> Result<()> {
        let (mut writer, old) = (self.lock()?, self.database());
        let (size, compact_size) = (old.size_on_disk(), old.read::<u64>(COMPACT_SIZE)?);
        if size <= compact_size.unwrap_or(0).saturating_mul(2).saturating_add(SLACK_BYTES) {
            return Ok(());
        }
        match old.copy() {
            Ok(new) => {
                writer.seal.database = new.number;
                // After a failure nobody knows which of the two the seal names.
                let outcome = writer.seal.save(&new.folder);
                writer.stop_if_failed(outcome)?;
                tracing::debug!(from = size, to = new.size_on_disk(), "compacted the history");
                *self.database.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(new);
                old.delete_when_unused(true);
            }
            Err(error) => tracing::warn!("the history keeps its unused space for now: {error:#}"),
        }
        drop(writer);
        self.note(COMPACT_SIZE, &encode(0, &self.database().size_on_disk())?)?;
        self.flush()
    }
}

impl Database {
    /// The size after the last copy is no measure once much of that is gone, as after an upgrade from format 1.
    pub fn note_shrinking(&self, bytes: u64) -> Result<()> {
        if bytes >= SLACK_BYTES
            && let Some(compact_size) = self.read::<u64>(COMPACT_SIZE)?
        {
            self.insert(Table::Records, COMPACT_SIZE, &encode(0, &compact_size.saturating_sub(bytes))?)?;
        }
        Ok(())
    }

    fn copy(&self) -> Result<Self> {
        self.delete_others()?;
        let new = Self::open(&self.folder, self.number + 1)?;
        new.delete_when_unused(true);
        self.fill(&new)?;
        new.delete_when_unused(false);
        Ok(new)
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
