//! The index of verified role files, each of which has pages of its own.

use std::sync::Arc;

use anyhow::Result;
use serde::{Serialize, de::DeserializeOwned};
use tuf_auditor_core::digest::Digest;

use super::{Blob, RoleFiles, Store, Unwritten, VerifiedRoles};

impl Store {
    /// Prepares a blob with a line of JSON for each item. A page ends after about one name in 256, chosen by its hash,
    /// so the pages that a release does not touch stay the same and are shared with the `earlier` blob.
    pub fn prepare_lines<T: Serialize, N: AsRef<[u8]> + ?Sized>(
        &self,
        sorted: &[T],
        name_of: impl Fn(&T) -> &N,
        earlier: Option<&Blob>,
    ) -> Result<Unwritten> {
        let known = Blob::by_checksum(earlier);
        let mut blob = Unwritten::default();
        for run in sorted.split_inclusive(|item| Digest::of(name_of(item)).0[0] == 0) {
            let mut lines = Vec::new();
            for item in run {
                serde_json::to_writer(&mut lines, item)?;
                lines.push(b'\n');
            }
            blob.extend(self.prepare_sharing(&lines, &known)?);
        }
        Ok(blob)
    }

    pub fn lines<T: DeserializeOwned>(&self, blob: &Blob) -> Result<Vec<T>> {
        let lines = self.blob(blob)?;
        let items = serde_json::Deserializer::from_slice(&lines).into_iter().collect::<Result<_, _>>();
        items.map_err(|_| self.damage("an index is unreadable"))
    }

    /// Caches an index that was just written, so that the next commit need not read it back.
    pub fn remember_role_files(&self, roles: &VerifiedRoles, files: Arc<RoleFiles>) {
        self.role_indexes.insert(&roles.index, files);
    }

    pub fn role_files(&self, roles: &VerifiedRoles) -> Result<Arc<RoleFiles>> {
        self.role_indexes.get_or_read(&roles.index, || self.lines(&roles.index).map(RoleFiles::new))
    }

    /// The role files of the last deep audit. The index is empty if there has been none.
    pub fn last_role_files(&self) -> Result<Arc<RoleFiles>> {
        self.head().roles.as_ref().map_or(Ok(Arc::default()), |roles| self.role_files(roles))
    }
}
