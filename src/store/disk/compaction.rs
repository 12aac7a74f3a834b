//! sled 0.34 keeps much of the space that it has freed, so a bloated database is replaced by a copy.
//!
//! The seal names the database that counts. Replacing the seal is the switch, so a crash leaves the old or the new.

use std::sync::{Arc, PoisonError};

use anyhow::{Result, ensure};

use crate::store::{Database, Seal, Store, parts, records};

/// Beyond twice the size after the last copy. Doubling keeps the copying in proportion to the writing.
const SLACK_BYTES: u64 = 8 << 20;
const ENTRIES_PER_SPACE_CHECK: usize = 64;

impl Store {
    /// Pages are written without the lock, so only the thread that writes them may call this.
    pub fn compact_if_bloated(&self) -> Result<()> {
        let (old, size) = (self.database(), self.size_on_disk());
        let compact_size = self.read::<u64>(records::COMPACT_SIZE)?;
        if compact_size.is_none() && self.head().leaves.is_some() {
            // The first tree has replaced nothing.
            return self.note(records::COMPACT_SIZE, &size);
        }
        if size <= compact_size.unwrap_or(0).saturating_mul(2).saturating_add(SLACK_BYTES) {
            return Ok(());
        }
        let mut writer = self.lock()?;
        match old.copy() {
            Ok(new) => {
                // After a failure nobody knows which of the two the seal names.
                Seal::write(&new, &self.head()).inspect_err(|error| *writer = Some(format!("{error:#}")))?;
                *self.database.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(new);
                old.delete_when_unused(true);
                tracing::debug!(from = size, to = self.size_on_disk(), "compacted the history");
            }
            Err(error) => tracing::warn!("the history keeps its unused space for now: {error:#}"),
        }
        drop(writer);
        self.note(records::COMPACT_SIZE, &self.size_on_disk())?;
        self.database().flush()
    }
}

impl Database {
    fn copy(&self) -> Result<Self> {
        self.delete_others()?;
        let new = Self::open(&self.folder, self.number + 1)?;
        new.delete_when_unused(true);
        self.fill(&new)?;
        new.delete_when_unused(false);
        Ok(new)
    }

    fn fill(&self, new: &Self) -> Result<()> {
        for (from, to) in self.trees().into_iter().zip(new.trees()) {
            for (count, entry) in parts::scan(from).enumerate() {
                // The room left over is for the commits of other repositories on this disk.
                let has_room = || self.free_bytes().map(|free| free >= SLACK_BYTES);
                ensure!(
                    !count.is_multiple_of(ENTRIES_PER_SPACE_CHECK) || has_room()?,
                    "the disk of {} has no room for a copy; free some space",
                    self.folder.display()
                );
                let (key, value) = self.checked(entry)?;
                new.checked(to.insert(key, value))?;
            }
        }
        new.make_durable()
    }
}
