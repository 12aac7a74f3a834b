//! Builds a new sorted tree, from all its leaves or from a delta. Both ways write only the pages that the old tree
//! lacks.

use tuf_auditor_core::{
    fault::Fault,
    limits::Limits,
    merkle::{Block, Delta, Hashed, Input, Piece, outline},
};

use super::{SortedTree, pager::Pager};
use crate::store::Draft;

impl Draft<'_> {
    /// Builds a tree from all of its leaves, which must come in aligned blocks.
    pub fn build(
        &mut self,
        inputs: impl Iterator<Item = Result<Input, Fault>>,
        old: Option<&SortedTree>,
        limits: &Limits,
    ) -> Result<SortedTree, Fault> {
        let mut pager = Pager::new(self, old)?;
        let outline =
            outline(inputs, limits, |Hashed { block, hashes, .. }| Ok(pager.push(block, Some(hashes))?))?;
        let (tree, _) = pager.finish()?;
        Ok(SortedTree { disorder: outline.disorder, ..tree.with_roots(outline.block_roots) })
    }

    /// Builds a tree from `old` and the leaves that are new or changed. `old` must not be empty.
    pub fn apply_delta(
        &mut self,
        changes: impl Iterator<Item = Result<Block, Fault>>,
        old: &SortedTree,
        limits: &Limits,
    ) -> Result<SortedTree, Fault> {
        let store = self.store;
        let mut leaves = 0;
        let mut pager = Pager::new(self, Some(old))?;
        for piece in Delta::new(changes, &old.paged(store))? {
            match piece? {
                Piece::Unchanged(page) => {
                    leaves += old.pages[page].count;
                    pager.keep(page)?;
                }
                Piece::Leaves(block) => {
                    leaves += block.len();
                    pager.push(block, None)?;
                }
            }
            limits.leaves.check(leaves as u64, "leaves")?;
        }
        let (tree, origins) = pager.finish()?;
        let block_roots = tree.rehash(store, old, &origins)?;
        Ok(tree.with_roots(block_roots))
    }
}
