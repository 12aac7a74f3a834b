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

/// A repository's file, as clients get it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredFile {
    pub blob: Blob,
    pub length: u64,
    pub sha256: Digest,
    /// Whether the node wrote the file afresh around its signed part. If so, an ordinary copy with the same signed part
    /// may take its place.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_cleaned: bool,
}

impl StoredFile {
    pub fn new(blob: Blob, bytes: &[u8]) -> Self {
        Self { blob, length: bytes.len() as u64, sha256: Digest::of(bytes), is_cleaned: false }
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
