//! Whether a tree is the one right tree of its leaves.
//!
//! An inner node is right if both subtrees are, and their keys first differ at its bit, with 0 on the left. In a right
//! subtree all keys agree before its top bit, so one key speaks for all. A subtree that is known already is therefore
//! checked in its new place by its [`Summary`] alone.

use super::{Key, Tile, hashes::KEY_BITS, summary::Summary, tile::Node};
use crate::merkle::Side;

fn summary_of_leaf(key: Key) -> Summary {
    Summary { bit: KEY_BITS, key: Some(key), leaves: 1, is_whole: true, is_wrong: false }
}

/// A side is None if its tile has not been read.
#[inline]
fn summary_of_inner(bit: u8, left: Option<Summary>, right: Option<Summary>) -> Summary {
    let sides = || left.iter().chain(&right);
    let left_key = left.and_then(|it| it.key);
    let right_key = right.and_then(|it| it.key);
    let bits_rise = sides().all(|side| side.bit > bit.into());
    let keys_are_on_their_sides = left_key.is_none_or(|key| key.side_at(bit) == Side::Left)
        && right_key.is_none_or(|key| key.side_at(bit) == Side::Right);
    let keys_part_here =
        left_key.zip(right_key).is_none_or(|(left, right)| left.first_difference(&right) == Some(bit));
    Summary {
        bit: bit.into(),
        key: left_key.or(right_key),
        leaves: sides().fold(0, |sum, side| side.leaves.saturating_add(sum)),
        is_whole: [left, right].iter().all(|side| side.is_some_and(|side| side.is_whole)),
        is_wrong: sides().any(|side| side.is_wrong)
            || !(bits_rise && keys_are_on_their_sides && keys_part_here),
    }
}

impl Tile {
    /// Of each node. None for a link whose tile has not been read.
    pub(super) fn summaries(&self) -> Vec<Option<Summary>> {
        let keys = self.keys();
        let mut summaries = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            summaries.push(match *node {
                Node::Inner { bit, left, right } => {
                    Some(summary_of_inner(bit, summaries[left], summaries[right]))
                }
                Node::Leaf(leaf) => Some(summary_of_leaf(keys[leaf])),
                Node::Link(link) => self.links[link].stored.map(|stored| stored.summary),
            });
        }
        summaries
    }

    pub(super) fn summary(&self) -> Option<Summary> {
        self.summaries().pop().flatten()
    }

    /// Whether this tile alone shows that the tree is not right. No subtree can stand in two places.
    pub fn shows_a_wrong_shape(&self) -> bool {
        let mut hashes = self.hashes().to_vec();
        hashes.sort_unstable();
        self.summary().is_some_and(|summary| summary.is_wrong) || hashes.array_windows().any(|[a, b]| a == b)
    }
}
