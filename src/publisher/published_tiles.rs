//! The tiles of earlier releases, from wherever those are.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    sync::Arc,
};

use anyhow::{Result, bail};
use rayon::prelude::*;
use tuf_auditor_core::{
    digest::Digest,
    limits::Limits,
    merkle::Block,
    prefix::{Key, Link, Place, Tile, Tiles, Tip},
    tuf::FileName,
};

use super::earlier::Past;
use crate::cache::{SizedCache, sized_cache};

const MOST_BYTES_KEPT: u64 = 32 << 20;

pub(super) struct PublishedTiles<'a> {
    past: &'a Past<'a>,
    kept: RefCell<SizedCache<Digest, Arc<Tile>>>,
    /// The hashes of the tiles that were read, and of the tiles that those link to.
    known: RefCell<HashSet<Digest>>,
}

impl<'a> PublishedTiles<'a> {
    pub fn of(past: &'a Past<'a>) -> Self {
        Self { past, kept: RefCell::new(sized_cache(MOST_BYTES_KEPT)), known: RefCell::default() }
    }

    /// Whether an earlier release is known to have this tile, and so every tile below it.
    pub fn has(&self, hash: Digest) -> bool {
        self.known.borrow().contains(&hash)
    }

    /// Reads and verifies the tiles in the order of `hashes`, with None for one that is missing or damaged. The
    /// directory is asked before the server.
    pub fn read(&self, hashes: &[Digest]) -> Result<Vec<Option<Arc<Tile>>>> {
        let mut tiles = Vec::from_iter(
            hashes.iter().map(|hash| self.kept.borrow().get(hash).map(|(tile, _)| tile.clone())),
        );
        for archive in self.past.archives.iter().rev() {
            let (places, lacking): (Vec<_>, Vec<_>) =
                hashes.iter().copied().enumerate().filter(|&(place, _)| tiles[place].is_none()).unzip();
            if lacking.is_empty() {
                break;
            }
            let verify = |(bytes, &hash): (Option<Vec<u8>>, &Digest)| {
                let bytes = bytes?;
                Some((Arc::new(Tile::verify(&bytes, hash, &Limits::DEFAULT).ok()?), bytes.len()))
            };
            let verified: Vec<_> =
                archive.tiles(&lacking)?.into_par_iter().zip(&lacking).map(verify).collect();
            for (place, found) in places.into_iter().zip(verified) {
                tiles[place] = found.map(|(tile, size)| self.keep(tile, size));
            }
        }
        Ok(tiles)
    }

    fn keep(&self, tile: Arc<Tile>, size: usize) -> Arc<Tile> {
        self.known.borrow_mut().extend(tile.links().iter().map(|link| link.hash).chain([tile.hash()]));
        self.kept.borrow_mut().insert(tile.hash(), (tile.clone(), size as u64));
        tile
    }

    /// Caches the tiles on the way to these keys. It reads a whole level at a time, which is faster than one tile after
    /// another. `own` gives the tiles that are not published yet.
    pub fn read_ahead(
        &self,
        root: Digest,
        keys: &[Key],
        own: impl Fn(Digest) -> Result<Option<Arc<Tile>>>,
    ) -> Result<()> {
        let mut lookups = Vec::from_iter(keys.iter().map(|key| (root, None, key)));
        while !lookups.is_empty() {
            let mut tiles = HashMap::new();
            let mut lacking = Vec::new();
            for hash in HashSet::<Digest>::from_iter(lookups.iter().map(|(hash, ..)| *hash)) {
                match own(hash)? {
                    Some(tile) => _ = tiles.insert(hash, tile),
                    None => lacking.push(hash),
                }
            }
            tiles.extend(self.read(&lacking)?.into_iter().flatten().map(|tile| (tile.hash(), tile)));
            let step = |(hash, above, key)| match tiles.get(&hash)?.follow(key, above) {
                Tip::Link(hash, above) => Some((hash, above, key)),
                Tip::Leaf(_) | Tip::WrongShape => None,
            };
            lookups = lookups.into_iter().filter_map(step).collect();
        }
        Ok(())
    }

    /// Every leaf of a tree, in the order of their keys.
    pub fn blocks(&self, root: Digest) -> impl Iterator<Item = Result<Block>> {
        Place::top(Link::to(root)).blocks(WithTheirLinks(self))
    }
}

impl Tiles for PublishedTiles<'_> {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        let tile = self.read(&[link.hash])?.pop().flatten();
        if tile.is_none() {
            bail!(
                "the last release cannot be read: {} is missing or damaged; put it back, or give a copy that has it \
                 with --after",
                self.past.directory.storage.address(&FileName::tile(link.hash))
            );
        }
        Ok(tile)
    }
}

/// Reads ahead for a walk over a whole tree: opening a tile also fetches all the tiles that it links to.
struct WithTheirLinks<'t, 'a>(&'t PublishedTiles<'a>);

impl Tiles for WithTheirLinks<'_, '_> {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        let tile = self.0.open(link)?;
        self.0.read(&Vec::from_iter(tile.iter().flat_map(|tile| tile.links()).map(|link| link.hash)))?;
        Ok(tile)
    }
}
