//! A part of a tree, and its JSON.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::{
    Key,
    hashes::{KEY_BITS, inner_hash, leaf_hashes},
    summary::SubtreeSummary,
};
use crate::{
    digest::Digest,
    merkle::{Block, Leaf, Side},
    serving::PageRef,
};

/// Stands for a node that is not in this tile.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub hash: Digest,
    /// Where the linked tile is stored, and what was seen in it. Only links in the store have this, and only if the
    /// linked tile has been read.
    pub(super) stored: Option<StoredSubtree>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct StoredSubtree {
    pub page: PageRef,
    pub summary: SubtreeSummary,
    /// The number of stored tiles in the subtree, counting its top tile.
    pub tiles: u64,
}

impl Link {
    pub fn to(hash: Digest) -> Self {
        Self { hash, stored: None }
    }

    pub fn page(&self) -> Option<PageRef> {
        self.stored.map(|stored| stored.page)
    }

    /// The number of stored leaves in the subtree that this link leads to.
    pub fn leaves(&self) -> u64 {
        self.stored.map_or(0, |stored| stored.summary.leaves)
    }

    /// The number of stored tiles in the subtree that this link leads to, counting the linked tile itself.
    pub fn tiles(&self) -> u64 {
        self.stored.map_or(0, |stored| stored.tiles)
    }
}

/// One node of a tile. Each `usize` is an index: into the tile's `nodes` for the children of an inner node, into its
/// `leaves` for a leaf, and into its `links` for a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TileNode {
    Inner { bit: u8, left: usize, right: usize },
    Leaf(usize),
    Link(usize),
}

/// Where a lookup ends within one tile.
pub enum Tip<'a> {
    /// The lookup ends at this leaf, which may have another name than the one that was looked up.
    Leaf(Leaf<'a>),
    /// The lookup goes on in the tile with this hash. The second field is the bit of the node above the link.
    Link(Digest, Option<u8>),
    /// A bit on the way is not above the one before it.
    WrongShape,
}

#[derive(Debug, Default)]
pub struct Tile {
    /// The nodes in post-order: each comes right after its left and then its right subtree, so the top node is last.
    pub(super) nodes: Vec<TileNode>,
    pub(super) leaves: Block,
    pub(super) links: Vec<Link>,
    keys: OnceLock<Vec<Key>>,
    hashes: OnceLock<Vec<Digest>>,
}

impl Tile {
    pub(super) fn of_parts(nodes: Vec<TileNode>, leaves: Block, links: Vec<Link>) -> Self {
        Self { nodes, leaves, links, ..Self::default() }
    }

    /// Appends a node, and returns its index in `nodes`.
    #[inline]
    pub(super) fn push(&mut self, node: TileNode) -> usize {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    #[inline]
    pub(super) fn push_leaf(&mut self, leaf: Leaf) -> usize {
        self.leaves.push(leaf);
        self.push(TileNode::Leaf(self.leaves.len() - 1))
    }

    pub(super) fn push_link(&mut self, link: Link) -> usize {
        self.links.push(link);
        self.push(TileNode::Link(self.links.len() - 1))
    }

    pub(super) fn top(&self) -> usize {
        self.nodes.len() - 1
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    pub fn links_to_any_of(&self, tiles: &[Digest]) -> bool {
        self.links.iter().any(|link| tiles.contains(&link.hash))
    }

    pub fn leaves(&self) -> &Block {
        &self.leaves
    }

    /// The bit at which a node branches, or `KEY_BITS` for a leaf. A link gives `KEY_BITS` too, because its real bit is
    /// in another tile.
    pub(super) fn bit_of(&self, node: usize) -> u16 {
        match self.nodes[node] {
            TileNode::Inner { bit, .. } => bit.into(),
            TileNode::Leaf(_) | TileNode::Link(_) => KEY_BITS,
        }
    }

    /// The key of each leaf, in the order of `leaves`.
    pub(super) fn keys(&self) -> &[Key] {
        self.keys.get_or_init(|| Key::of_each(&self.leaves))
    }

    /// The hash of each node, in the order of `nodes`.
    pub(super) fn hashes(&self) -> &[Digest] {
        self.hashes.get_or_init(|| {
            let of_leaves = leaf_hashes(self.keys(), &self.leaves.hashes());
            let mut hashes = Vec::with_capacity(self.nodes.len());
            for node in &self.nodes {
                hashes.push(match *node {
                    TileNode::Inner { bit, left, right } => inner_hash(bit, &hashes[left], &hashes[right]),
                    TileNode::Leaf(leaf) => of_leaves[leaf],
                    TileNode::Link(link) => self.links[link].hash,
                });
            }
            hashes
        })
    }

    pub fn hash(&self) -> Digest {
        self.hashes()[self.top()]
    }

    /// `above` is the bit of the node that links to this tile. Bits must rise, which bounds the length of a lookup.
    pub fn follow(&self, key: &Key, mut above: Option<u8>) -> Tip<'_> {
        let mut node = self.top();
        loop {
            match self.nodes[node] {
                TileNode::Inner { bit, .. } if above >= Some(bit) => return Tip::WrongShape,
                TileNode::Inner { bit, left, right } => {
                    node = if key.side_at(bit) == Side::Left { left } else { right };
                    above = Some(bit);
                }
                TileNode::Leaf(leaf) => return Tip::Leaf(self.leaves.at(leaf)),
                TileNode::Link(link) => return Tip::Link(self.links[link].hash, above),
            }
        }
    }

    pub fn to_json(&self) -> String {
        let mut text = String::new();
        self.write(self.top(), &mut |_| None, &mut text);
        text
    }

    /// Writes the subtree at `node` as JSON. If `left_out` gives a hash for a node below it, that hash is written as a
    /// link in place of the node.
    pub(super) fn write(
        &self,
        node: usize,
        left_out: &mut impl FnMut(usize) -> Option<Digest>,
        out: &mut String,
    ) {
        match self.nodes[node] {
            TileNode::Inner { bit, left, right } => {
                out.push('[');
                out.push_str(itoa::Buffer::new().format(bit));
                for child in [left, right] {
                    out.push(',');
                    match left_out(child) {
                        Some(hash) => write_hash(&hash, out),
                        None => self.write(child, left_out, out),
                    }
                }
                out.push(']');
            }
            TileNode::Leaf(leaf) => self.leaves.at(leaf).write_json(out),
            TileNode::Link(link) => write_hash(&self.links[link].hash, out),
        }
    }
}

fn write_hash(hash: &Digest, out: &mut String) {
    out.push('"');
    out.push_str(const_hex::Buffer::<32>::new().format(&hash.0));
    out.push('"');
}
