//! A cache of the indexes that have been read from blobs. Each stays for as long as the head refers to its blob.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use parking_lot::{Mutex, RwLock};

use super::Blob;

pub(super) struct Loaded<T> {
    by_blob: RwLock<HashMap<Blob, Arc<T>>>,
    /// Held while an index is read, so that many clients that want it at once cause only one read.
    reading: Mutex<()>,
}

impl<T> Default for Loaded<T> {
    fn default() -> Self {
        Self { by_blob: RwLock::default(), reading: Mutex::default() }
    }
}

impl<T> Loaded<T> {
    /// The index, if it is in memory already. This never waits for the disk.
    pub fn get(&self, blob: &Blob) -> Option<Arc<T>> {
        self.by_blob.read().get(blob).cloned()
    }

    pub fn get_or_read(&self, blob: &Blob, read: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if let Some(index) = self.get(blob) {
            return Ok(index);
        }
        let _alone = self.reading.lock();
        let index = self.get(blob).map_or_else(|| read().map(Arc::new), Ok)?;
        self.insert(blob, index.clone());
        Ok(index)
    }

    pub fn insert(&self, blob: &Blob, index: Arc<T>) {
        self.by_blob.write().insert(blob.clone(), index);
    }

    pub fn keep_only(&self, blobs: &[&Blob]) {
        self.by_blob.write().retain(|blob, _| blobs.contains(&blob));
    }
}
