//! All that a history needs from the place where it is kept.

use std::ops::Range;

use anyhow::Result;

use super::{
    Head,
    commit::{Commit, Record},
    coordination::Coordination,
};

/// The key of the head's record.
pub(super) const HEAD: &[u8] = b"head";

pub(super) enum Part<'a> {
    Record { key: &'a [u8], value: &'a [u8] },
    Page { id: u64, bytes: &'a [u8] },
}

/// Small records that change, pages that never do, and a head that only [`Backend::commit`] replaces.
pub(super) trait Backend: Send + Sync {
    /// Reads one record. Its value may come from a commit that has not returned yet.
    fn record(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The first `limit` records in the range, in the order of their keys. The head's record is never among them.
    fn records(&self, keys: Range<&[u8]>, limit: usize) -> Result<Vec<Record>>;

    /// Writes a record outside a commit. It may be lost until the next commit or [`Backend::flush`].
    fn note(&self, key: &[u8], value: &[u8]) -> Result<()>;

    /// Makes the records that [`Backend::note`] wrote outlast the process, though perhaps not a power cut.
    fn flush(&self) -> Result<()>;

    fn page(&self, id: u64) -> Result<Option<Vec<u8>>>;

    /// Writes a page, which becomes part of the history only when a head is committed whose `next_page` is above `id`.
    /// Until then, another page with the same id replaces it.
    fn put_page(&self, id: u64, bytes: &[u8]) -> Result<()>;

    /// Whether the page exists, even if it cannot be read.
    fn has_page(&self, id: u64) -> Result<bool>;

    /// Overwrites a damaged page with the bytes that it originally had.
    fn replace_page(&self, id: u64, bytes: &[u8]) -> Result<()>;

    /// Removes pages that were never committed, or that the last commit has freed.
    fn discard_pages(&self, ids: &[Range<u64>]) -> Result<()>;

    /// Makes the head, its records and its pages durable, all or none. Fails if another head has come since.
    fn commit(&self, commit: Commit) -> Result<()>;

    /// Gives `visit` one whole history: a head, then its records, then its pages. `head` is the last that this
    /// process knows. Unless the history is shared, nothing is committed meanwhile.
    fn copy(&self, head: &Head, visit: &mut dyn FnMut(Part) -> Result<()>) -> Result<()>;

    fn needs_tidying(&self) -> Result<bool>;

    /// Gives unused space back. It may take long, and holds up nothing else.
    fn tidy(&self) -> Result<()>;

    fn size_in_bytes(&self) -> u64;

    /// Builds the error for a damaged history, with advice on how to recover.
    fn damage(&self, why: &str) -> anyhow::Error;

    /// Waits for a write that is under way, and keeps any other waiting until the process ends.
    fn close(&self);

    /// Some if other processes write the history too.
    fn shared(&self) -> Option<&dyn Coordination> {
        None
    }
}

/// Gives `visit` every record in the range, even one of a commit that is under way.
pub(super) fn scan(
    backend: &dyn Backend,
    keys: Range<&[u8]>,
    mut visit: impl FnMut(&Record) -> Result<()>,
) -> Result<()> {
    const RECORDS_PER_READ: usize = 256;
    let mut from = keys.start.to_vec();
    loop {
        let records = backend.records(&from[..]..keys.end, RECORDS_PER_READ)?;
        records.iter().try_for_each(&mut visit)?;
        let Some((last, _)) = records.get(RECORDS_PER_READ - 1) else { return Ok(()) };
        from = [last, &[0][..]].concat();
    }
}

/// Takes in whole histories. Each is begun, filled and ended, and none counts before [`Import::finish`].
pub(super) trait Import {
    /// Fails if the repository has a history here.
    fn begin(&mut self, name: &str) -> Result<()>;

    /// Any part but the head.
    fn put(&mut self, part: Part) -> Result<()>;

    fn end(&mut self, head: Head) -> Result<()>;

    fn finish(self: Box<Self>) -> Result<()>;
}
