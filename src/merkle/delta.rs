//! Applies a delta to a tree, touching only the blocks that change or shift.

use super::{BLOCK_LEAVES, Block, Input, merge::Cursor, name_order};
use crate::fault::{Fault, malformed};

/// Yields the blocks of the new tree. Nothing here is trusted until they give the signed root.
pub struct Delta<'a, C, L> {
    changes: Cursor<C>,
    /// The first name in each block of the old tree.
    first_names: Vec<&'a str>,
    load: L,
    next_block: usize,
    /// The old block that is being copied, and how much of it has been.
    old: (Block, usize),
}

impl<'a, C, L> Delta<'a, C, L>
where
    C: Iterator<Item = Result<Block, Fault>>,
    L: FnMut(usize) -> anyhow::Result<Block>,
{
    pub fn new(changes: C, first_names: Vec<&'a str>, load: L) -> Result<Self, Fault> {
        Ok(Self {
            changes: Cursor::new(changes)?,
            first_names,
            load,
            next_block: 0,
            old: (Block::default(), 0),
        })
    }

    fn next_block_is_untouched(&self) -> bool {
        let aligned = self.old.1 == self.old.0.len() && self.next_block < self.first_names.len();
        let following = self.first_names.get(self.next_block + 1);
        aligned
            && self
                .changes
                .leaf()
                .is_none_or(|change| following.is_some_and(|name| name_order(change.name, name).is_ge()))
    }

    fn fill_block(&mut self) -> Result<Option<Input>, Fault> {
        let mut block = Block::roomy();
        while block.len() < BLOCK_LEAVES {
            if self.old.1 == self.old.0.len() && self.next_block < self.first_names.len() {
                self.old = ((self.load)(self.next_block)?, 0);
                self.next_block += 1;
            }
            match (self.old.0.get(self.old.1), self.changes.leaf()) {
                (None, None) => break,
                (Some(old), change)
                    if change.is_none_or(|change| name_order(old.name, change.name).is_lt()) =>
                {
                    block.push(old);
                    self.old.1 += 1;
                }
                (old, change) => {
                    self.old.1 += usize::from(old.map(|leaf| leaf.name) == change.map(|leaf| leaf.name));
                    change.into_iter().for_each(|change| block.push(change));
                    self.changes.advance()?;
                    // Unread blocks are taken to be in order with their neighbours, which only sorted changes ensure.
                    let taken = block.leaves().next_back();
                    if taken
                        .zip(self.changes.leaf())
                        .is_some_and(|(taken, next)| name_order(taken.name, next.name).is_ge())
                    {
                        return Err(malformed("the delta's leaves are not in tree order").into());
                    }
                }
            }
        }
        Ok((!block.is_empty()).then_some(Input::Leaves(block)))
    }
}

impl<C, L> Iterator for Delta<'_, C, L>
where
    C: Iterator<Item = Result<Block, Fault>>,
    L: FnMut(usize) -> anyhow::Result<Block>,
{
    type Item = Result<Input, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.next_block_is_untouched() {
            self.next_block += 1;
            return Some(Ok(Input::Unchanged(self.next_block - 1)));
        }
        self.fill_block().transpose()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::merkle::OwnedLeaf;

    fn blocks(versions: &BTreeMap<u32, u64>) -> Vec<Block> {
        let leaves = versions
            .iter()
            .map(|(number, version)| Ok::<_, ()>(OwnedLeaf::new(&format!("{number:05}"), *version)));
        Block::gather(leaves).map(Result::unwrap).collect()
    }

    /// The new blocks, and how many of them were not read.
    fn apply(old: &[Block], changes: &BTreeMap<u32, u64>) -> (Vec<Block>, usize) {
        let first_names = old.iter().map(|block| block.get(0).unwrap().name).collect();
        let delta =
            Delta::new(blocks(changes).into_iter().map(Ok), first_names, |index| Ok(old[index].clone()));
        let mut unchanged = 0;
        let new = delta.unwrap().map(|input| match input.unwrap() {
            Input::Leaves(block) => block,
            Input::Unchanged(index) => {
                unchanged += 1;
                old[index].clone()
            }
            Input::Lines(_) => unreachable!(),
        });
        (new.collect(), unchanged)
    }

    fn even_numbers(count: u32) -> BTreeMap<u32, u64> {
        (1..=count).map(|number| (2 * number, 1)).collect()
    }

    #[test]
    fn a_raised_version_touches_one_block() {
        assert_eq!(apply(&blocks(&even_numbers(5000)), &[(3000, 2)].into()).1, 4);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn a_delta_gives_the_blocks_of_the_full_listing(
            count in prop_oneof![Just(1024u32), Just(2048), 1..3000u32],
            changes in prop::collection::btree_map(prop_oneof![0..7000u32, 2046..2052u32], 2..9u64, 0..4),
        ) {
            let mut versions = even_numbers(count);
            let (new, _) = apply(&blocks(&versions), &changes);
            versions.extend(changes);
            prop_assert_eq!(new, blocks(&versions));
        }
    }
}
