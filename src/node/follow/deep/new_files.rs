//! The files that a deep audit has verified. New ones are written in batches, each in a short turn.

use anyhow::Result;
use tuf_auditor_core::serving::{Blob, RoleFile, RoleFiles, Servable, StoredFile};

use super::task::Task;
use crate::store::{LooseOwner, Unwritten};

const BYTES_PER_BATCH: usize = 8 << 20;
const FILES_PER_BATCH: usize = 4096;

pub(super) struct VerifiedFiles<'a> {
    task: &'a Task<'a>,
    files: Vec<RoleFile>,
    /// Each with its place among the files.
    unwritten: Vec<(usize, Unwritten)>,
    unwritten_bytes: usize,
}

/// Its blob is empty until [`VerifiedFiles`] has written it.
pub(super) fn to_be_stored(file: &Servable) -> StoredFile {
    StoredFile { is_cleaned: file.is_cleaned, ..StoredFile::new(Blob(Vec::new()), &file.bytes) }
}

impl<'a> VerifiedFiles<'a> {
    pub fn new(task: &'a Task) -> Self {
        Self { task, files: Vec::new(), unwritten: Vec::new(), unwritten_bytes: 0 }
    }

    pub fn add_stored(&mut self, file: RoleFile) {
        self.files.push(file);
    }

    /// `bytes` are written if it is [`to_be_stored`].
    pub fn add(&mut self, file: RoleFile, bytes: &[u8]) -> Result<()> {
        if file.file.blob.parts().is_empty() {
            let blob = self.task.repository.store.prepare(bytes)?;
            self.unwritten_bytes += blob.size();
            self.unwritten.push((self.files.len(), blob));
        }
        self.files.push(file);
        if self.unwritten_bytes >= BYTES_PER_BATCH || self.unwritten.len() >= FILES_PER_BATCH {
            self.write()?;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<RoleFiles> {
        if !self.unwritten.is_empty() {
            self.write()?;
        }
        Ok(RoleFiles::new(std::mem::take(&mut self.files)))
    }

    fn write(&mut self) -> Result<()> {
        let _turn = self.task.take_a_turn()?;
        let store = &self.task.repository.store;
        let mut draft = store.draft();
        for (place, blob) in self.unwritten.drain(..) {
            self.files[place].file.blob = draft.put(&blob)?;
        }
        self.unwritten_bytes = 0;
        store.commit(|transaction| {
            transaction.keep_loose(draft, LooseOwner::Roles);
            Ok(())
        })
    }
}
