//! The role files that a deep audit has verified: each in pages of its own, and found through an index.

use std::{
    collections::HashMap,
    sync::{Arc, MutexGuard, PoisonError},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Blob, Draft, Head, Store, StoredFile};
use crate::{digest::Digest, tuf::Delegate};

/// What the head keeps of a deep audit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VerifiedRoles {
    /// The root of the leaves that they were verified against.
    pub tree: Option<Digest>,
    /// In another epoch, the same leaves may stand for other files.
    #[serde(default)]
    pub epoch: u64,
    pub index: Blob,
    /// Stands for the set of roles whose files could not be had or were bad, if there are any.
    pub failures: Option<Digest>,
    /// The identity of the keys that the top-level targets role was verified against, if it was.
    pub top_level: Option<Digest>,
    pub has_merkle_files: bool,
}

impl VerifiedRoles {
    pub fn fingerprint(&self) -> Digest {
        Digest::of(serde_json::json!(self.index).to_string())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoleFile {
    pub role: String,
    pub version: u64,
    /// The hash of the leaf that it was verified against.
    pub leaf: Digest,
    /// The identity of the delegate whose keys signed it. None for a Merkle file, whose `role` ends in `-snapshot`.
    pub delegate: Option<Digest>,
    pub file: StoredFile,
}

/// Sorted by role. A role has an entry for each set of keys that it is delegated to.
#[derive(Default)]
pub struct RoleFiles(Vec<RoleFile>);

impl RoleFiles {
    pub fn new(mut files: Vec<RoleFile>) -> Self {
        files.sort_by(|a, b| (&a.role, a.delegate).cmp(&(&b.role, b.delegate)));
        Self(files)
    }

    pub fn all(&self) -> &[RoleFile] {
        &self.0
    }

    pub fn of_role<'a>(&'a self, role: &str) -> impl Iterator<Item = &'a RoleFile> {
        let start = self.0.partition_point(|file| file.role.as_str() < role);
        self.0[start..].iter().take_while(move |file| file.role == role)
    }

    pub fn of_delegate(&self, delegate: &Delegate) -> Option<&RoleFile> {
        let identity = Some(delegate.identity());
        self.of_role(&delegate.role).find(|file| file.delegate == identity)
    }
}

impl Draft<'_> {
    /// A line of JSON per file. Names decide where a page ends, about one in 256, so the pages that a release does
    /// not touch are shared with the `earlier` index.
    pub fn put_role_index(&mut self, files: &RoleFiles, earlier: Option<&Blob>) -> Result<Blob> {
        let known = Blob::by_checksum(earlier);
        let mut pages = Vec::new();
        for run in files.0.split_inclusive(|file| Digest::of(&file.role).0[0] == 0) {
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
        let files = Arc::new(RoleFiles(files.map_err(|_| self.damage("its roles are unreadable"))?));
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
