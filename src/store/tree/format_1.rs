//! Rewrites a tree of store format 1, which had a page per block and no hashes of leaves.

use std::sync::Arc;

use anyhow::{Result, ensure};
use tuf_auditor_core::{
    digest::Digest,
    fault::separate,
    limits::{Limit, Limits},
    merkle::{BLOCK_LEAVES, Input},
};

use super::{index::Reader, page::decode};
use crate::store::{Draft, FORMAT, Index, Leaves, OLDEST_FORMAT, PageRef, Transaction, Tree, Writer};

/// The same tree in new pages. Until it is committed, the old ones are the history.
pub struct Converted<'a> {
    draft: Draft<'a>,
    pub tree: Tree,
    leaves: Leaves,
    old_pages: Vec<PageRef>,
}

/// The number of leaves, then per block: its page, its root and its first name.
fn read_index(index: &[u8]) -> Option<(usize, Vec<PageRef>, Vec<Digest>)> {
    let mut reader = Reader(index);
    let leaves = usize::try_from(reader.number()?).ok()?;
    let mut pages = Vec::new();
    let mut roots = Vec::new();
    while !reader.0.is_empty() {
        pages.push(reader.reference()?);
        roots.push(reader.digest()?);
        reader.text()?;
    }
    Some((leaves, pages, roots))
}

impl Writer<'_> {
    /// None if there is nothing to convert. `progress` is told how many leaves are read, and of how many.
    pub fn convert_the_leaves(
        &self,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Option<Converted<'_>>> {
        let store = self.store();
        let head = store.head();
        let Some(old @ Leaves { format: OLDEST_FORMAT, index: Index::Sorted(index), .. }) = &head.leaves
        else {
            return Ok(None);
        };
        let (count, old_pages, roots) =
            read_index(&store.blob(index)?).ok_or_else(|| store.damage("its index is unreadable"))?;
        let blocks = old_pages.iter().enumerate().map(|(index, &page)| {
            progress(index * BLOCK_LEAVES, count);
            let block = decode(&store.stored_page(page)?);
            Ok(Input::Leaves(block.ok_or_else(|| store.damage(format!("block {index} is unreadable")))?))
        });
        // They have passed, whatever the limit is now.
        let limits = Limits { leaves: Limit::signed_length(u64::MAX), ..Limits::DEFAULT };
        let mut draft = self.draft();
        let tree = separate(draft.build(blocks, None, &limits))?.map_err(|problem| store.damage(problem))?;
        let is_the_same = (tree.leaves, &tree.block_roots, tree.disorder) == (count, &roots, None);
        ensure!(is_the_same, store.damage("its leaves do not give its root"));
        let tree = Tree::Sorted(Arc::new(tree));
        let leaves = Leaves { format: FORMAT, index: draft.put_index(&tree)?, ..old.clone() };
        Ok(Some(Converted { draft, tree, leaves, old_pages }))
    }
}

impl Converted<'_> {
    pub fn install(self, transaction: &mut Transaction) {
        transaction.keep(self.draft);
        transaction.switch_leaves(&self.tree, self.leaves, self.old_pages.iter().map(|page| page.id));
    }
}
