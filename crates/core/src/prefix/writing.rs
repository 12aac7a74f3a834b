//! The publisher's side: puts leaves into a tree, and cuts what has changed into tiles.

use std::ops::Range;

use anyhow::{Context, Result};

use super::{Link, Place, SortedLeaves, Tile, Tiles, place::NOT_WHOLE, tile::TileNode};
use crate::{digest::Digest, merkle::Side};

/// A subtree with no more leaves than this is written as one tile. A node with more leaves is called large.
const MOST_LEAVES_IN_A_TILE: usize = 64;
/// The bits of a key are divided into bands of this many. A tile with a large node at its top also holds the large
/// nodes below it whose bits are in the same band, and links to everything else.
const BITS_IN_A_BAND: u16 = 6;

/// Returns the tree `old` with the leaves of `new` added, each in place of any leaf of the same name. The tiles of
/// `old` that need not be opened stay as links.
///
/// `new` must have at least one leaf, and no name twice.
pub fn insert(old: Option<&Place>, new: &SortedLeaves, tiles: &impl Tiles) -> Result<Tile> {
    let mut insertion = Insertion { new, tiles, tree: Tile::default() };
    insertion.merge(old, 0..new.keys.len())?;
    Ok(insertion.tree)
}

struct Insertion<'a, T> {
    new: &'a SortedLeaves,
    tiles: &'a T,
    tree: Tile,
}

impl<T: Tiles> Insertion<'_, T> {
    /// Adds the subtree of `old` and the new leaves in `range`, and gives its top.
    fn merge(&mut self, old: Option<&Place>, range: Range<usize>) -> Result<usize> {
        let keys = &self.new.keys[range.clone()];
        let (Some(first), Some(last)) = (keys.first(), keys.last()) else {
            let old = old.context("a tree needs at least one leaf")?;
            return Ok(self.copy(&old.tile, old.node));
        };
        let old = old.map(|old| old.open(self.tiles)?.context(NOT_WHOLE)).transpose()?;
        let old_key = old.as_ref().map(|old| old.any_key(first, self.tiles)).transpose()?;
        let branches = old.as_ref().and_then(Place::branches);
        let partings = [
            first.first_difference(last),
            old_key.and_then(|key| key.first_difference(first)),
            branches.as_ref().map(|(bit, ..)| *bit),
        ];
        let Some(bit) = partings.into_iter().flatten().min() else {
            return Ok(self.tree.push_leaf(self.new.leaves.at(range.start)));
        };
        let (old_left, old_right) = match (branches, old_key.map(|key| key.side_at(bit))) {
            (Some((old_bit, left, right)), _) if old_bit == bit => (Some(left), Some(right)),
            (_, Some(Side::Left)) => (old, None),
            (_, _) => (None, old),
        };
        let middle = range.start + keys.partition_point(|key| key.side_at(bit) == Side::Left);
        let left = self.merge(old_left.as_ref(), range.start..middle)?;
        let right = self.merge(old_right.as_ref(), middle..range.end)?;
        Ok(self.tree.push(TileNode::Inner { bit, left, right }))
    }

    fn copy(&mut self, tile: &Tile, node: usize) -> usize {
        match tile.nodes[node] {
            TileNode::Inner { bit, left, right } => {
                let left = self.copy(tile, left);
                let right = self.copy(tile, right);
                self.tree.push(TileNode::Inner { bit, left, right })
            }
            TileNode::Leaf(leaf) => self.tree.push_leaf(tile.leaves.at(leaf)),
            TileNode::Link(link) => self.tree.push_link(Link::to(tile.links[link].hash)),
        }
    }
}

/// A tile as it is published.
pub struct Cut {
    pub hash: Digest,
    pub text: String,
    pub links: Vec<Digest>,
}

/// The tiles of a tree that [`insert`] has made, apart from those that it only links to.
pub fn cut(tree: &Tile) -> impl Iterator<Item = Cut> {
    // Only a large node's tile has links, and leaves are never taken away. So any node above a link is large.
    let mut sizes = Vec::<usize>::with_capacity(tree.nodes.len());
    for node in &tree.nodes {
        sizes.push(match *node {
            TileNode::Inner { left, right, .. } => sizes[left].saturating_add(sizes[right]),
            TileNode::Leaf(_) => 1,
            TileNode::Link(_) => usize::MAX,
        });
    }
    let hashes = tree.hashes();
    let mut tops = vec![tree.top()];
    std::iter::from_fn(move || {
        let top = tops.pop()?;
        let is_large = |node: usize| sizes[node] > MOST_LEAVES_IN_A_TILE;
        let band = |node: usize| tree.bit_of(node) / BITS_IN_A_BAND;
        let mut text = String::with_capacity(8 * 1024);
        let mut links = Vec::new();
        let mut left_out = |node: usize| {
            let is_a_link = matches!(tree.nodes[node], TileNode::Link(_));
            if !is_large(top) || (!is_a_link && is_large(node) && band(node) == band(top)) {
                return None;
            }
            tops.extend((!is_a_link).then_some(node));
            links.push(hashes[node]);
            Some(hashes[node])
        };
        tree.write(top, &mut left_out, &mut text);
        Some(Cut { hash: hashes[top], text, links })
    })
}
