//! What a history needs when other processes write it too. For one on disk, none of this does anything.

use std::{collections::HashSet, sync::PoisonError};

use anyhow::Result;

use super::{
    Blob, Head, Leadership, Store, Terms,
    postgres::{News, SharedHistory},
};

impl Store {
    pub fn is_shared(&self) -> bool {
        self.backend.shared().is_some()
    }

    /// Fails if the other nodes audit it on other terms.
    pub fn join(&self, terms: Terms) -> Result<()> {
        self.backend.shared().map_or(Ok(()), |shared| shared.join(terms))
    }

    /// Shows all that was committed before this call.
    pub fn catch_up(&self) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let _writer = self.lock()?;
        self.show_the_news(shared)
    }

    /// The caller has the lock.
    pub(super) fn show_the_news(&self, shared: &SharedHistory) -> Result<()> {
        match shared.news()? {
            News::Nothing => return Ok(()),
            News::Notes => {}
            News::Head(head) => self.show(*head),
        }
        self.load_status()
    }

    /// Whether a later head is known to exist, which this process is still copying or cannot take in.
    pub fn is_behind(&self) -> bool {
        self.backend.shared().is_some_and(SharedHistory::is_behind)
    }

    pub fn is_up_to_date_with(&self, leadership: &Leadership) -> bool {
        self.backend.shared().is_none_or(|shared| shared.revision() == Some(leadership.revision))
    }

    /// Takes the right to write. Whatever was read of the history before this call may be out of date.
    pub fn claim(&self) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let _writer = self.lock()?;
        self.show(shared.claim()?);
        self.load_status()?;
        shared.own_stamp().map(drop)
    }

    /// As far as this process knows. Only a write can tell for sure.
    pub fn is_claimed(&self) -> bool {
        self.backend.shared().is_none_or(SharedHistory::is_claimed)
    }

    /// Whether writes fail only because another process has written.
    pub fn was_taken_over(&self) -> bool {
        self.backend.shared().is_some_and(SharedHistory::was_taken_over)
    }

    /// Why this process must sign nothing for it.
    pub fn objection(&self) -> Option<String> {
        self.backend.shared()?.objection()
    }

    /// Copies the role files of `head` to this node, and drops the copies that it has no use for.
    pub fn keep_copies_for(&self, head: &Head) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let mut served = HashSet::new();
        for roles in head.verified_roles() {
            served.extend(self.pages_of_role_files(roles)?);
        }
        let mut useful = HashSet::from_iter(head.blobs().into_iter().flat_map(Blob::ids));
        let mut in_memory = self.tree.lock().unwrap_or_else(PoisonError::into_inner);
        // Only the leader reads leaves.
        in_memory.take_if(|_| !shared.is_claimed());
        useful.extend(in_memory.iter().flat_map(|(_, tree)| tree.page_ids()));
        drop(in_memory);
        shared.keep_pages(head.next_page, served, &useful)
    }
}
