//! How the auditor downloads a tree. It asks for each tile once, and skips any tile that the last passed tree has in
//! the same place.
//!
//! A tile is stored only after all the tiles below it, and its links then hold a summary of each subtree. So the link
//! to the top tile says whether the whole tree is complete and has the right shape. The reading goes on after a missing
//! tile or a wrong shape, since other tiles may still prove a rollback.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};

use super::{
    Link, Place, Tile, Tiles,
    summary::SubtreeSummary,
    tile::{StoredSubtree, TileNode},
};
use crate::{
    digest::Digest,
    fault::{Checked, Fault},
    limits::Limits,
    serving::PageRef,
};

/// The store's pages, each of which holds one tile. [`Tiles::open`] must read a page back with [`Tile::from_page`].
pub trait Pages: Tiles {
    fn put(&mut self, page: Vec<u8>) -> Result<PageRef>;
}

/// A tile to download.
pub struct Wanted {
    pub hash: Digest,
    slot: LinkSlot,
    /// The bit of the node that links to it.
    above: Option<u8>,
    /// The node that the last passed tree has in this place.
    old: Option<Place>,
}

/// Where the link to a wanted tile is: at the top of the tree, or in a tile that is waiting for it.
#[derive(Clone, Copy)]
enum LinkSlot {
    Top,
    In { waiting: u64, link: usize },
}

/// A downloaded tile that has the hash it was asked for by. Verifying needs no [`Reading`], so any thread can do it.
pub struct Arrival {
    size: u64,
    leaves: u64,
    contents: TileContents,
}

enum TileContents {
    WithLinks(Tile),
    Page(SubtreeSummary, Vec<u8>),
}

impl Arrival {
    pub fn verify(bytes: &[u8], hash: Digest, limits: &Limits) -> Checked<Self> {
        let tile = Tile::verify(bytes, hash, limits)?;
        let leaves = tile.leaves.len() as u64;
        let contents = match tile.links.is_empty().then(|| tile.summary()).flatten() {
            Some(summary) => TileContents::Page(summary, tile.to_page()),
            None => TileContents::WithLinks(tile),
        };
        Ok(Self { size: bytes.len() as u64, leaves, contents })
    }
}

/// A tile that cannot be stored yet, because some tile that it links to is neither stored nor known to be missing.
struct Waiting {
    tile: Tile,
    slot: LinkSlot,
    size: u64,
    unsettled: usize,
}

/// A tree, as far as it could be read.
#[derive(Clone)]
pub struct Read {
    pub top: Link,
    /// The hash of a tile that the tree links to from two places, which no right tree does.
    pub(super) repeated: Option<Digest>,
}

impl Read {
    pub fn nothing_of(root: Digest) -> Self {
        Self { top: Link::to(root), repeated: None }
    }

    pub fn has_a_wrong_shape(&self) -> bool {
        self.repeated.is_some() || self.top.stored.is_some_and(|stored| stored.summary.is_wrong)
    }

    /// The tiles from the top down to one that could not be had. Empty if none is missing.
    pub fn way_to_a_missing_tile(&self, tiles: &impl Tiles) -> Result<Vec<Digest>> {
        let is_incomplete = |link: &&Link| link.stored.is_none_or(|stored| !stored.summary.is_whole);
        let mut way = Vec::new();
        let mut next = Some(&self.top).filter(is_incomplete).cloned();
        while let Some(link) = next {
            way.push(link.hash);
            next = tiles.open(&link)?.and_then(|tile| tile.links.iter().find(is_incomplete).cloned());
        }
        Ok(way)
    }

    pub fn is_whole_and_right(&self) -> bool {
        !self.has_a_wrong_shape() && self.top.stored.is_some_and(|stored| stored.summary.is_whole)
    }
}

pub struct Reading {
    limits: Limits,
    /// The tiles still to download. The last is taken first, which reads the tree depth first, so that few tiles wait
    /// at a time.
    wanted: Vec<Wanted>,
    /// The tiles that wait for others, each under the value that `arrived` had once it had come.
    waiting: HashMap<u64, Waiting>,
    asked_for: HashSet<Digest>,
    read: Read,
    arrived: u64,
    bytes: u64,
    leaves: u64,
    waiting_bytes: u64,
}

impl Reading {
    pub fn new(root: Digest, old: Option<&Link>, limits: &Limits) -> Self {
        let mut reading = Self {
            limits: *limits,
            wanted: Vec::new(),
            waiting: HashMap::new(),
            asked_for: HashSet::new(),
            read: Read::nothing_of(root),
            arrived: 0,
            bytes: 0,
            leaves: 0,
            waiting_bytes: 0,
        };
        match old {
            Some(old) if old.hash == root => reading.read.top = old.clone(),
            _ => {
                let old = old.cloned().map(Place::top);
                reading.wanted.push(Wanted { hash: root, slot: LinkSlot::Top, above: None, old });
            }
        }
        reading
    }

    /// The next tile to download. The caller must pass each one back to [`Self::receive`], which may then want more.
    pub fn next_wanted(&mut self) -> Option<Wanted> {
        self.wanted.pop()
    }

    /// The number of leaves in the tiles that have arrived so far.
    pub fn leaves_read(&self) -> u64 {
        self.leaves
    }

    /// `arrival` is None if the tile could not be had.
    pub fn receive(
        &mut self,
        wanted: Wanted,
        arrival: Option<Arrival>,
        pages: &mut impl Pages,
    ) -> Result<(), Fault> {
        let Some(Arrival { size, leaves, contents }) = arrival else {
            return Ok(self.settle(wanted.slot, None, pages)?);
        };
        self.arrived += 1;
        self.bytes += size;
        self.leaves += leaves;
        self.limits.listing.check(self.bytes, "bytes of tiles")?;
        // Every link leads to at least one leaf, and a tree has fewer than twice as many nodes as leaves. So the number
        // of tiles asked for gives a lower bound on the leaves before they arrive.
        self.limits.leaves.check(self.leaves.max(self.asked_for.len() as u64 / 2), "leaves")?;
        let mut tile = match contents {
            TileContents::Page(summary, page) => {
                let stored = StoredSubtree { page: pages.put(page)?, summary, tiles: 1 };
                return Ok(self.settle(wanted.slot, Some(stored), pages)?);
            }
            TileContents::WithLinks(tile) => tile,
        };
        self.waiting_bytes += size;
        self.limits.snapshot.check(self.waiting_bytes, "bytes of tiles that wait for others")?;
        let wanted_before = self.wanted.len();
        let top = tile.top();
        self.follow_links(&mut tile, top, wanted.above, wanted.old, pages)?;
        let waiting = Waiting { tile, slot: wanted.slot, size, unsettled: self.wanted.len() - wanted_before };
        if waiting.unsettled == 0 {
            return Ok(self.store(waiting, pages)?);
        }
        self.waiting.insert(self.arrived, waiting);
        Ok(())
    }

    pub fn finish(self) -> Checked<Read> {
        self.limits.leaves.check(self.read.top.leaves(), "leaves")?;
        Ok(self.read)
    }

    /// Goes through the links below `node`, and asks for each tile that `old` does not have in the same place. `old`
    /// only saves downloads: whether a known tile may stand here is checked when `tile` is stored.
    fn follow_links(
        &mut self,
        tile: &mut Tile,
        node: usize,
        above: Option<u8>,
        old: Option<Place>,
        tiles: &impl Tiles,
    ) -> Result<()> {
        match tile.nodes[node] {
            TileNode::Leaf(_) => {}
            // A bit that does not rise proves a wrong shape. Nothing below it is read, since such a path could go on
            // for ever.
            TileNode::Inner { bit, .. } if above >= Some(bit) => {}
            TileNode::Inner { bit, left, right } => {
                let old = old.map(|old| old.open(tiles)).transpose()?.flatten();
                let (old_left, old_right) = match old.as_ref().and_then(Place::branches) {
                    Some((old_bit, left, right)) if old_bit == bit => (Some(left), Some(right)),
                    // A new leaf may have put this node above the old one, which is then on one of its sides.
                    _ => (old.clone(), old),
                };
                self.follow_links(tile, left, Some(bit), old_left, tiles)?;
                self.follow_links(tile, right, Some(bit), old_right, tiles)?;
            }
            TileNode::Link(link) => {
                let hash = tile.links[link].hash;
                if let Some(known) = old.as_ref().and_then(Place::link).filter(|known| known.hash == hash) {
                    tile.links[link].stored = known.stored;
                } else if self.asked_for.insert(hash) {
                    self.wanted.push(Wanted {
                        hash,
                        slot: LinkSlot::In { waiting: self.arrived, link },
                        above,
                        old,
                    });
                } else {
                    self.read.repeated.get_or_insert(hash);
                }
            }
        }
        Ok(())
    }

    fn settle(
        &mut self,
        slot: LinkSlot,
        stored: Option<StoredSubtree>,
        pages: &mut impl Pages,
    ) -> Result<()> {
        let LinkSlot::In { waiting: number, link } = slot else {
            self.read.top.stored = stored;
            return Ok(());
        };
        let waiting = self.waiting.get_mut(&number).context("no tile waits for this one")?;
        waiting.tile.links[link].stored = stored;
        waiting.unsettled -= 1;
        if waiting.unsettled == 0
            && let Some(waiting) = self.waiting.remove(&number)
        {
            self.store(waiting, pages)?;
        }
        Ok(())
    }

    fn store(&mut self, Waiting { tile, slot, size, .. }: Waiting, pages: &mut impl Pages) -> Result<()> {
        self.waiting_bytes -= size;
        let summary = tile.summary().context("a tile is a bare hash")?;
        let tiles = tile.links.iter().fold(1, |sum, link| link.tiles().saturating_add(sum));
        let stored = StoredSubtree { page: pages.put(tile.to_page())?, summary, tiles };
        self.settle(slot, Some(stored), pages)
    }
}
