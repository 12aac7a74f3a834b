//! Walks two sorted streams of leaves in step.

use std::cmp::Ordering;

use super::{Block, Leaf, name_order};

/// Reads leaves one by one from a stream of blocks.
pub(super) struct LeafCursor<I> {
    blocks: std::iter::Fuse<I>,
    block: Block,
    index: usize,
}

impl<E, I: Iterator<Item = Result<Block, E>>> LeafCursor<I> {
    pub fn new(blocks: I) -> Result<Self, E> {
        let mut blocks = blocks.fuse();
        Ok(Self { block: blocks.next().transpose()?.unwrap_or_default(), blocks, index: 0 })
    }

    pub fn leaf(&self) -> Option<Leaf<'_>> {
        self.block.get(self.index)
    }

    pub fn advance(&mut self) -> Result<(), E> {
        self.index += 1;
        if self.index >= self.block.len() {
            self.block = self.blocks.next().transpose()?.unwrap_or_default();
            self.index = 0;
        }
        Ok(())
    }
}

/// Calls `visit` once per name, with the leaf that each side has for it.
pub fn merge<E>(
    old: impl Iterator<Item = Result<Block, E>>,
    new: impl Iterator<Item = Result<Block, E>>,
    visit: impl FnMut(Option<Leaf>, Option<Leaf>) -> Result<(), E>,
) -> Result<(), E> {
    merge_by(name_order, old, new, visit)
}

/// Like [`merge`], for streams whose names are sorted by `order_of`.
pub fn merge_by<E>(
    order_of: impl Fn(&str, &str) -> Ordering,
    old: impl Iterator<Item = Result<Block, E>>,
    new: impl Iterator<Item = Result<Block, E>>,
    mut visit: impl FnMut(Option<Leaf>, Option<Leaf>) -> Result<(), E>,
) -> Result<(), E> {
    let mut old = LeafCursor::new(old)?;
    let mut new = LeafCursor::new(new)?;
    loop {
        let order = match (old.leaf(), new.leaf()) {
            (None, None) => return Ok(()),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(old), Some(new)) if old.name == new.name => Ordering::Equal,
            (Some(old), Some(new)) => order_of(old.name, new.name),
        };
        visit(old.leaf().filter(|_| order.is_le()), new.leaf().filter(|_| order.is_ge()))?;
        if order.is_le() {
            old.advance()?;
        }
        if order.is_ge() {
            new.advance()?;
        }
    }
}
