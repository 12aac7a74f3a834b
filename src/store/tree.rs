//! A Merkle tree as pages: one per block, found through an index that fits in memory.

use std::{
    collections::HashSet,
    sync::{Arc, PoisonError},
};

use anyhow::Result;
use rayon::prelude::*;

use super::{
    Blob, Draft, Store,
    pages::{PageRef, compress},
};
use crate::{
    digest::Digest,
    fault::Fault,
    limits::Limits,
    merkle::{
        BLOCK_LEAVES, Block, Hashed, Input, Leaf, Levels, MerkleFile, Outline, hash_blocks, merge,
        name_order, root_of,
    },
};

const BLOCKS_PER_READ: usize = 16;

#[derive(Clone, Debug)]
struct Entry {
    page: PageRef,
    root: Digest,
    first_name: String,
}

#[derive(Clone, Debug)]
pub struct Tree {
    entries: Vec<Entry>,
    pub leaves: usize,
    /// None for a snapshot without entries.
    pub root: Option<Digest>,
    /// Only a draft can have one: the position of the first leaf that is out of order.
    pub disorder: Option<usize>,
}

impl Draft<'_> {
    /// Hashes the blocks and writes those that `old` does not already have in the same place.
    pub fn build(
        &mut self,
        inputs: impl Iterator<Item = Result<Input, Fault>>,
        old: Option<&Tree>,
        limits: &Limits,
    ) -> Result<Tree, Fault> {
        self.clear()?;
        let (mut outline, mut entries) = (Outline::default(), Vec::new());
        let old_entry = |index: usize| old.and_then(|old| old.entries.get(index));
        for hashed in hash_blocks(inputs, |block| compress(&block.to_page())) {
            let entry = match hashed? {
                Hashed::Unchanged(index) => {
                    let (old, entry) = old
                        .zip(old_entry(index))
                        .ok_or_else(|| anyhow::anyhow!("no block {index} to keep"))?;
                    outline.add_unchanged(entry.root, BLOCK_LEAVES.min(old.leaves - index * BLOCK_LEAVES));
                    entry.clone()
                }
                Hashed::Fresh { root, block, extra: page } => {
                    outline.add(root, &block);
                    match old_entry(entries.len()).filter(|entry| entry.root == root) {
                        Some(same) => same.clone(),
                        None => {
                            let first_name = block.get(0).map_or("", |leaf| leaf.name).to_owned();
                            Entry {
                                page: self.put_page(page.map_err(anyhow::Error::from)?)?,
                                root,
                                first_name,
                            }
                        }
                    }
                }
            };
            limits.leaves.check(outline.leaves as u64, "leaves")?;
            entries.push(entry);
        }
        Ok(Tree { entries, leaves: outline.leaves, root: outline.root(), disorder: outline.disorder })
    }

    /// The leaf count, then per block: page id, checksum, root, length of the first name, first name.
    pub fn put_index(&mut self, tree: &Tree) -> Result<Blob> {
        let mut index = (tree.leaves as u64).to_be_bytes().to_vec();
        for Entry { page, root, first_name } in &tree.entries {
            index.extend([page.id, page.checksum].into_iter().flat_map(u64::to_be_bytes));
            index.extend(root.0);
            index.extend((first_name.len() as u64).to_be_bytes());
            index.extend(first_name.as_bytes());
        }
        self.put_blob(&index)
    }
}

impl Store {
    /// The last passed tree.
    pub fn tree(&self) -> Result<Option<Arc<Tree>>> {
        let head = self.head();
        let Some(leaves) = &head.leaves else { return Ok(None) };
        if let Some((index, tree)) = &*self.tree.lock().unwrap_or_else(PoisonError::into_inner)
            && *index == leaves.index
        {
            return Ok(Some(tree.clone()));
        }
        let tree = Tree::from_index(&self.blob(&leaves.index)?);
        let tree = Arc::new(tree.ok_or_else(|| self.damage("its index is unreadable"))?);
        self.keep_in_memory(&leaves.index, &tree);
        Ok(Some(tree))
    }

    pub(super) fn keep_in_memory(&self, index: &Blob, tree: &Arc<Tree>) {
        *self.tree.lock().unwrap_or_else(PoisonError::into_inner) = Some((index.clone(), tree.clone()));
    }
}

impl Tree {
    pub(crate) fn from_index(mut index: &[u8]) -> Option<Self> {
        fn number(input: &mut &[u8]) -> Option<u64> {
            input.split_off(..8)?.try_into().ok().map(u64::from_be_bytes)
        }
        let (leaves, mut entries) = (usize::try_from(number(&mut index)?).ok()?, Vec::new());
        while !index.is_empty() {
            let page = PageRef { id: number(&mut index)?, checksum: number(&mut index)? };
            let root = Digest(index.split_off(..32)?.try_into().ok()?);
            let length = usize::try_from(number(&mut index)?).ok()?;
            entries.push(Entry {
                page,
                root,
                first_name: str::from_utf8(index.split_off(..length)?).ok()?.to_owned(),
            });
        }
        let root = root_of(&entries.iter().map(|entry| entry.root).collect::<Vec<_>>());
        (leaves.div_ceil(BLOCK_LEAVES) == entries.len()).then_some(Self {
            entries,
            leaves,
            root,
            disorder: None,
        })
    }

    pub fn first_names(&self) -> Vec<&str> {
        self.entries.iter().map(|entry| entry.first_name.as_str()).collect()
    }

    pub fn block(&self, store: &Store, index: usize) -> Result<Block> {
        let page = self.entries.get(index).map(|entry| store.page(entry.page)).transpose()?;
        page.and_then(|page| Block::from_page(&page))
            .ok_or_else(|| store.damage(format!("block {index} is unreadable")))
    }

    /// The blocks from the one that holds the leaf at `position`.
    pub fn blocks_from(&self, store: &Store, position: usize) -> impl Iterator<Item = Result<Block>> {
        (position / BLOCK_LEAVES..self.entries.len()).map(|index| self.block(store, index))
    }

    /// The blocks that `other` does not have in the same place, decoded a few at a time on all cores.
    fn blocks_not_in(&self, store: &Store, other: &Self) -> impl Iterator<Item = Result<Block>> {
        let differs = |&index: &usize| {
            other.entries.get(index).is_none_or(|entry| entry.page != self.entries[index].page)
        };
        let indexes: Vec<_> = (0..self.entries.len()).filter(differs).collect();
        let batches: Vec<_> = indexes.chunks(BLOCKS_PER_READ).map(<[_]>::to_vec).collect();
        batches
            .into_iter()
            .flat_map(|batch| batch.into_par_iter().map(|index| self.block(store, index)).collect::<Vec<_>>())
    }

    /// A delta can shift a page to another place, so this goes by id.
    pub(super) fn pages_not_in(&self, other: &Self) -> Vec<u64> {
        let kept: HashSet<_> = other.entries.iter().map(|entry| entry.page.id).collect();
        self.entries.iter().map(|entry| entry.page.id).filter(|id| !kept.contains(id)).collect()
    }

    /// Visits every name whose leaf may differ. Both trees are in strict order, so the names in a block
    /// that they share appear nowhere else.
    pub fn compare(
        &self,
        store: &Store,
        new: &Self,
        mut visit: impl FnMut(Option<Leaf>, Option<Leaf>),
    ) -> Result<()> {
        let (old_blocks, new_blocks) = (self.blocks_not_in(store, new), new.blocks_not_in(store, self));
        merge(old_blocks, new_blocks, |old, new| {
            visit(old, new);
            Ok(())
        })
    }

    /// The index of the block that has `name`, if any has.
    pub fn block_of(&self, name: &str) -> Option<usize> {
        self.entries.partition_point(|entry| name_order(&entry.first_name, name).is_le()).checked_sub(1)
    }

    /// Where `name` is, or where it would be.
    pub fn search(&self, store: &Store, name: &str) -> Result<Result<usize, usize>> {
        let Some(index) = self.block_of(name) else { return Ok(Err(0)) };
        let position = |offset| index * BLOCK_LEAVES + offset;
        Ok(self.block(store, index)?.search(name).map(position).map_err(position))
    }

    /// Every leaf with its path, a block at a time.
    pub fn merkle_files(&self, store: &Store) -> impl Iterator<Item = Result<Vec<MerkleFile>>> {
        let above_blocks = self.above_blocks();
        let blocks = self.blocks_from(store, 0).enumerate();
        blocks.map(move |(index, block)| Ok(MerkleFile::all_in(&block?, &above_blocks.path(index))))
    }

    fn above_blocks(&self) -> Levels {
        Levels::new(&self.entries.iter().map(|entry| entry.root).collect::<Vec<_>>())
    }

    pub fn merkle_file(&self, store: &Store, position: usize) -> Result<MerkleFile> {
        let (index, offset) = (position / BLOCK_LEAVES, position % BLOCK_LEAVES);
        let block = self.block(store, index)?;
        let leaf = block.get(offset).ok_or_else(|| store.damage(format!("leaf {position} is gone")))?;
        let path = [Levels::new(&block.hashes()).path(offset), self.above_blocks().path(index)].concat();
        Ok(MerkleFile { leaf: leaf.to_owned(), path })
    }
}
