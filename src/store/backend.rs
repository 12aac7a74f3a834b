//! All that a history needs from the place where it is kept.

use std::ops::Range;

use anyhow::Result;

use super::Head;

/// A key and its value.
pub(super) type Record = (Vec<u8>, Vec<u8>);

pub(super) struct Commit<'a> {
    /// The generation of the head that this one was made from.
    pub replaces: u64,
    pub head: &'a Head,
    pub records: Vec<Record>,
    /// Pages that the new head no longer leads to. If the process ends before it has discarded them, the backend
    /// must.
    pub freed: &'a [Range<u64>],
}

/// Small records that change, pages that never do, and a head that only [`Backend::commit`] replaces.
pub(super) trait Backend: Send + Sync {
    /// It may be from a commit that has not returned yet.
    fn record(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The first `limit` in the order of their keys. The head is not among them.
    fn records(&self, keys: Range<&[u8]>, limit: usize) -> Result<Vec<Record>>;

    /// Writes a record outside a commit. It may be lost until the next commit or [`Backend::flush`].
    fn note(&self, key: &[u8], value: &[u8]) -> Result<()>;

    /// After this, notes outlast the process, though perhaps not a power cut.
    fn flush(&self) -> Result<()>;

    fn page(&self, id: u64) -> Result<Option<Vec<u8>>>;

    /// The lowest id of a page that is not below `from`.
    fn next_page(&self, from: u64) -> Result<Option<u64>>;

    /// The page counts for nothing until a head is committed whose `next_page` is above `id`. Until then, a page
    /// with the same id replaces it.
    fn put_page(&self, id: u64, bytes: &[u8]) -> Result<()>;

    /// For pages that were never committed, or that the last commit has freed.
    fn discard_pages(&self, ids: &[Range<u64>]) -> Result<()>;

    /// Makes the head, its records and its pages durable, all or none. Fails if another head has come since.
    fn commit(&self, commit: Commit) -> Result<()>;

    fn needs_tidying(&self) -> Result<bool>;

    /// Gives unused space back. It may take long, and holds up nothing else.
    fn tidy(&self) -> Result<()>;

    fn size_in_bytes(&self) -> u64;

    /// The error for contents that make no sense, with the way back.
    fn damage(&self, why: &str) -> anyhow::Error;

    /// Waits for a write that is under way, and keeps any other waiting until the process ends.
    fn close(&self);
}
