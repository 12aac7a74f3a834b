//! The role files that a deep audit has verified. It is only a cache, and is not backed up.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{
    Store,
    pages::{compress, decompress},
};
use crate::digest::Digest;

impl Store {
    /// The hash of the leaf that the file was verified against, and the file.
    pub fn cached_role(&self, delegate: Digest) -> Result<Option<(Digest, Vec<u8>)>> {
        let stored = self.database.checked(self.database.role_cache.get(delegate.0))?;
        Ok(stored.and_then(|stored| {
            stored.split_first_chunk().and_then(|(leaf, file)| Some((Digest(*leaf), decompress(file)?)))
        }))
    }

    pub fn cache_role(&self, delegate: Digest, leaf: Digest, file: &[u8]) -> Result<()> {
        self.database.check_space()?;
        self.database
            .checked(self.database.role_cache.insert(delegate.0, [&leaf.0[..], &compress(file)?].concat()))
            .map(drop)
    }

    pub fn cached_delegates(&self) -> impl Iterator<Item = Result<Digest>> {
        self.database.role_cache.iter().keys().map(|key| {
            let key = self.database.checked(key)?;
            key[..].try_into().map(Digest).map_err(|_| self.database.damage("its role cache is unreadable"))
        })
    }

    pub fn keep_cached_roles(&self, keep: &BTreeSet<Digest>) -> Result<()> {
        for delegate in self.cached_delegates() {
            if let Some(unused) = Some(delegate?).filter(|delegate| !keep.contains(delegate)) {
                self.database.checked(self.database.role_cache.remove(unused.0))?;
            }
        }
        Ok(())
    }
}
