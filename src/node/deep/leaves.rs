//! The leaves that the deep audit asks for, in either kind of tree.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

use crate::{
    merkle::{Block, OwnedLeaf, Paged},
    prefix::{Found, Place},
    store::{Store, StoredTiles, Tree},
    tuf::Bins,
};

pub(super) struct Leaves<'a> {
    store: &'a Store,
    tree: &'a Tree,
    /// Of a sorted tree: the page that the last leaf came from.
    last_page: Block,
    tiles: StoredTiles<'a>,
    /// Of a prefix tree, in which a delegation's bins are scattered.
    names: Option<BTreeSet<String>>,
}

impl<'a> Leaves<'a> {
    pub fn of(store: &'a Store, tree: &'a Tree) -> Self {
        Self { store, tree, last_page: Block::default(), tiles: store.tiles(), names: None }
    }

    pub fn get(&mut self, role: &str) -> Result<Option<OwnedLeaf>> {
        let tree = match self.tree {
            Tree::Sorted(tree) => tree,
            Tree::Prefix(top) => match Place::top(top.clone()).look_up(role, &self.tiles)? {
                Found::Leaf(leaf) => return Ok(Some(leaf)),
                Found::Absent => return Ok(None),
                Found::Unknown => bail!("a tree that has passed lacks a tile"),
            },
        };
        let (pages, page) = (tree.paged(self.store), &mut self.last_page);
        let is_elsewhere = page.search(role).is_err_and(|gap| gap == 0 || gap == page.len());
        if is_elsewhere && pages.page_count() > 0 {
            *page = pages.leaves(pages.page_for(role)?)?;
        }
        Ok(page.search(role).ok().and_then(|offset| page.get(offset)).map(|leaf| leaf.to_owned()))
    }

    /// Goes by the leaves that exist, since there can be 2^32 bins.
    pub fn present_bins(&mut self, bins: &Bins) -> Result<BTreeSet<u64>> {
        let (first, last) = (bins.name(0), bins.name(bins.count() - 1));
        let Tree::Sorted(tree) = self.tree else {
            return Ok(self.names()?.range(first..=last).filter_map(|name| bins.number(name)).collect());
        };
        let start = tree.search(self.store, &first)?.unwrap_or_else(|gap| gap);
        let mut present = BTreeSet::new();
        for block in tree.pages_from(self.store, start) {
            let block = block?;
            present.extend(block.leaves().filter_map(|leaf| bins.number(leaf.name)));
            if block.search(&last) != Err(block.len()) {
                break;
            }
        }
        Ok(present)
    }

    fn names(&mut self) -> Result<&BTreeSet<String>> {
        let mut names = Vec::new();
        if self.names.is_none() {
            for block in self.tree.blocks(self.store) {
                names.extend(block?.leaves().map(|leaf| leaf.name.to_owned()));
            }
        }
        Ok(self.names.get_or_insert_with(|| names.into_iter().collect()))
    }
}
