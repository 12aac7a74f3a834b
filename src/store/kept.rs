//! Kept targets. Each release has an index of their names, and all releases share one index of their contents.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    serving::{KeptNames, TargetsToKeep},
};

use super::{Blob, Head, LooseOwner, PageRef, Store, Transaction};

/// Every page of a target but its last has this length, so that the pages of a byte range can be computed. These pages
/// are not compressed.
pub const TARGET_PAGE: usize = 256 << 10;

/// The stored targets. Each key is a digest of the length and hashes that a role lists for the target.
pub type KeptContents = BTreeMap<Digest, KeptFile>;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct KeptFile {
    pub length: u64,
    pub pages: Blob,
}

impl Head {
    /// Each distinct set of targets that the head keeps, starting with the set of the last deep audit.
    pub fn targets_to_keep(&self) -> Vec<&TargetsToKeep> {
        let mut all = Vec::new();
        for targets in self.verified_roles().filter_map(|roles| roles.targets_to_keep.as_ref()) {
            if !all.contains(&targets) {
                all.push(targets);
            }
        }
        all
    }

    /// The set of targets that only the release before the served one still needs, if there is such a set.
    pub fn targets_left_behind(&self) -> Option<&TargetsToKeep> {
        let of_candidates = self.serving.candidates().iter().flat_map(|release| &release.roles);
        let needed = Vec::from_iter(
            self.roles.iter().chain(&self.held_roles).chain(of_candidates).flat_map(|it| &it.targets_to_keep),
        );
        self.targets_to_keep().into_iter().find(|targets| !needed.contains(targets))
    }
}

impl Store {
    pub fn kept_names(&self, targets: &TargetsToKeep) -> Result<Arc<KeptNames>> {
        self.kept_names.get_or_read(&targets.names, || self.lines(&targets.names).map(KeptNames::new))
    }

    /// The index of the targets' names, if it is in memory already. This never waits for the disk.
    pub fn loaded_kept_names(&self, targets: &TargetsToKeep) -> Option<Arc<KeptNames>> {
        self.kept_names.get(&targets.names)
    }

    pub fn remember_kept_names(&self, targets: &TargetsToKeep, names: KeptNames) {
        self.kept_names.insert(&targets.names, Arc::new(names));
    }

    pub fn kept_contents(&self, head: &Head) -> Result<Arc<KeptContents>> {
        let Some(index) = &head.kept_contents else { return Ok(Arc::default()) };
        self.kept_contents.get_or_read(index, || Ok(self.lines(index)?.into_iter().collect()))
    }

    /// The index of the targets' contents, if it is in memory already. This never waits for the disk.
    pub fn loaded_kept_contents(&self, head: &Head) -> Option<Arc<KeptContents>> {
        self.kept_contents.get(head.kept_contents.as_ref()?)
    }

    pub fn target_page(&self, page: PageRef) -> Result<Vec<u8>> {
        self.stored_page(page)
    }
}

impl Transaction<'_> {
    /// Switches to a new index of the kept targets, and frees the `unused` pages: those of the targets that are gone,
    /// and of the downloads that failed.
    pub fn replace_the_kept_contents(&mut self, index: Blob, contents: Arc<KeptContents>, unused: Vec<u64>) {
        self.store.kept_contents.insert(&index, contents);
        self.head.kept_contents = Some(index);
        self.head.loose.remove(&LooseOwner::Targets);
        self.garbage.extend(unused);
    }
}
