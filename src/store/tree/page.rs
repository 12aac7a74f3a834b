//! One page of leaves: what the index knows of it, and its bytes.

use std::sync::Arc;

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    merkle::{Block, Leaf, Packed, name_order},
};

use crate::store::{
    PageRef, Store,
    pages::{compress, decompress},
};

/// The index keeps at most this many bytes of a page's first name, so that long names cannot make it large.
const LONGEST_NAME_IN_THE_INDEX: usize = 128;

#[derive(Clone, Debug)]
pub(super) struct Page {
    pub leaves: PageRef,
    /// The page with the hash of each leaf, which makes a rebuild cheap. None if the leaves are on average no longer
    /// than a hash, and are then hashed again instead.
    pub hashes: Option<PageRef>,
    pub count: usize,
    pub first_name: FirstName,
}

#[derive(Clone, Debug)]
pub(super) struct FirstName {
    pub start: Arc<str>,
    pub is_whole: bool,
}

impl FirstName {
    pub fn of(name: &str) -> Self {
        let start = &name[..name.floor_char_boundary(LONGEST_NAME_IN_THE_INDEX)];
        Self { start: start.into(), is_whole: start.len() == name.len() }
    }
}

/// Encodes a page as a zstd frame with the leaves' text, followed by the uncompressed hashes of the roles' files.
pub(super) fn encode<'a>(leaves: impl Iterator<Item = Leaf<'a>>) -> std::io::Result<Vec<u8>> {
    let Packed { text, hashes } = Packed::of(leaves);
    let mut stored = compress(&text)?;
    stored.extend_from_slice(&hashes);
    Ok(stored)
}

pub(super) fn decode(stored: &[u8]) -> Option<Block> {
    let (frame, hashes) =
        stored.split_at_checked(zstd::zstd_safe::find_frame_compressed_size(stored).ok()?)?;
    Block::unpack(&decompress(frame)?, hashes)
}

impl Page {
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        [self.leaves].into_iter().chain(self.hashes).map(|page| page.id)
    }

    fn unreadable(&self, store: &Store) -> anyhow::Error {
        store.damage(format!("the leaves of page {} are unreadable", self.leaves.id))
    }

    pub fn read_leaves(&self, store: &Store) -> Result<Block> {
        let block = decode(&store.stored_page(self.leaves)?);
        block.filter(|block| block.len() == self.count).ok_or_else(|| self.unreadable(store))
    }

    pub fn read_hashes(&self, store: &Store) -> Result<Vec<Digest>> {
        let Some(hashes) = self.hashes else { return Ok(self.read_leaves(store)?.hashes()) };
        match store.stored_page(hashes)?.as_chunks() {
            (hashes, []) if hashes.len() == self.count => Ok(hashes.iter().copied().map(Digest).collect()),
            _ => Err(self.unreadable(store)),
        }
    }

    pub fn first_name(&self, store: &Store) -> Result<String> {
        if self.first_name.is_whole {
            return Ok(self.first_name.start.to_string());
        }
        Ok(self.read_leaves(store)?.get(0).ok_or_else(|| self.unreadable(store))?.name.to_owned())
    }

    pub fn begins_after(&self, store: &Store, name: &str) -> Result<bool> {
        let FirstName { start, is_whole } = &self.first_name;
        if *is_whole {
            return Ok(name_order(start, name).is_gt());
        }
        match start.bytes().zip(name.bytes()).find(|(ours, theirs)| ours != theirs) {
            Some((ours, theirs)) => Ok(ours > theirs),
            None => Ok(name_order(&self.first_name(store)?, name).is_gt()),
        }
    }
}
