//! A run of leaves, held without an allocation per leaf.

use std::ops::Range;

use super::{Leaf, OwnedLeaf, Usual, name_order, side_by_side::hash_each};
use crate::{digest::Digest, fault::Checked, tuf::Snapshot};

/// The number of leaves in a full block. It is a power of two, so that each block is a subtree of the sorted tree. The
/// store keeps the root of each block.
pub const BLOCK_LEAVES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Block {
    /// Each leaf's name and then its detail.
    text: String,
    slots: Vec<LeafSpan>,
}

#[derive(Clone, Debug, PartialEq)]
struct LeafSpan {
    start: usize,
    name_end: usize,
    end: usize,
    version: u64,
}

impl Block {
    /// An empty block, with memory reserved for a full block of short names.
    pub fn roomy() -> Self {
        Self::with_room(16 * BLOCK_LEAVES)
    }

    pub(super) fn with_room(bytes: usize) -> Self {
        Self::with_room_for(bytes, BLOCK_LEAVES)
    }

    /// An empty block, with memory reserved for `leaves` leaves and `bytes` of text. It reserves a quarter more text,
    /// because a leaf with further fields holds its name twice.
    pub(crate) fn with_room_for(bytes: usize, leaves: usize) -> Self {
        Self { text: String::with_capacity(bytes + bytes / 4), slots: Vec::with_capacity(leaves) }
    }

    #[inline]
    pub fn push(&mut self, leaf: Leaf) {
        let start = self.text.len();
        self.text.push_str(leaf.name);
        self.text.push_str(leaf.detail);
        self.slots.push(LeafSpan {
            start,
            name_end: start + leaf.name.len(),
            end: self.text.len(),
            version: leaf.version,
        });
    }

    /// Appends a usual leaf. `scratch` is a buffer that the caller reuses, which saves an allocation per leaf.
    #[inline]
    pub(crate) fn push_usual(&mut self, leaf: &Usual, scratch: &mut String) {
        scratch.clear();
        leaf.write_detail(scratch);
        self.push(Leaf { name: leaf.name, version: leaf.version, detail: scratch });
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn text_size(&self) -> usize {
        self.text.len()
    }

    #[inline]
    fn leaf(&self, slot: &LeafSpan) -> Leaf<'_> {
        Leaf {
            name: &self.text[slot.start..slot.name_end],
            version: slot.version,
            detail: &self.text[slot.name_end..slot.end],
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Leaf<'_>> {
        self.slots.get(index).map(|slot| self.leaf(slot))
    }

    /// Like [`Self::get`], for an index that is known to be in the block. It panics on any other.
    #[inline]
    pub(crate) fn at(&self, index: usize) -> Leaf<'_> {
        self.leaf(&self.slots[index])
    }

    pub fn leaves(&self) -> impl DoubleEndedIterator<Item = Leaf<'_>> {
        self.slots.iter().map(|slot| self.leaf(slot))
    }

    pub fn leaves_in(&self, range: Range<usize>) -> impl Iterator<Item = Leaf<'_>> {
        self.slots[range].iter().map(|slot| self.leaf(slot))
    }

    /// Where `name` is, or where it would be.
    pub fn search(&self, name: &str) -> Result<usize, usize> {
        self.slots.binary_search_by(|slot| name_order(self.leaf(slot).name, name))
    }

    /// The first leaf that does not come strictly after the one before it.
    pub fn first_disorder(&self) -> Option<usize> {
        let mut pairs = self.leaves().zip(self.leaves().skip(1));
        pairs.position(|(left, right)| name_order(left.name, right.name).is_ge()).map(|index| index + 1)
    }

    pub fn hashes(&self) -> Vec<Digest> {
        let mut bare = String::with_capacity(48 * self.len());
        let mut ends = Vec::with_capacity(self.len());
        for leaf in self.leaves() {
            if leaf.detail.is_empty() {
                leaf.write_canonical(&mut bare);
            }
            ends.push(bare.len());
        }
        let mut start = 0;
        hash_each(self.leaves().zip(ends).map(|(leaf, end)| {
            let written = &bare[std::mem::replace(&mut start, end)..end];
            if written.is_empty() { leaf.detail.as_bytes() } else { written.as_bytes() }
        }))
    }

    /// Cuts leaves into blocks.
    pub fn gather<E>(
        mut leaves: impl Iterator<Item = Result<OwnedLeaf, E>>,
    ) -> impl Iterator<Item = Result<Self, E>> {
        std::iter::from_fn(move || {
            let mut block = Self::roomy();
            for leaf in leaves.by_ref().take(BLOCK_LEAVES) {
                match leaf {
                    Ok(leaf) => block.push(leaf.view()),
                    Err(error) => return Some(Err(error)),
                }
            }
            (!block.is_empty()).then_some(Ok(block))
        })
    }
}

/// A snapshot's entries as leaves. The canonical order of its keys is tree order.
pub fn snapshot_blocks(snapshot: &Snapshot) -> Checked<impl Iterator<Item = Checked<Block>>> {
    Ok(Block::gather(snapshot.entries()?.map(|(file, entry)| OwnedLeaf::from_entry(&file, entry))))
}
