//! Pages that were found damaged, until they are written again.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use parking_lot::MutexGuard;
use tokio::sync::watch;

use super::{
    Blob, PageRef, Store,
    pages::{BLOB_PART, compress, is_whole},
};

impl Store {
    fn suspects(&self) -> MutexGuard<'_, HashSet<PageRef>> {
        self.suspect_pages.lock()
    }

    /// Notes that a page could not be read. The page is only a suspect until [`Self::confirm_the_damage`], since a
    /// reader cannot tell damage from a page that a commit has just freed.
    pub(super) fn suspect(&self, page: PageRef) {
        if page.id < self.head().next_page && self.suspects().insert(page) {
            self.news_of_damage.send_replace(());
        }
    }

    /// The receiver sees a change whenever another page has become suspect.
    pub fn news_of_damage(&self) -> watch::Receiver<()> {
        self.news_of_damage.subscribe()
    }

    pub fn has_suspect_pages(&self) -> bool {
        !self.suspects().is_empty()
    }

    pub fn is_suspect(&self, blob: &Blob) -> bool {
        let suspects = self.suspects();
        !suspects.is_empty() && blob.parts().iter().any(|page| suspects.contains(page))
    }

    /// Reads each suspect page again, and fails if one that is in use is still damaged. The others stop being suspects.
    /// The pages of the `served` blobs count as in use even if the backend has lost them.
    pub fn confirm_the_damage(&self, served: &[&Blob]) -> Result<()> {
        let suspects = self.suspects().clone();
        let mut outcome = Ok(());
        for page in suspects {
            let is_in_use =
                served.iter().any(|blob| blob.parts().contains(&page)) || self.backend.has_page(page.id)?;
            match self.stored_page(page) {
                Err(error) if is_in_use => outcome = Err(error),
                _ => _ = self.suspects().remove(&page),
            }
        }
        outcome
    }

    /// Rewrites the blob's suspect pages from `bytes`, which the caller has verified to be the blob's contents.
    pub fn mend_a_blob(&self, blob: &Blob, bytes: &[u8]) -> Result<()> {
        let mut parts = blob.parts().iter().zip(bytes.chunks(BLOB_PART));
        parts.try_for_each(|(&page, part)| self.mend_a_page(page, &compress(part)?))
    }

    /// Rewrites one page from its bytes as they are stored. It does nothing unless the page is suspect.
    pub fn mend_a_page(&self, page: PageRef, stored: &[u8]) -> Result<()> {
        if self.suspects().contains(&page) {
            ensure!(is_whole(page, stored), "this version cannot write page {} as it was", page.id);
            self.backend.replace_page(page.id, stored)?;
            self.suspects().remove(&page);
        }
        Ok(())
    }
}
