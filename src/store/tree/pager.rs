//! Cuts a stream of leaves into pages.
//!
//! A page ends where one of the old tree ended. As in a B-tree, one that has grown too heavy is split, and one that
//! has become too light joins the next. So whatever names a publisher picks, every page but the last is within those
//! bounds, give or take a leaf.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    merkle::{BLOCK_LEAVES, Block, Leaf},
    workers::Workers,
};

use super::{
    Page, SortedTree,
    page::{FirstName, encode},
};
use crate::store::{Draft, pages::StoredPage};

/// A leaf weighs as many bytes as its text has, but at least this many. A usual page holds one block of such light
/// leaves, so a first tree's pages are exactly its blocks, unless its leaves are long.
const LIGHTEST_LEAF: usize = 256;
const USUAL_PAGE: usize = LIGHTEST_LEAF * BLOCK_LEAVES;
pub(super) const LIGHTEST_PAGE: usize = USUAL_PAGE / 2;
pub(super) const HEAVIEST_PAGE: usize = USUAL_PAGE * 2;

fn size(leaf: Leaf) -> usize {
    leaf.name.len() + leaf.detail.len()
}

pub(super) fn weight(leaf: Leaf) -> usize {
    size(leaf).max(LIGHTEST_LEAF)
}

/// Leaves, and their hashes if those are known already.
struct Batch {
    block: Block,
    hashes: Option<Vec<Digest>>,
}

struct Slice {
    batch: Arc<Batch>,
    range: Range<usize>,
}

impl Slice {
    fn leaves(&self) -> impl Iterator<Item = Leaf<'_>> {
        self.batch.block.leaves_in(self.range.clone())
    }
}

/// A page that is not written yet.
struct Encoded {
    leaves: StoredPage,
    hashes: Option<StoredPage>,
    count: usize,
    first_name: FirstName,
    /// The index of the old page that this one replaces. If their bytes are equal, the old page is kept instead.
    old_page: usize,
}

impl Encoded {
    fn of(slices: &[Slice], old_page: usize) -> std::io::Result<Self> {
        let leaves = || slices.iter().flat_map(Slice::leaves);
        let count = slices.iter().map(|slice| slice.range.len()).sum();
        let are_long = leaves().map(size).sum::<usize>() > count * size_of::<Digest>();
        Ok(Self {
            leaves: StoredPage::new(encode(leaves())?),
            hashes: are_long.then(|| StoredPage::new(hashes_of(slices, count))),
            count,
            first_name: FirstName::of(leaves().next().map_or("", |leaf| leaf.name)),
            old_page,
        })
    }
}

fn hashes_of(slices: &[Slice], count: usize) -> Vec<u8> {
    let mut hashes = Vec::with_capacity(count);
    for slice in slices {
        match &slice.batch.hashes {
            Some(known) => hashes.extend(known[slice.range.clone()].iter().map(|hash| hash.0)),
            None => hashes.extend(slice.leaves().map(|leaf| leaf.hash().0)),
        }
    }
    hashes.into_flattened()
}

/// What comes next in the new tree.
enum Queued {
    OldPage(usize),
    /// A page that a worker is encoding. Results come in order, so it is that of the oldest job.
    Job,
}

pub(super) struct Pager<'a, 'd> {
    draft: &'a mut Draft<'d>,
    old: &'a [Page],
    /// The index of the old page whose range of names the stream of leaves has reached.
    old_page: usize,
    /// The first name of the old page after `old_page`. It is read when it is first needed.
    border: Option<String>,
    /// The leaves of the next page so far.
    pending: VecDeque<Slice>,
    pending_weight: usize,
    queue: VecDeque<Queued>,
    workers: Workers<std::io::Result<Encoded>>,
    pages: Vec<Page>,
    origins: Vec<Option<usize>>,
}

impl<'a, 'd> Pager<'a, 'd> {
    pub fn new(draft: &'a mut Draft<'d>, old: Option<&'a SortedTree>) -> Result<Self> {
        Ok(Self {
            draft,
            old: old.map_or(&[], |old| &old.pages),
            old_page: 0,
            border: None,
            pending: VecDeque::new(),
            pending_weight: 0,
            queue: VecDeque::new(),
            workers: Workers::default(),
            pages: Vec::new(),
            origins: Vec::new(),
        })
    }

    pub fn push(&mut self, block: Block, hashes: Option<Vec<Digest>>) -> Result<()> {
        let batch = Arc::new(Batch { block, hashes });
        let mut start = 0;
        while let Some(end) = self.border_in(&batch.block)? {
            // In a tree that is out of order, a later border can come earlier.
            let end = end.max(start);
            self.add(Slice { batch: batch.clone(), range: start..end })?;
            self.go_on_to(self.old_page + 1)?;
            start = end;
        }
        self.add(Slice { range: start..batch.block.len(), batch })
    }

    /// Continues the new tree with exactly the leaves of this old page. The page is shared, unless pending leaves that
    /// are too light for a page of their own must join it.
    pub fn keep(&mut self, old_page: usize) -> Result<()> {
        self.go_on_to(old_page)?;
        if !self.pending.is_empty() {
            return self.push(self.old[old_page].read_leaves(self.draft.store)?, None);
        }
        self.queue.push_back(Queued::OldPage(old_page));
        Ok(())
    }

    /// Gives the new tree, without its roots yet, and for each of its pages the index in the old tree if it is shared.
    pub fn finish(mut self) -> Result<(SortedTree, Vec<Option<usize>>)> {
        self.end_a_page(usize::MAX)?;
        while self.place_the_next_page()? {}
        Ok((SortedTree::of_pages(self.pages), self.origins))
    }

    /// Where the next old page begins, if that is in this block.
    fn border_in(&mut self, block: &Block) -> Result<Option<usize>> {
        let Some(next) = self.old.get(self.old_page + 1) else { return Ok(None) };
        let border = match &mut self.border {
            Some(border) => border,
            unknown => unknown.insert(next.first_name(self.draft.store)?),
        };
        let (Ok(place) | Err(place)) = block.search(border);
        Ok((place < block.len()).then_some(place))
    }

    fn go_on_to(&mut self, old_page: usize) -> Result<()> {
        if self.pending_weight >= LIGHTEST_PAGE {
            self.end_a_page(usize::MAX)?;
        }
        self.old_page = old_page;
        self.border = None;
        Ok(())
    }

    fn add(&mut self, slice: Slice) -> Result<()> {
        if !slice.range.is_empty() {
            self.pending_weight += slice.leaves().map(weight).sum::<usize>();
            self.pending.push_back(slice);
        }
        while self.pending_weight > HEAVIEST_PAGE {
            self.end_a_page(USUAL_PAGE)?;
        }
        Ok(())
    }

    /// Makes a page of the first pending leaves, until they weigh `wanted` or none is left, and has a worker encode it.
    fn end_a_page(&mut self, wanted: usize) -> Result<()> {
        let mut slices = Vec::new();
        let mut taken = 0;
        while taken < wanted
            && let Some(Slice { batch, range }) = self.pending.pop_front()
        {
            let mut end = range.start;
            for leaf in batch.block.leaves_in(range.clone()) {
                taken += weight(leaf);
                end += 1;
                if taken >= wanted {
                    break;
                }
            }
            if end < range.end {
                self.pending.push_front(Slice { batch: batch.clone(), range: end..range.end });
            }
            slices.push(Slice { batch, range: range.start..end });
        }
        if slices.is_empty() {
            return Ok(());
        }
        self.pending_weight -= taken;
        while self.workers.is_full() {
            self.place_the_next_page()?;
        }
        let old_page = self.old_page;
        self.workers.start(taken, move || Encoded::of(&slices, old_page));
        self.queue.push_back(Queued::Job);
        Ok(())
    }

    /// Adds the next queued page to the new tree, and writes it unless it is an old page. False if none is queued.
    fn place_the_next_page(&mut self) -> Result<bool> {
        let origin = match self.queue.pop_front() {
            None => return Ok(false),
            Some(Queued::OldPage(old_page)) => old_page,
            Some(Queued::Job) => {
                let Some(encoded) = self.workers.next_result()?.transpose()? else { return Ok(false) };
                if !self.is_unchanged(&encoded)? {
                    return self.write(encoded).map(|()| true);
                }
                encoded.old_page
            }
        };
        self.pages.push(self.old[origin].clone());
        self.origins.push(Some(origin));
        Ok(true)
    }

    fn is_unchanged(&self, encoded: &Encoded) -> Result<bool> {
        let Some(old) = self.old.get(encoded.old_page) else { return Ok(false) };
        self.draft.store.page_equals(old.leaves, &encoded.leaves)
    }

    fn write(&mut self, Encoded { leaves, hashes, count, first_name, .. }: Encoded) -> Result<()> {
        let leaves = self.draft.put_page(&leaves)?;
        let hashes = hashes.map(|hashes| self.draft.put_page(&hashes)).transpose()?;
        self.pages.push(Page { leaves, hashes, count, first_name });
        self.origins.push(None);
        Ok(())
    }
}
