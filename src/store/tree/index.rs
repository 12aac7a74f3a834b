//! A tree's index as bytes.
//!
//! An index holds the number of pages, then an entry for each page, then the root of each block. An entry holds the
//! page's flags, its number of leaves, the id and checksum of its leaves, those of its hashes if they are stored, and
//! then the length and the bytes of the start of its first name. Numbers have 8 big-endian bytes.

use anyhow::Result;
use tuf_auditor_core::{digest::Digest, merkle::BLOCK_LEAVES};

use super::{Page, SortedTree, page::FirstName};
use crate::store::{Blob, Draft, Index, PageRef, Tree};

const HAS_HASHES: u64 = 1;
const HAS_ITS_WHOLE_NAME: u64 = 2;

impl Draft<'_> {
    pub fn put_index(&mut self, tree: &Tree) -> Result<Index> {
        match tree {
            Tree::Sorted(tree) => self.put_sorted_index(tree).map(Index::Sorted),
            Tree::Prefix(top) => Ok(Index::Prefix(top.clone())),
        }
    }

    pub(super) fn put_sorted_index(&mut self, tree: &SortedTree) -> Result<Blob> {
        let mut index = (tree.pages.len() as u64).to_be_bytes().to_vec();
        for Page { leaves, hashes, count, first_name } in &tree.pages {
            let flags =
                hashes.map_or(0, |_| HAS_HASHES) | if first_name.is_whole { HAS_ITS_WHOLE_NAME } else { 0 };
            let references = [leaves].into_iter().chain(hashes).flat_map(|page| [page.id, page.checksum]);
            let numbers =
                [flags, *count as u64].into_iter().chain(references).chain([first_name.start.len() as u64]);
            numbers.for_each(|number| index.extend_from_slice(&number.to_be_bytes()));
            index.extend_from_slice(first_name.start.as_bytes());
        }
        tree.block_roots.iter().for_each(|root| index.extend_from_slice(&root.0));
        self.put_blob(&index)
    }
}

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn number(&mut self) -> Option<u64> {
        self.0.split_off(..8)?.try_into().ok().map(u64::from_be_bytes)
    }

    pub fn reference(&mut self) -> Option<PageRef> {
        Some(PageRef { id: self.number()?, checksum: self.number()? })
    }

    pub fn digest(&mut self) -> Option<Digest> {
        self.0.split_off(..32)?.try_into().ok().map(Digest)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let length = usize::try_from(self.number()?).ok()?;
        str::from_utf8(self.0.split_off(..length)?).ok()
    }

    fn page(&mut self) -> Option<Page> {
        let flags = self.number()?;
        let count = usize::from(u16::try_from(self.number()?).ok().filter(|&count| count > 0)?);
        let leaves = self.reference()?;
        let hashes = if flags & HAS_HASHES == 0 { None } else { Some(self.reference()?) };
        let first_name = FirstName { start: self.text()?.into(), is_whole: flags & HAS_ITS_WHOLE_NAME != 0 };
        Some(Page { leaves, hashes, count, first_name })
    }
}

impl SortedTree {
    pub(crate) fn from_index(index: &[u8]) -> Option<Self> {
        let mut reader = Reader(index);
        let tree = Self::of_pages((0..reader.number()?).map(|_| reader.page()).collect::<Option<_>>()?);
        let roots =
            (0..tree.leaves.div_ceil(BLOCK_LEAVES)).map(|_| reader.digest()).collect::<Option<_>>()?;
        reader.0.is_empty().then(|| tree.with_roots(roots))
    }
}
