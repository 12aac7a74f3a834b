//! Moves through a tree without regard to where its tiles end.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::{Key, Link, Tile, tile::TileNode};
use crate::{
    digest::Digest,
    merkle::{BLOCK_LEAVES, Block, Leaf, OwnedLeaf, Side},
};

pub(super) const NOT_WHOLE: &str = "the tree lacks a tile or has a wrong shape";

/// A source of tiles, such as the store or a publisher's files.
pub trait Tiles {
    /// The tile that `link` leads to, or None if that tile could not be had from the repository.
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>>;
}

impl<T: Tiles> Tiles for &T {
    fn open(&self, link: &Link) -> Result<Option<Arc<Tile>>> {
        (*self).open(link)
    }
}

/// What a lookup shows.
#[derive(Debug, PartialEq)]
pub enum Found {
    Leaf(OwnedLeaf),
    Absent,
    /// The lookup has no result, because a tile on its path is missing or the bits on its path do not rise.
    Unknown,
}

/// One node of a tree.
#[derive(Clone)]
pub struct Place {
    pub(super) tile: Arc<Tile>,
    pub(super) node: usize,
    /// The parent's bit.
    above: Option<u8>,
    /// For the top of a tile: the tile that links to it, and which link that is.
    linked_from: Option<(Arc<Tile>, usize)>,
}

impl Place {
    pub fn top(link: Link) -> Self {
        let mut tile = Tile::default();
        let node = tile.push_link(link);
        Self { tile: Arc::new(tile), node, above: None, linked_from: None }
    }

    /// The link to the tile that begins at this node, whether or not that tile has been opened. None inside a tile.
    pub(super) fn link(&self) -> Option<&Link> {
        match self.tile.nodes[self.node] {
            TileNode::Link(link) => Some(&self.tile.links[link]),
            _ => self.linked_from.as_ref().map(|(tile, link)| &tile.links[*link]),
        }
    }

    pub(super) fn hash(&self) -> Digest {
        self.link().map_or_else(|| self.tile.hashes()[self.node], |link| link.hash)
    }

    /// If this node is a link, loads its tile and returns that tile's top node, or None if the tile is missing. Any
    /// other node is returned as it is.
    pub(super) fn open_any_shape(&self, tiles: &impl Tiles) -> Result<Option<Self>> {
        let TileNode::Link(link) = self.tile.nodes[self.node] else { return Ok(Some(self.clone())) };
        let linked_from = Some((self.tile.clone(), link));
        let tile = tiles.open(&self.tile.links[link])?;
        Ok(tile.map(|tile| Self { node: tile.top(), tile, above: self.above, linked_from }))
    }

    /// Like [`Self::open_any_shape`], but also returns None if the node's bit is not above its parent's. That bounds
    /// the depth of every descent.
    pub(super) fn open(&self, tiles: &impl Tiles) -> Result<Option<Self>> {
        Ok(self.open_any_shape(tiles)?.filter(Self::rises))
    }

    /// Whether this node's bit is above its parent's. The node must have been opened, since a link does not show its
    /// bit.
    pub(super) fn rises(&self) -> bool {
        self.above.is_none_or(|above| self.bit() > above.into())
    }

    /// The bit at which this node branches. The node must have been opened, since a link does not show its bit.
    pub(super) fn bit(&self) -> u16 {
        self.tile.bit_of(self.node)
    }

    pub(super) fn leaf(&self) -> Option<Leaf<'_>> {
        match self.tile.nodes[self.node] {
            TileNode::Leaf(leaf) => Some(self.tile.leaves.at(leaf)),
            _ => None,
        }
    }

    /// The bit and the two children of an inner node.
    pub(super) fn branches(&self) -> Option<(u8, Self, Self)> {
        let TileNode::Inner { bit, left, right } = self.tile.nodes[self.node] else { return None };
        Some((bit, self.child(bit, left), self.child(bit, right)))
    }

    /// The side and the child to which `key` leads from this inner node. None for any other kind of node.
    pub(super) fn step(&self, key: &Key) -> Option<(Side, Self)> {
        let TileNode::Inner { bit, left, right } = self.tile.nodes[self.node] else { return None };
        let side = key.side_at(bit);
        Some((side, self.child(bit, if side == Side::Left { left } else { right })))
    }

    fn child(&self, bit: u8, node: usize) -> Self {
        Self { tile: self.tile.clone(), node, above: Some(bit), linked_from: None }
    }

    /// Follows `key` down to a leaf, and calls `turn` with each side that it takes. Returns None if a tile on the path
    /// is missing or the bits do not rise.
    pub(super) fn descend(
        &self,
        key: &Key,
        tiles: &impl Tiles,
        mut turn: impl FnMut(Side),
    ) -> Result<Option<Self>> {
        let mut place = self.clone();
        loop {
            let Some(open) = place.open(tiles)? else { return Ok(None) };
            let Some((side, child)) = open.step(key) else { return Ok(Some(open)) };
            turn(side);
            place = child;
        }
    }

    pub fn look_up(&self, name: &str, tiles: &impl Tiles) -> Result<Found> {
        let Some(end) = self.descend(&Key::of(name), tiles, drop)? else { return Ok(Found::Unknown) };
        Ok(end
            .leaf()
            .filter(|leaf| leaf.name == name)
            .map_or(Found::Absent, |leaf| Found::Leaf(leaf.to_owned())))
    }

    /// The key of the leaf below this node at which a lookup of `near` ends.
    pub(super) fn any_key(&self, near: &Key, tiles: &impl Tiles) -> Result<Key> {
        let end = self.descend(near, tiles, drop)?;
        Ok(Key::of(end.as_ref().and_then(Self::leaf).context(NOT_WHOLE)?.name))
    }

    /// The leaves of a whole and right tree, in the order of their keys.
    pub fn blocks<T: Tiles>(self, tiles: T) -> impl Iterator<Item = Result<Block>> {
        let mut unvisited = vec![self];
        let mut next_block = move || {
            let mut block = Block::roomy();
            while block.len() < BLOCK_LEAVES
                && let Some(place) = unvisited.pop()
            {
                let open = place.open(&tiles)?.context(NOT_WHOLE)?;
                unvisited.extend(open.branches().into_iter().flat_map(|(_, left, right)| [right, left]));
                open.leaf().into_iter().for_each(|leaf| block.push(leaf));
            }
            Ok((!block.is_empty()).then_some(block))
        };
        std::iter::from_fn(move || next_block().transpose())
    }
}
