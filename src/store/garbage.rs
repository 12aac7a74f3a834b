//! Which pages a commit frees: those that the old head leads to and the new one does not.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
};

use anyhow::Result;
use parking_lot::MutexGuard;

use super::{Blob, Head, Index, Store, VerifiedRoles};

/// The most pages that downloads can keep from being freed, so that slow clients cannot fill the disk. It is enough for
/// the largest snapshot.
const MOST_LINGERING_PAGES: usize = 8192;

/// While this guard exists, no commit frees a page.
pub struct HeldPages(#[expect(dead_code, reason = "only its count matters")] Arc<()>);

impl Head {
    pub fn verified_roles(&self) -> impl Iterator<Item = &VerifiedRoles> {
        self.roles
            .iter()
            .chain(&self.held_roles)
            .chain(self.serving.releases().flat_map(|release| &release.roles))
    }

    pub(super) fn blobs(&self) -> Vec<&Blob> {
        let mut blobs = Vec::from_iter(self.verified_roles().map(|roles| &roles.index));
        let snapshots =
            self.snapshot.iter().chain(self.serving.releases().flat_map(|release| &release.snapshot));
        blobs.extend(snapshots.map(|snapshot| &snapshot.file.blob));
        blobs.extend(self.watch.iter().flat_map(|watch| [&watch.paths, &watch.unbound_roles]));
        blobs.extend(self.targets_to_keep().into_iter().map(|targets| &targets.names));
        blobs.extend(&self.kept_contents);
        blobs.extend(self.full_export.iter().map(|export| &export.files));
        if let Some(leaves) = &self.leaves {
            if let Index::Sorted(index) = &leaves.index {
                blobs.push(index);
            }
            blobs.extend(leaves.last_plain_snapshot());
        }
        blobs
    }
}

impl Store {
    /// Keeps the blob's pages from being freed until the result is dropped, up to `MOST_LINGERING_PAGES` for all
    /// readers.
    pub fn hold(&self, blob: &Blob) -> Arc<Blob> {
        let held = Arc::new(blob.clone());
        let mut downloads = self.downloads();
        if downloads.len() == downloads.capacity() {
            downloads.retain(|download| download.strong_count() > 0);
        }
        downloads.push(Arc::downgrade(&held));
        held
    }

    /// Keeps every page from being freed, for a thread that reads the tree while another thread may replace it.
    pub fn hold_all_pages(&self) -> HeldPages {
        HeldPages(self.holders.clone())
    }

    fn downloads(&self) -> MutexGuard<'_, Vec<Weak<Blob>>> {
        self.downloads.lock()
    }

    /// Returns the pages that this commit can free. Those that a reader still holds go into `new.lingering`, for a
    /// later commit to free.
    pub(super) fn free_pages(&self, old: &Head, new: &mut Head, mut garbage: Vec<u64>) -> Result<Vec<u64>> {
        garbage.append(&mut new.lingering);
        garbage.extend(self.pages_left_behind(old, new)?);
        let downloads = Vec::from_iter(self.downloads().iter().filter_map(Weak::upgrade));
        let held: HashSet<u64> = downloads.iter().flat_map(|blob| blob.ids()).collect();
        new.lingering = garbage.extract_if(.., |id| held.contains(id)).take(MOST_LINGERING_PAGES).collect();
        garbage.extend(self.pages_of_tiles(&old.prefix_trees(), &new.prefix_trees())?);
        if Arc::strong_count(&self.holders) > 1 {
            new.lingering.append(&mut garbage);
        }
        Ok(garbage)
    }

    /// The pages of blobs and role files that `old` refers to and `new` does not. The pages of trees are left out:
    /// `free_pages` finds those of a prefix tree, and `Transaction::replace_leaves` those of a sorted tree.
    fn pages_left_behind(&self, old: &Head, new: &Head) -> Result<Vec<u64>> {
        let kept = new.blobs();
        if old.blobs().iter().all(|blob| kept.contains(blob)) {
            return Ok(Vec::new());
        }
        let mut freed: HashSet<u64> = old.blobs().into_iter().flat_map(Blob::ids).collect();
        let mut has_dropped_roles = false;
        for roles in old.verified_roles().filter(|roles| !kept.contains(&&roles.index)) {
            freed.extend(self.pages_of_role_files(roles)?);
            has_dropped_roles = true;
        }
        let mut in_use = Vec::from_iter(kept.into_iter().flat_map(Blob::ids));
        if has_dropped_roles {
            for roles in new.verified_roles() {
                in_use.extend(self.pages_of_role_files(roles)?);
            }
        }
        for id in in_use {
            freed.remove(&id);
        }
        Ok(freed.into_iter().collect())
    }

    pub(super) fn pages_of_role_files(&self, roles: &VerifiedRoles) -> Result<Vec<u64>> {
        Ok(self.role_files(roles)?.all().iter().flat_map(|role| role.file.blob.ids()).collect())
    }
}
