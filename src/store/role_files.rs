//! The index of verified role files, each of which has pages of its own.

use std::{
    collections::HashMap,
    sync::{Arc, MutexGuard, PoisonError},
};

use anyhow::Result;

use super::{Blob, Draft, Head, RoleFiles, Store, VerifiedRoles};
use crate::digest::Digest;

impl Draft<'_> {
    /// A line of JSON per file. Names decide where a page ends, about one in 256, so the pages that a release does
    /// not touch are shared with the `earlier` index.
    pub fn put_role_index(&mut self, files: &RoleFiles, earlier: Option<&Blob>) -> Result<Blob> {
        let known = Blob::by_checksum(earlier);
        let mut pages = Vec::new();
        for run in files.all().split_inclusive(|file| Digest::of(&file.role).0[0] == 0) {
            let mut lines = Vec::new();
            for file in run {
                serde_json::to_writer(&mut lines, file)?;
                lines.push(b'\n');
            }
            pages.extend(self.put_sharing(&lines, &known)?);
        }
        Ok(Blob(pages))
    }
}

impl Store {
    pub fn role_files(&self, roles: &VerifiedRoles) -> Result<Arc<RoleFiles>> {
        // Held while reading, so that many clients at once cost one copy.
        let mut in_memory = self.role_indexes();
        if let Some(files) = in_memory.get(&roles.index) {
            return Ok(files.clone());
        }
        let lines = self.blob(&roles.index)?;
        let files = serde_json::Deserializer::from_slice(&lines).into_iter().collect::<Result<_, _>>();
        let files = Arc::new(RoleFiles::new(files.map_err(|_| self.damage("its roles are unreadable"))?));
        in_memory.insert(roles.index.clone(), files.clone());
        Ok(files)
    }

    /// Those of the last deep audit.
    pub fn last_role_files(&self) -> Result<Arc<RoleFiles>> {
        self.head().roles.as_ref().map_or(Ok(Arc::default()), |roles| self.role_files(roles))
    }

    pub(super) fn forget_role_indexes_not_in(&self, head: &Head) {
        self.role_indexes().retain(|index, _| head.verified_roles().any(|roles| roles.index == *index));
    }

    fn role_indexes(&self) -> MutexGuard<'_, HashMap<Blob, Arc<RoleFiles>>> {
        self.role_indexes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
