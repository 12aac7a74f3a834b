//! Large values. A page is checksummed and never changed.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    ops::Range,
};

use anyhow::{Result, ensure};
use tuf_auditor_core::{digest::Digest, serving::Servable};

use super::{Blob, PageRef, Store, StoredFile};

pub(super) const BLOB_PART: usize = 64 * 1024;
/// The largest size to which a page is decompressed, since a forged backup could claim any size. It is far above the
/// size of a block of the longest leaves.
const LARGEST_PAGE: usize = 1 << 31;
const SHARED_LINE: usize = 4096;

/// A page's bytes as they are stored.
pub(super) struct StoredPage {
    bytes: Vec<u8>,
    checksum: u64,
}

impl StoredPage {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { checksum: checksum(&bytes), bytes }
    }
}

/// A blob that is already compressed and compared with the stored pages, so that writing it needs a draft only briefly.
#[derive(Default)]
pub struct Unwritten(Vec<UnwrittenPart>);

enum UnwrittenPart {
    Shared(PageRef),
    New(StoredPage),
}

impl Unwritten {
    pub(super) fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }
}

/// A page's checksum detects accidental damage only. A publisher can make two pages with the same checksum, so pages
/// are shared only after their bytes are compared.
fn checksum(stored: &[u8]) -> u64 {
    crc_fast::crc64_nvme(stored)
}

fn checksum_of_format_1(stored: &[u8]) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = Digest::of(stored).0;
    u64::from_be_bytes([a, b, c, d, e, f, g, h])
}

pub(super) fn is_whole(page: PageRef, stored: &[u8]) -> bool {
    checksum(stored) == page.checksum || checksum_of_format_1(stored) == page.checksum
}

pub(super) fn compress(bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    thread_local!(static CONTEXT: RefCell<zstd::zstd_safe::CCtx<'static>> = RefCell::default());
    let mut stored = Vec::with_capacity(zstd::zstd_safe::compress_bound(bytes.len()));
    let outcome = CONTEXT.with_borrow_mut(|context| context.compress(&mut stored, bytes, 1));
    outcome.map(|_| stored).map_err(|code| std::io::Error::other(zstd::zstd_safe::get_error_name(code)))
}

pub(super) fn decompress(stored: &[u8]) -> Option<Vec<u8>> {
    let size = zstd::zstd_safe::get_frame_content_size(stored).ok()??;
    zstd::bulk::decompress(stored, usize::try_from(size).ok().filter(|&size| size <= LARGEST_PAGE)?).ok()
}

/// Pages that no head refers to yet. Dropping the draft removes them. Only a [`Writer`](super::Writer) can open one.
pub struct Draft<'a> {
    pub(super) store: &'a Store,
    ids: Range<u64>,
    /// Counts the drafts that the writer has open.
    open_drafts: &'a Cell<usize>,
}

impl<'a> Draft<'a> {
    pub(super) fn open(store: &'a Store, open_drafts: &'a Cell<usize>) -> Self {
        open_drafts.update(|count| count + 1);
        let next = store.head().next_page;
        Self { store, ids: next..next, open_drafts }
    }

    fn check_that_it_is_alone(&self) -> Result<()> {
        ensure!(self.open_drafts.get() == 1, "two drafts are open at once, which is a fault of this program");
        Ok(())
    }
}

impl Store {
    pub(super) fn stored_page(&self, page: PageRef) -> Result<Vec<u8>> {
        let read = || anyhow::Ok(self.backend.page(page.id)?.filter(|stored| is_whole(page, stored)));
        // A read error on disk makes the page suspect, since it may be a bad sector. With a database it is more likely
        // an outage.
        let mut stored = read().inspect_err(|_| {
            if !self.is_shared() {
                self.suspect(page);
            }
        })?;
        if let (None, Some(shared)) = (&stored, self.backend.shared()) {
            shared.forget_the_copy(page.id);
            stored = read()?;
        }
        stored.ok_or_else(|| {
            self.suspect(page);
            self.damage(format!("page {} is gone or changed", page.id))
        })
    }

    pub(super) fn page_equals(&self, page: PageRef, other: &StoredPage) -> Result<bool> {
        Ok(page.checksum == other.checksum && self.stored_page(page)? == other.bytes)
    }

    /// Cuts `bytes` into compressed pages. A page that equals one of the `known` ones, which are listed by checksum, is
    /// shared and will not be written.
    pub(super) fn prepare_sharing(&self, bytes: &[u8], known: &HashMap<u64, PageRef>) -> Result<Unwritten> {
        let mut parts = Vec::new();
        for part in bytes.chunks(BLOB_PART) {
            let stored = StoredPage::new(compress(part)?);
            parts.push(match known.get(&stored.checksum) {
                Some(&same) if self.page_equals(same, &stored)? => UnwrittenPart::Shared(same),
                _ => UnwrittenPart::New(stored),
            });
        }
        Ok(Unwritten(parts))
    }

    /// Reads and decompresses one page of a blob.
    pub fn page(&self, page: PageRef) -> Result<Vec<u8>> {
        decompress(&self.stored_page(page)?)
            .ok_or_else(|| self.damage(format!("page {} is unreadable", page.id)))
    }

    pub fn blob(&self, blob: &Blob) -> Result<Vec<u8>> {
        blob.0.iter().try_fold(Vec::new(), |mut all, &part| {
            all.extend(self.page(part)?);
            Ok(all)
        })
    }
}

impl Draft<'_> {
    pub(super) fn put_page(&mut self, stored: &StoredPage) -> Result<PageRef> {
        self.check_that_it_is_alone()?;
        let page = PageRef { id: self.ids.end, checksum: stored.checksum };
        self.ids.end += 1;
        self.store.backend.put_page(page.id, &stored.bytes)?;
        Ok(page)
    }

    pub fn put(&mut self, blob: &Unwritten) -> Result<Blob> {
        let put = |part: &UnwrittenPart| match part {
            UnwrittenPart::Shared(page) => Ok(*page),
            UnwrittenPart::New(page) => self.put_page(page),
        };
        blob.0.iter().map(put).collect::<Result<_>>().map(Blob)
    }

    pub fn put_blob(&mut self, bytes: &[u8]) -> Result<Blob> {
        self.put_sharing(bytes, &HashMap::new()).map(Blob)
    }

    pub fn put_file(&mut self, bytes: &[u8]) -> Result<StoredFile> {
        Ok(StoredFile::new(self.put_blob(bytes)?, bytes))
    }

    pub fn put_servable(&mut self, file: &Servable) -> Result<StoredFile> {
        Ok(StoredFile { is_cleaned: file.is_cleaned, ..self.put_file(&file.bytes)? })
    }

    /// Writes only the pages that are not among the `known` ones.
    pub(super) fn put_sharing(
        &mut self,
        bytes: &[u8],
        known: &HashMap<u64, PageRef>,
    ) -> Result<Vec<PageRef>> {
        let mut pages = Vec::new();
        for part in bytes.chunks(BLOB_PART) {
            pages.extend(self.put(&self.store.prepare_sharing(part, known)?)?.0);
        }
        Ok(pages)
    }

    /// Writes an evidence file. A violation that lasts opens an incident for each timestamp, and their files repeat the
    /// same snapshots, each on a line of its own. So a long line gets pages of its own, which it can share with the
    /// `earlier` evidence. That is safe because evidence is never freed.
    pub fn put_evidence(&mut self, bytes: &[u8], earlier: &[Blob]) -> Result<Blob> {
        let known = Blob::by_checksum(earlier);
        let lines: Vec<_> = bytes.split_inclusive(|&byte| byte == b'\n').collect();
        let mut pages = Vec::new();
        for run in lines.chunk_by(|a, b| a.len().max(b.len()) < SHARED_LINE) {
            pages.extend(self.put_sharing(&run.concat(), &known)?);
        }
        Ok(Blob(pages))
    }

    /// Runs `work`, and then discards the pages that it has put into the draft.
    pub(super) fn with_scratch_pages<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let start = self.ids.end;
        let result = work(self)?;
        self.discard_from(start).map(|()| result)
    }

    /// Discards all pages of the draft, for example before another attempt at reading a tree.
    pub fn clear(&mut self) -> Result<()> {
        self.discard_from(self.ids.start)
    }

    fn discard_from(&mut self, id: u64) -> Result<()> {
        if id < self.ids.end {
            self.store.backend.discard_pages(std::slice::from_ref(&(id..self.ids.end)))?;
        }
        self.ids.end = id;
        Ok(())
    }

    pub(super) fn finish(mut self) -> u64 {
        self.ids.start = self.ids.end;
        self.ids.end
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // If this fails, the next draft overwrites the pages that are left, or the next start removes them.
        _ = self.clear();
        self.open_drafts.update(|count| count - 1);
    }
}

pub(super) fn runs(mut ids: Vec<u64>) -> Vec<Range<u64>> {
    ids.sort_unstable();
    ids.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u64).collect()
}
