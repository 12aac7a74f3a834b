//! Finds a stored tile by its hash, as clients ask for it.
//!
//! The index is in memory, and is made when it is first needed. It only says where in a tree to look, so an entry
//! that has outlived its tile does no harm.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    digest::Digest,
    prefix::{Key, Link, Tile, Tiles, find_tile},
};

use super::{Head, Store, StoredTiles};

#[derive(Default)]
pub(super) struct TileIndex {
    /// Where each tile is, by the first half of its hash. If a tile has an entry, so has every tile below it.
    entries: HashMap<[u8; 16], TileLocation>,
    /// The trees that the index was last brought up to date with.
    trees: Vec<Link>,
}

struct TileLocation {
    page: u64,
    key_start: [u8; 8],
}

fn start_of<const LENGTH: usize>(digest: &Digest) -> [u8; LENGTH] {
    std::array::from_fn(|place| digest.0[place])
}

impl TileIndex {
    fn follow(&mut self, trees: &[&Link], tiles: &StoredTiles) -> Result<()> {
        if self.trees.iter().eq(trees.iter().copied()) {
            return Ok(());
        }
        self.trees.clear();
        let most_in_use: u64 = trees.iter().map(|top| top.tiles()).max().unwrap_or(0);
        if self.entries.len() as u64 > 2 * most_in_use {
            self.entries = HashMap::new();
        }
        trees.iter().try_for_each(|top| self.add(top, tiles))?;
        self.trees.extend(trees.iter().copied().cloned());
        Ok(())
    }

    fn add(&mut self, link: &Link, tiles: &StoredTiles) -> Result<()> {
        let (page, key) = link.page().zip(link.key()).context("a tree that has passed lacks a tile")?;
        if self.entries.get(&start_of(&link.hash)).is_some_and(|entry| entry.page == page.id) {
            return Ok(());
        }
        if link.tiles() > 1
            && let Some(tile) = tiles.open(link)?
        {
            tile.links().iter().try_for_each(|link| self.add(link, tiles))?;
        }
        self.entries
            .insert(start_of(&link.hash), TileLocation { page: page.id, key_start: start_of(&key.0) });
        Ok(())
    }

    fn key_towards(&self, hash: Digest) -> Option<Key> {
        let entry = self.entries.get(&start_of(&hash))?;
        let mut key = [0; 32];
        key[..entry.key_start.len()].copy_from_slice(&entry.key_start);
        Some(Key(Digest(key)))
    }
}

impl Store {
    /// Finds the tile with this hash in any prefix tree that the head still keeps.
    pub fn tile(&self, hash: Digest) -> Result<Option<Arc<Tile>>> {
        self.read_the_trees(|head| {
            let tiles = self.tiles();
            let trees = head.prefix_trees();
            let mut index = self.tile_index.lock();
            index.follow(&trees, &tiles)?;
            let Some(key) = index.key_towards(hash) else { return Ok(None) };
            drop(index);
            for top in trees {
                if let Some(link) = find_tile(top, hash, &key, &tiles)? {
                    return tiles.open(&link);
                }
            }
            Ok(None)
        })
    }

    /// Runs `read` on the present head, for a thread that does not commit. A commit may free the pages that `read` is
    /// using, so if it fails and the prefix trees have changed, it runs again on the new head.
    pub fn read_the_trees<T>(&self, read: impl Fn(&Head) -> Result<T>) -> Result<T> {
        loop {
            let head = self.head();
            match read(&head) {
                Err(_) if self.head().prefix_trees() != head.prefix_trees() => {}
                outcome => return outcome,
            }
        }
    }
}
