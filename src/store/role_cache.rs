//! The role files that a deep audit has verified. It is only a cache, and is not backed up.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{
    Store,
    pages::{checksum, compress, decompress},
    parts,
};
use crate::digest::Digest;

impl Store {
    /// The hash of the leaf that the file was verified against, and the file.
    pub fn cached_role(&self, delegate: Digest) -> Result<Option<(Digest, Vec<u8>)>> {
        let database = self.database();
        Ok(database.checked(parts::get(&database.role_cache, &delegate.0))?.and_then(|stored| {
            // A reader can meet a value whose parts are being replaced.
            let whole =
                stored.split_last_chunk().filter(|&(entry, sum)| checksum(entry).to_be_bytes() == *sum);
            let (leaf, file) = whole?.0.split_first_chunk()?;
            Some((Digest(*leaf), decompress(file)?))
        }))
    }

    pub fn cache_role(&self, delegate: Digest, leaf: Digest, file: &[u8]) -> Result<()> {
        let (database, mut entry) = (self.database(), [&leaf.0[..], &compress(file)?].concat());
        entry.extend(checksum(&entry).to_be_bytes());
        database.check_space()?;
        database.checked(parts::remove(&database.role_cache, &delegate.0))?;
        database.checked(parts::put(&database.role_cache, &delegate.0, &entry))
    }

    pub fn cached_delegates(&self) -> impl Iterator<Item = Result<Digest>> {
        let (database, mut last) = (self.database(), None);
        let per_part = parts::scan(&database.role_cache).map(move |entry| {
            let delegate = database.checked(entry)?.0.first_chunk().copied().map(Digest);
            delegate.ok_or_else(|| database.damage("its role cache is unreadable"))
        });
        per_part.filter(move |delegate| delegate.as_ref().map_or(true, |&it| last.replace(it) != Some(it)))
    }

    pub fn keep_cached_roles(&self, keep: &BTreeSet<Digest>) -> Result<()> {
        let database = self.database();
        for delegate in self.cached_delegates() {
            if let Some(unused) = Some(delegate?).filter(|delegate| !keep.contains(delegate)) {
                database.checked(parts::remove(&database.role_cache, &unused.0))?;
            }
        }
        Ok(())
    }
}
