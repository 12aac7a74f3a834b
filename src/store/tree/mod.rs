//! A sorted Merkle tree as pages of leaves, found through an index that fits in memory.
//!
//! Pages are cut as in a B-tree, so a release replaces only those that it touches. *Blocks* are the aligned runs of
//! leaves that the hash tree is made of. Only their roots are kept, and an insertion changes all later ones.

mod build;
mod format_1;
mod index;
mod page;
mod pager;
mod rehash;
#[cfg(test)]
mod tests;

use std::{collections::HashSet, ops::Range, sync::Arc};

use anyhow::{Result, ensure};
use page::Page;
use rayon::prelude::*;
use tuf_auditor_core::{
    digest::Digest,
    merkle::{BLOCK_LEAVES, Block, Leaf, Levels, MerkleFile, Paged, merge, root_of},
};

use super::{Blob, OLDEST_FORMAT, Store};

const PAGES_PER_READ: usize = 16;

#[derive(Debug)]
pub struct SortedTree {
    pages: Vec<Page>,
    /// The position of each page's first leaf.
    starts: Vec<usize>,
    block_roots: Vec<Digest>,
    pub leaves: usize,
    /// None for a snapshot without entries.
    pub root: Option<Digest>,
    /// The position of the first leaf that is out of order. Only a tree in a draft can have such a leaf.
    pub disorder: Option<usize>,
}

impl Store {
    pub(super) fn sorted_tree(&self, index: &Blob, format: u32) -> Result<Arc<SortedTree>> {
        ensure!(format > OLDEST_FORMAT, "the leaves of {} are not upgraded yet", self.name);
        if let Some((kept, tree)) = &*self.tree.lock()
            && kept == index
        {
            return Ok(tree.clone());
        }
        let tree = SortedTree::from_index(&self.blob(index)?);
        let tree = Arc::new(tree.ok_or_else(|| self.damage("its index is unreadable"))?);
        self.keep_in_memory(Some((index.clone(), tree.clone())));
        Ok(tree)
    }

    pub(super) fn keep_in_memory(&self, tree: Option<(Blob, Arc<SortedTree>)>) {
        *self.tree.lock() = tree;
    }
}

impl SortedTree {
    /// A tree of these pages that has no hashes yet. `with_roots` adds them.
    fn of_pages(pages: Vec<Page>) -> Self {
        let mut starts = Vec::with_capacity(pages.len());
        let mut leaves = 0;
        for page in &pages {
            starts.push(leaves);
            leaves += page.count;
        }
        Self { pages, starts, block_roots: Vec::new(), leaves, root: None, disorder: None }
    }

    fn with_roots(self, block_roots: Vec<Digest>) -> Self {
        Self { root: root_of(&block_roots), block_roots, ..self }
    }

    pub fn paged<'a>(&'a self, store: &'a Store) -> impl Paged {
        InStore { tree: self, store }
    }

    fn page_at(&self, position: usize) -> usize {
        self.starts.partition_point(|&start| start <= position).saturating_sub(1)
    }

    /// Reads the leaves a page at a time, starting with the page that holds the leaf at `position`.
    pub fn pages_from(&self, store: &Store, position: usize) -> impl Iterator<Item = Result<Block>> {
        self.pages[self.page_at(position)..].iter().map(|page| page.read_leaves(store))
    }

    /// The index of each page that holds some of the leaves at these positions, with their offsets within that page.
    fn pages_over(&self, positions: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let pages = self.page_at(positions.start)..self.page_at(positions.end.saturating_sub(1)) + 1;
        pages.map(move |page| {
            let start = self.starts[page];
            let count = self.pages[page].count;
            (page, positions.start.saturating_sub(start)..count.min(positions.end - start))
        })
    }

    fn pages_not_in<'a>(&'a self, other: &Self) -> Vec<&'a Page> {
        let shared: HashSet<_> = other.pages.iter().map(|page| page.leaves.id).collect();
        self.pages.iter().filter(|page| !shared.contains(&page.leaves.id)).collect()
    }

    pub(super) fn page_ids(&self) -> impl Iterator<Item = u64> {
        self.pages.iter().flat_map(Page::ids)
    }

    pub(super) fn page_ids_not_in(&self, other: &Self) -> Vec<u64> {
        self.pages_not_in(other).into_iter().flat_map(Page::ids).collect()
    }

    /// Visits every name whose leaf may differ. Both trees are in strict order, so the names in a page
    /// that they share appear nowhere else.
    pub fn compare(
        &self,
        store: &Store,
        new: &Self,
        mut visit: impl FnMut(Option<Leaf>, Option<Leaf>),
    ) -> Result<()> {
        let old_pages = self.pages_not_in(new);
        let new_pages = new.pages_not_in(self);
        merge(read_on_all_cores(store, &old_pages), read_on_all_cores(store, &new_pages), |old, new| {
            visit(old, new);
            Ok(())
        })
    }

    /// The position of the leaf `name` as `Ok`, or the position where it would be inserted as `Err`.
    pub fn search(&self, store: &Store, name: &str) -> Result<Result<usize, usize>> {
        if self.pages.is_empty() {
            return Ok(Err(0));
        }
        let page = self.paged(store).page_for(name)?;
        let position = |offset| self.starts[page] + offset;
        Ok(self.pages[page].read_leaves(store)?.search(name).map(position).map_err(position))
    }

    fn positions_of_block(&self, block: usize) -> Range<usize> {
        block * BLOCK_LEAVES..self.leaves.min((block + 1) * BLOCK_LEAVES)
    }

    fn block(&self, store: &Store, index: usize) -> Result<Block> {
        let mut block = Block::roomy();
        for (page, offsets) in self.pages_over(self.positions_of_block(index)) {
            self.pages[page].read_leaves(store)?.leaves_in(offsets).for_each(|leaf| block.push(leaf));
        }
        Ok(block)
    }

    /// Every leaf with its path, a block at a time.
    pub fn merkle_files(&self, store: &Store) -> impl Iterator<Item = Result<Vec<MerkleFile>>> {
        let above_blocks = Levels::new(&self.block_roots);
        (0..self.block_roots.len())
            .map(move |index| Ok(MerkleFile::all_in(&self.block(store, index)?, &above_blocks.path(index))))
    }

    pub fn merkle_file(&self, store: &Store, position: usize) -> Result<MerkleFile> {
        let gone = || store.damage(format!("leaf {position} is gone"));
        ensure!(position < self.leaves, gone());
        let index = position / BLOCK_LEAVES;
        let offset = position % BLOCK_LEAVES;
        let block = self.block(store, index)?;
        let path = [Levels::new(&block.hashes()).path(offset), Levels::new(&self.block_roots).path(index)];
        Ok(MerkleFile { leaf: block.get(offset).ok_or_else(gone)?.to_owned(), path: path.concat() })
    }
}

fn read_on_all_cores(store: &Store, pages: &[&Page]) -> impl Iterator<Item = Result<Block>> {
    let read = |batch: &[&Page]| batch.par_iter().map(|page| page.read_leaves(store)).collect::<Vec<_>>();
    pages.chunks(PAGES_PER_READ).flat_map(read)
}

struct InStore<'a> {
    tree: &'a SortedTree,
    store: &'a Store,
}

impl Paged for InStore<'_> {
    fn page_count(&self) -> usize {
        self.tree.pages.len()
    }

    fn first_name(&self, page: usize) -> Result<String> {
        self.tree.pages[page].first_name(self.store)
    }

    fn page_for(&self, name: &str) -> Result<usize> {
        let mut low = 0;
        let mut high = self.page_count();
        while high - low > 1 {
            let middle = low.midpoint(high);
            if self.tree.pages[middle].begins_after(self.store, name)? {
                high = middle;
            } else {
                low = middle;
            }
        }
        Ok(low)
    }

    fn leaves(&self, page: usize) -> Result<Block> {
        self.tree.pages[page].read_leaves(self.store)
    }
}
