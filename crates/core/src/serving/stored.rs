//! Where the store keeps a file. The core only passes these on.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PageRef {
    pub id: u64,
    /// Detects a damaged database that gives another page for the id.
    pub checksum: u64,
}

/// Bytes kept in a row of pages.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Blob(pub Vec<PageRef>);

/// A repository's file, byte for byte.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredFile {
    pub blob: Blob,
    pub length: u64,
    pub sha256: Digest,
}

impl StoredFile {
    pub fn new(blob: Blob, bytes: &[u8]) -> Self {
        Self { blob, length: bytes.len() as u64, sha256: Digest::of(bytes) }
    }
}

impl Blob {
    pub fn parts(&self) -> &[PageRef] {
        &self.0
    }

    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|page| page.id)
    }

    pub fn by_checksum<'a>(blobs: impl IntoIterator<Item = &'a Self>) -> HashMap<u64, PageRef> {
        blobs.into_iter().flat_map(Self::parts).map(|page| (page.checksum, *page)).collect()
    }
}
