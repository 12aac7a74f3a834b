//! Passes [`Coordination`] on to the node. For a history on disk, none of this does anything.

use std::collections::HashSet;

use anyhow::Result;

use super::{
    Blob, Head, Leadership, Store, Terms,
    coordination::{Coordination, News},
};

impl Store {
    pub fn is_shared(&self) -> bool {
        self.backend.shared().is_some()
    }

    pub fn join(&self, terms: Terms) -> Result<()> {
        self.backend.shared().map_or(Ok(()), |shared| shared.join(terms))
    }

    pub fn check_the_terms(&self, terms: &Terms) -> Result<()> {
        self.backend.shared().map_or(Ok(()), |shared| shared.check_the_terms(terms))
    }

    /// Makes everything that other nodes committed before this call visible to readers.
    pub fn catch_up(&self) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let _no_commits = self.lock_out_commits()?;
        self.show_the_news(shared)
    }

    /// Reads what other nodes have written, and shows it to readers. The caller must hold the lock on commits.
    pub(super) fn show_the_news(&self, shared: &dyn Coordination) -> Result<()> {
        match shared.news()? {
            News::Nothing => return Ok(()),
            News::Notes => {}
            News::Head(head) => self.show(*head),
        }
        self.load_status()
    }

    pub fn is_behind(&self) -> bool {
        self.backend.shared().is_some_and(Coordination::is_behind)
    }

    pub fn is_up_to_date_with(&self, leadership: &Leadership) -> bool {
        self.backend.shared().is_none_or(|shared| shared.revision() == Some(leadership.revision))
    }

    pub(super) fn claim_it_from_other_nodes(&self) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let _no_commits = self.lock_out_commits()?;
        self.show(shared.claim()?);
        self.load_status()?;
        shared.check_the_claim()
    }

    /// Whether this process may write, as far as it knows. Only a write can tell for sure.
    pub fn is_claimed(&self) -> bool {
        self.backend.shared().is_none_or(|shared| shared.check_the_claim().is_ok())
    }

    pub fn was_taken_over(&self) -> bool {
        self.backend.shared().is_some_and(Coordination::was_taken_over)
    }

    pub fn objection(&self) -> Option<String> {
        self.backend.shared()?.objection()
    }

    pub fn has_lost_a_commit_of(&self, key: &str) -> Result<bool> {
        self.backend.shared().map_or(Ok(false), |shared| shared.has_lost_a_commit_of(key))
    }

    /// Copies the role files and kept targets of `head` to this node, and drops the copies that it has no use for.
    pub fn keep_copies_for(&self, head: &Head) -> Result<()> {
        let Some(shared) = self.backend.shared() else { return Ok(()) };
        let mut served = HashSet::new();
        for roles in head.verified_roles() {
            served.extend(self.pages_of_role_files(roles)?);
        }
        served.extend(self.kept_contents(head)?.values().flat_map(|file| file.pages.ids()));
        for targets in head.targets_to_keep() {
            self.kept_names(targets)?;
        }
        let mut useful = HashSet::from_iter(head.blobs().into_iter().flat_map(Blob::ids));
        let mut in_memory = self.tree.lock();
        // Only the leader audits leaves, so any other node drops the sorted tree from memory, and its pages with it.
        in_memory.take_if(|_| !self.is_claimed());
        useful.extend(in_memory.iter().flat_map(|(_, tree)| tree.page_ids()));
        drop(in_memory);
        // Listing the tiles' pages takes time in proportion to the tree. So no copies are dropped until there are
        // clearly more than could be in use.
        let trees = head.prefix_trees();
        let tiles = trees.iter().map(|top| top.tiles() as usize).max().unwrap_or(0);
        if tiles > 0 && shared.copies_of_pages() <= served.len() + useful.len() + tiles + tiles / 4 {
            return shared.keep_pages(head.next_page, served, None);
        }
        useful.extend(self.pages_of_tiles(&trees, &[])?);
        shared.keep_pages(head.next_page, served, Some(&useful))
    }
}
