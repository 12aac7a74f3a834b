//! Applies a delta to a tree, reading only the pages that it changes.

use super::{BLOCK_LEAVES, Block, Leaf, merge::LeafCursor, name_order};
use crate::fault::{Fault, malformed};

/// Leaves in strict order, cut into at least one page.
pub trait Paged {
    fn page_count(&self) -> usize;

    fn first_name(&self, page: usize) -> anyhow::Result<String>;

    /// The last page whose first name is not after this one, or else the first page.
    fn page_for(&self, name: &str) -> anyhow::Result<usize>;

    fn leaves(&self, page: usize) -> anyhow::Result<Block>;
}

pub enum Piece {
    /// A page of the old tree.
    Unchanged(usize),
    Leaves(Block),
}

/// An iterator over the pieces of the new tree. The caller must trust none of them until it has checked that together
/// they give the signed root.
pub struct Delta<'a, C, P> {
    changes: LeafCursor<C>,
    old: &'a P,
    /// The first page that is neither yielded nor open.
    next_page: usize,
    /// The page into which the next change falls. The pages from `next_page` up to this one are unchanged.
    next_changed_page: usize,
    open: Option<OpenPage>,
}

/// The old page that changes are being merged into.
struct OpenPage {
    leaves: Block,
    copied: usize,
    /// The first name of the next page.
    border: Option<String>,
}

impl OpenPage {
    fn covers(&self, change: &Leaf) -> bool {
        self.border.as_ref().is_none_or(|border| name_order(change.name, border).is_lt())
    }
}

impl<'a, C: Iterator<Item = Result<Block, Fault>>, P: Paged> Delta<'a, C, P> {
    pub fn new(changes: C, old: &'a P) -> Result<Self, Fault> {
        let mut delta =
            Self { changes: LeafCursor::new(changes)?, old, next_page: 0, next_changed_page: 0, open: None };
        delta.find_the_next_change()?;
        Ok(delta)
    }

    fn find_the_next_change(&mut self) -> Result<(), Fault> {
        self.next_changed_page = match self.changes.leaf() {
            Some(change) => self.old.page_for(change.name)?,
            None => self.old.page_count(),
        };
        Ok(())
    }

    fn next_piece(&mut self) -> Result<Option<Piece>, Fault> {
        loop {
            if let Some(mut page) = self.open.take() {
                let block = self.merge_into(&mut page)?;
                if !block.is_empty() {
                    self.open = Some(page);
                    return Ok(Some(Piece::Leaves(block)));
                }
                self.find_the_next_change()?;
            }
            let page = self.next_page;
            if page == self.old.page_count() {
                return Ok(None);
            }
            self.next_page += 1;
            if page < self.next_changed_page {
                return Ok(Some(Piece::Unchanged(page)));
            }
            let is_the_last = self.next_page == self.old.page_count();
            let border = if is_the_last { None } else { Some(self.old.first_name(self.next_page)?) };
            self.open = Some(OpenPage { leaves: self.old.leaves(page)?, copied: 0, border });
        }
    }

    /// The next block of what this page becomes. Empty when there is no more.
    fn merge_into(&mut self, page: &mut OpenPage) -> Result<Block, Fault> {
        let mut block = Block::default();
        while block.len() < BLOCK_LEAVES {
            let old = page.leaves.get(page.copied);
            let is_due = |change: &Leaf| match old {
                Some(old) => name_order(change.name, old.name).is_le(),
                None => page.covers(change),
            };
            if let Some(change) = self.changes.leaf().filter(is_due) {
                page.copied += usize::from(old.is_some_and(|old| old.name == change.name));
                block.push(change);
                self.changes.advance()?;
                // Pages that are not read are assumed to stay in order with their neighbours. That holds only if the
                // changes are sorted, so their order is checked here.
                if let (Some(taken), Some(next)) = (block.leaves().next_back(), self.changes.leaf())
                    && name_order(taken.name, next.name).is_ge()
                {
                    return Err(malformed("the delta's leaves are not in tree order").into());
                }
            } else if let Some(old) = old {
                block.push(old);
                page.copied += 1;
            } else {
                break;
            }
        }
        Ok(block)
    }
}

impl<C: Iterator<Item = Result<Block, Fault>>, P: Paged> Iterator for Delta<'_, C, P> {
    type Item = Result<Piece, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_piece().transpose()
    }
}

impl Paged for Vec<Block> {
    fn page_count(&self) -> usize {
        self.len()
    }

    fn first_name(&self, page: usize) -> anyhow::Result<String> {
        Ok(self[page].leaves().take(1).map(|leaf| leaf.name).collect())
    }

    fn page_for(&self, name: &str) -> anyhow::Result<usize> {
        Ok(self.iter().rposition(|page| page.search(name) != Err(0)).unwrap_or(0))
    }

    fn leaves(&self, page: usize) -> anyhow::Result<Block> {
        Ok(self[page].clone())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::merkle::OwnedLeaf;

    fn leaves<'a>(versions: impl IntoIterator<Item = (&'a u32, &'a u64)>) -> Vec<OwnedLeaf> {
        versions
            .into_iter()
            .map(|(number, version)| OwnedLeaf::new(&format!("{number:05}"), *version))
            .collect()
    }

    fn blocks(leaves: Vec<OwnedLeaf>) -> Vec<Block> {
        Block::gather(leaves.into_iter().map(Ok::<_, ()>)).map(Result::unwrap).collect()
    }

    /// The new leaves, and how many pages were not read.
    fn apply(old: &BTreeMap<u32, u64>, changes: Vec<OwnedLeaf>) -> Result<(Vec<OwnedLeaf>, usize), Fault> {
        let old = blocks(leaves(old));
        let mut new = Vec::new();
        let mut unchanged = 0;
        for piece in Delta::new(blocks(changes).into_iter().map(Ok), &old)? {
            let block = match piece? {
                Piece::Leaves(block) => block,
                Piece::Unchanged(page) => {
                    unchanged += 1;
                    old[page].clone()
                }
            };
            new.extend(block.leaves().map(Leaf::to_owned));
        }
        Ok((new, unchanged))
    }

    fn even_numbers(count: u32) -> BTreeMap<u32, u64> {
        (1..=count).map(|number| (2 * number, 1)).collect()
    }

    #[test]
    fn a_raised_version_or_a_new_name_touches_one_page() {
        for number in [0, 3000, 3001, 99_999] {
            assert_eq!(apply(&even_numbers(5000), leaves([(&number, &2)])).unwrap().1, 4);
        }
    }

    #[test]
    fn changes_must_be_in_strict_order() {
        for [first, second] in [[3001, 3001], [3001, 2999], [9000, 3]] {
            assert!(apply(&even_numbers(5000), leaves([(&first, &2), (&second, &2)])).is_err());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn a_delta_gives_the_leaves_of_the_full_listing(
            count in prop_oneof![Just(1024u32), Just(2048), 1..3000u32],
            changes in prop::collection::btree_map(prop_oneof![0..7000u32, 2046..2052u32], 2..9u64, 0..4),
        ) {
            let mut versions = even_numbers(count);
            let (new, _) = apply(&versions, leaves(&changes)).unwrap();
            versions.extend(changes);
            prop_assert_eq!(new, leaves(&versions));
        }
    }
}
