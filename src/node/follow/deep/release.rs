//! The release that a deep audit has just verified, as a client would search it.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    changes::{Reach, VerifiedRelease, WatchPattern},
    fault::{Fault, separate},
    serving::RoleFiles,
    tuf::{Bins, Budget, Content, Delegate, RoleLoader, Targets, find_target},
};

use super::{CachedRoles, DeepAudit, ReleaseLeaves};

/// Under its own keys, and without any file that is only held.
pub(super) struct SearchableRelease<'a> {
    roles: CachedRoles<'a>,
    leaves: &'a ReleaseLeaves,
}

impl RoleLoader for SearchableRelease<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        self.roles.load(delegate)
    }

    fn is_an_empty_bin(&self, bin: &Delegate) -> bool {
        self.leaves.proves_absence && self.leaves.get(&bin.role).is_none()
    }

    fn budget_of(&mut self, delegator: &Delegate) -> Option<&mut Budget> {
        self.roles.budget_of(delegator)
    }
}

impl VerifiedRelease for SearchableRelease<'_> {
    fn load_a_delegator(&mut self, delegate: &Delegate) -> Result<Option<Arc<Targets>>, Fault> {
        match self.roles.file_of(delegate)?.summary.and_then(|summary| summary.within) {
            Some(_) => Ok(None),
            None => self.load(delegate).map(Some),
        }
    }

    fn present_bins(&self, bins: &Bins) -> BTreeSet<u64> {
        self.leaves.present_bins(bins)
    }
}

impl DeepAudit<'_> {
    pub fn release_of(&self, files: &Arc<RoleFiles>) -> SearchableRelease<'_> {
        SearchableRelease { roles: self.view_of(files.clone(), false), leaves: &self.leaves }
    }

    /// Every path that matches, and that a search could find.
    pub fn paths_within(
        &self,
        patterns: &[WatchPattern],
        reach: &Reach,
        files: &RoleFiles,
    ) -> Result<BTreeSet<String>> {
        let mut paths =
            BTreeSet::from_iter(patterns.iter().filter_map(WatchPattern::only_path).map(str::to_owned));
        if patterns.iter().all(|pattern| pattern.only_path().is_some()) {
            return Ok(paths);
        }
        for file in reach.roles.iter().flat_map(|role| files.of_role(role)) {
            if let Ok(role) = separate(self.parsed.get(self.store, file))? {
                let matches = |path: &&String| patterns.iter().any(|pattern| pattern.matches(path));
                paths.extend(role.targets.keys().filter(matches).cloned());
            }
        }
        Ok(paths)
    }

    /// In the order of their paths. None if they are those of the last deep audit.
    pub fn targets_to_keep(&self, files: &Arc<RoleFiles>) -> Result<Option<Vec<(String, Content)>>> {
        let patterns = &self.upstream.settings.keep_targets;
        let top = &Delegate::top_level(self.upstream.root);
        let release = &mut self.release_of(files);
        let reach = Reach::of(patterns, release, top)?;
        let is_touched =
            self.earlier.roles_that_differ_in(files).iter().any(|(role, ..)| reach.roles.contains(*role));
        if self.task.last_targets_to_keep().is_some() && !is_touched {
            return Ok(None);
        }
        let mut targets = Vec::new();
        for path in self.paths_within(patterns, &reach, files)? {
            // Where the search fails, it fails for clients too.
            if let Ok(Some(found)) = separate(find_target(release, top, &path))? {
                targets.push((path, found.content));
            }
        }
        Ok(Some(targets))
    }
}
