//! Files that are downloaded beside the polls, and that may be more than fits in memory.
//!
//! A staging takes the writer only to commit each batch of pages. Those pages are *loose*: no index names them yet. The
//! commit that brings their index takes them over, and if that never comes, their owner's next staging frees them.

use std::{mem::take, ops::Range};

use anyhow::Result;

use super::{
    Blob, Claim, LooseOwner, PageRef, TARGET_PAGE, Writer,
    pages::{BLOB_PART, StoredPage, compress},
};

const PAGES_PER_BATCH: usize = 4096;

pub struct Staging {
    claim: Claim,
    owner: LooseOwner,
    /// The pages of all files so far are `written`, followed by `unwritten`.
    written: Vec<PageRef>,
    unwritten: Vec<StoredPage>,
    unwritten_bytes: usize,
    /// Where the file that is under way begins among those pages.
    first_page: usize,
    /// The end of that file, which does not fill a page yet.
    tail: Vec<u8>,
}

/// A whole file, which has its pages once its staging is finished.
pub struct StagedFile(Range<usize>);

/// The loose pages of a finished staging.
pub struct StagedPages(Vec<Option<PageRef>>);

impl Writer<'_> {
    /// This gives the writer up, since the staging takes it for each batch. It frees the pages of the owner's staging
    /// before, so an owner has one at a time.
    pub fn into_staging(self, owner: LooseOwner) -> Result<Staging> {
        self.free_loose_pages(owner)?;
        Ok(Staging {
            claim: self.claim.clone(),
            owner,
            written: Vec::new(),
            unwritten: Vec::new(),
            unwritten_bytes: 0,
            first_page: 0,
            tail: Vec::new(),
        })
    }
}

impl Staging {
    pub const BYTES_PER_BATCH: usize = 8 << 20;

    /// Gives up the file that is under way, if there is one.
    pub fn start_a_file(&mut self) {
        self.first_page = self.pages();
        self.tail.clear();
    }

    pub fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        let page_size = match self.owner {
            LooseOwner::Roles => BLOB_PART,
            LooseOwner::Targets => TARGET_PAGE,
        };
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(page_size - self.tail.len()));
            self.tail.extend_from_slice(now);
            bytes = later;
            if self.tail.len() == page_size {
                self.end_the_page()?;
            }
        }
        Ok(())
    }

    pub fn end_the_file(&mut self) -> Result<StagedFile> {
        if !self.tail.is_empty() {
            self.end_the_page()?;
        }
        let file = StagedFile(self.first_page..self.pages());
        self.start_a_file();
        Ok(file)
    }

    pub fn finish(&mut self) -> Result<StagedPages> {
        self.commit_the_batch()?;
        Ok(StagedPages(take(&mut self.written).into_iter().map(Some).collect()))
    }

    fn pages(&self) -> usize {
        self.written.len() + self.unwritten.len()
    }

    fn end_the_page(&mut self) -> Result<()> {
        let bytes = match self.owner {
            LooseOwner::Roles => compress(&take(&mut self.tail))?,
            LooseOwner::Targets => take(&mut self.tail),
        };
        self.unwritten_bytes += bytes.len();
        self.unwritten.push(StoredPage::new(bytes));
        if self.unwritten_bytes >= Self::BYTES_PER_BATCH || self.unwritten.len() >= PAGES_PER_BATCH {
            self.commit_the_batch()?;
        }
        Ok(())
    }

    fn commit_the_batch(&mut self) -> Result<()> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let writer = self.claim.writer()?;
        let mut draft = writer.draft();
        for page in take(&mut self.unwritten) {
            self.written.push(draft.put_page(&page)?);
        }
        self.unwritten_bytes = 0;
        writer.commit(|transaction| {
            transaction.keep_loose(draft, self.owner);
            Ok(())
        })
    }
}

impl StagedPages {
    pub fn take(&mut self, file: StagedFile) -> Blob {
        Blob(self.0[file.0].iter_mut().filter_map(Option::take).collect())
    }

    /// The ids of the pages that no file has taken, such as those of a download that broke off.
    pub fn unused(self) -> impl Iterator<Item = u64> {
        self.0.into_iter().flatten().map(|page| page.id)
    }
}
