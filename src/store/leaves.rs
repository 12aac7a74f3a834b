//! The leaves of a release, in either kind of tree.

use std::sync::Arc;

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    merkle::{Block, Leaf},
    prefix::{self, Link, Place, Sorter, Spill},
    serving::PageRef,
};

use super::{Draft, Index, SortedTree, Store, StoredTiles, pages::StoredPage};

#[derive(Clone)]
pub enum Tree {
    Sorted(Arc<SortedTree>),
    /// The link to the top tile of a prefix tree that has all its tiles and the right shape.
    Prefix(Link),
}

impl Store {
    /// The last passed tree.
    pub fn tree(&self) -> Result<Option<Tree>> {
        Ok(match self.head().leaves.as_ref().map(|leaves| (leaves.format, &leaves.index)) {
            None => None,
            Some((format, Index::Sorted(index))) => Some(Tree::Sorted(self.sorted_tree(index, format)?)),
            Some((_, Index::Prefix(top))) => Some(Tree::Prefix(top.clone())),
        })
    }

    /// The role's Merkle file as JSON. None unless the last passed tree is the sorted one with this root, and has the
    /// role. Any client can ask for this, so it does not keep the tree's pages from being freed, and a commit during
    /// the read can make it fail.
    pub fn merkle_file_of(&self, role: &str, root: Digest) -> Result<Option<String>> {
        let Some(Tree::Sorted(tree)) = self.tree()?.filter(|tree| tree.root() == Some(root)) else {
            return Ok(None);
        };
        let Ok(position) = tree.search(self, role)? else { return Ok(None) };
        Ok(Some(tree.merkle_file(self, position)?.to_json()))
    }
}

impl Tree {
    /// None for a snapshot without entries.
    pub fn root(&self) -> Option<Digest> {
        match self {
            Self::Sorted(tree) => tree.root,
            Self::Prefix(top) => Some(top.hash),
        }
    }

    pub fn leaves(&self) -> usize {
        match self {
            Self::Sorted(tree) => tree.leaves,
            Self::Prefix(top) => top.leaves() as usize,
        }
    }

    pub fn sorted(&self) -> Option<&SortedTree> {
        match self {
            Self::Sorted(tree) => Some(tree),
            Self::Prefix(_) => None,
        }
    }

    pub fn tiles(&self) -> Option<&Link> {
        match self {
            Self::Sorted(_) => None,
            Self::Prefix(top) => Some(top),
        }
    }

    /// All leaves, in the tree's own order.
    pub fn blocks<'a>(&'a self, store: &'a Store) -> Box<dyn Iterator<Item = Result<Block>> + 'a> {
        match self {
            Self::Sorted(tree) => Box::new(tree.pages_from(store, 0)),
            Self::Prefix(top) => Box::new(Place::top(top.clone()).blocks(store.tiles())),
        }
    }

    /// Visits every name whose leaf may differ. Between a sorted tree and a prefix tree that is every name, and the
    /// sorted tree's leaves are put in key order in scratch pages of the draft.
    pub fn compare(
        &self,
        new: &Self,
        draft: &mut Draft,
        tiles: &StoredTiles,
        visit: impl FnMut(Option<Leaf>, Option<Leaf>),
    ) -> Result<()> {
        let store = draft.store;
        let place = |top: &Link| Place::top(top.clone());
        match (self, new) {
            (Self::Sorted(old), Self::Sorted(new)) => old.compare(store, new, visit),
            (Self::Prefix(old), Self::Prefix(new)) => prefix::compare(&place(old), &place(new), tiles, visit),
            (Self::Sorted(_), Self::Prefix(_)) => draft.with_scratch_pages(|draft| {
                prefix::compare_in_key_order(self.by_key(draft)?, new.blocks(store), visit)
            }),
            (Self::Prefix(_), Self::Sorted(_)) => draft.with_scratch_pages(|draft| {
                prefix::compare_in_key_order(self.blocks(store), new.by_key(draft)?, visit)
            }),
        }
    }

    fn by_key(&self, draft: &mut Draft) -> Result<impl Iterator<Item = Result<Block>>> {
        let store = draft.store;
        let mut sorter = Sorter::new(draft);
        self.blocks(store).try_for_each(|block| sorter.push(block?))?;
        Ok(sorter.finish()?.map(|batch| Ok(batch?.leaves)))
    }
}

/// The sorter sets its chunks aside as pages of the draft, since a node may have no other place to write.
impl Spill for &mut Draft<'_> {
    type Place = PageRef;

    fn put(&mut self, chunk: Vec<u8>) -> Result<PageRef> {
        self.put_page(&StoredPage::new(chunk))
    }

    fn get(&self, page: &PageRef) -> Result<Vec<u8>> {
        self.store.stored_page(*page)
    }
}
