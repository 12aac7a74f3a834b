//! Whether a tree is the one right tree of its leaves.
//!
//! An inner node is right if both subtrees are, and their keys first differ at its bit, with 0 on the left. In a right
//! subtree all keys agree before its top bit, so one key speaks for all. A subtree that is known already is therefore
//! checked in its new place by its [`SubtreeSummary`] alone.

use super::{Key, Tile, hashes::KEY_BITS, summary::SubtreeSummary, tile::TileNode};
use crate::merkle::Side;

fn summary_of_leaf(key: Key) -> SubtreeSummary {
    SubtreeSummary { bit: KEY_BITS, key: Some(key), leaves: 1, is_whole: true, is_wrong: false }
}

/// Checks an inner node against the summaries of its two subtrees, and combines them. `left` or `right` is None if that
/// side's tile has not been read.
#[inline]
fn summary_of_inner(bit: u8, left: Option<SubtreeSummary>, right: Option<SubtreeSummary>) -> SubtreeSummary {
    let sides = || left.iter().chain(&right);
    let left_key = left.and_then(|it| it.key);
    let right_key = right.and_then(|it| it.key);
    let bits_rise = sides().all(|side| side.bit > bit.into());
    let keys_are_on_their_sides = left_key.is_none_or(|key| key.side_at(bit) == Side::Left)
        && right_key.is_none_or(|key| key.side_at(bit) == Side::Right);
    let keys_part_here =
        left_key.zip(right_key).is_none_or(|(left, right)| left.first_difference(&right) == Some(bit));
    SubtreeSummary {
        bit: bit.into(),
        key: left_key.or(right_key),
        leaves: sides().fold(0, |sum, side| side.leaves.saturating_add(sum)),
        is_whole: [left, right].iter().all(|side| side.is_some_and(|side| side.is_whole)),
        is_wrong: sides().any(|side| side.is_wrong)
            || !(bits_rise && keys_are_on_their_sides && keys_part_here),
    }
}

impl Tile {
    /// The summary of each node, in the order of `nodes`. It is None for a link whose tile has not been read.
    pub(super) fn summaries(&self) -> Vec<Option<SubtreeSummary>> {
        let keys = self.keys();
        let mut summaries = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            summaries.push(match *node {
                TileNode::Inner { bit, left, right } => {
                    Some(summary_of_inner(bit, summaries[left], summaries[right]))
                }
                TileNode::Leaf(leaf) => Some(summary_of_leaf(keys[leaf])),
                TileNode::Link(link) => self.links[link].stored.map(|stored| stored.summary),
            });
        }
        summaries
    }

    pub(super) fn summary(&self) -> Option<SubtreeSummary> {
        self.summaries().pop().flatten()
    }

    /// Whether this tile alone shows that the tree is not right. Two nodes with the same hash show it too, since no
    /// subtree can stand in two places.
    pub fn shows_a_wrong_shape(&self) -> bool {
        let mut hashes = self.hashes().to_vec();
        hashes.sort_unstable();
        self.summary().is_some_and(|summary| summary.is_wrong) || hashes.array_windows().any(|[a, b]| a == b)
    }
}
