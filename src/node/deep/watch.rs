//! Resolves the watched paths again, as far as anything that they depend on has changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;

use super::{CachedRoles, DeepAudit, Leaves, difference::Difference};
use crate::{
    changes::{Change, Reach, TargetChanges, VerifiedRelease, WatchPattern, Watchlist},
    fault::{Fault, Quoted, separate},
    serving::{Binding, RoleFiles},
    tuf::{Bins, Budget, Delegate, RoleLoader, Targets},
};

const MOST_WITHHELD: usize = 100;

/// What a deep audit has made of the watch.
#[derive(Default)]
pub(super) struct Watched {
    pub list: Watchlist,
    pub unbound_roles: Vec<String>,
    pub withheld: Vec<String>,
    /// Why some path cannot be resolved.
    pub doubt: Option<String>,
    /// By entry, the changes of the releases that had no deep audit of their own.
    pub earlier_changes: BTreeMap<u64, TargetChanges>,
    /// The entries of earlier releases in which some path was never resolved.
    pub unresolved: BTreeSet<u64>,
}

/// The release that was just verified, under its own keys, and without any file that is only held.
struct Release<'a> {
    roles: CachedRoles<'a>,
    leaves: &'a Leaves,
}

impl RoleLoader for Release<'_> {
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

impl VerifiedRelease for Release<'_> {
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
    /// Adds its changes to `difference`. `before` has the files of the deep audit before, if there was one.
    /// `passed_over` are the entries of the releases in between.
    pub fn follow_the_watch(
        &self,
        files: &Arc<RoleFiles>,
        mut before: Option<CachedRoles>,
        passed_over: &[Change],
        difference: &mut Difference,
    ) -> Result<Watched> {
        let (head, settings) = (&self.task.head, self.upstream.settings);
        let (patterns, top) = (&settings.watch[..], &Delegate::top_level(self.upstream.root));
        let release = &mut Release { roles: self.view_of(files.clone(), false), leaves: &self.leaves };
        let reach = Reach::of(patterns, release, top)?;
        let mut watched = self.doubts_within(&reach, files);
        if let Some(watch) = &head.watch {
            watched.list = Watchlist(self.store.lines(&watch.paths)?.into_iter().collect());
        }

        let was_certain = head.watch_of(patterns).is_some_and(|watch| watch.doubt.is_none());
        let mut paths = std::mem::take(&mut difference.watched_paths);
        if let Some(last) = head.watch_of(patterns) {
            let left_behind = head.changes.last_compared.filter(|_| !self.task.has_the_last_leaves());
            watched.unresolved.extend(left_behind.filter(|_| last.doubt.is_some()));
            paths.extend(self.replay(passed_over, &reach, files, &mut watched)?);
        }
        let is_rearranged = difference.rearranged.iter().any(|role| reach.roles.contains(role.as_str()));
        if !was_certain || is_rearranged || !reach.gaps.is_empty() {
            paths.extend(watched.list.0.keys().filter(|path| settings.watches(path)).cloned());
            paths.extend(self.watched_paths_in(&reach, files)?);
        }
        paths.extend(patterns.iter().filter_map(WatchPattern::only_path).map(str::to_owned));

        let known_patterns = head.watch.as_ref().map_or(&[][..], |watch| &watch.patterns);
        for path in paths {
            let is_newly_watched = !known_patterns.iter().any(|pattern| pattern.matches(&path));
            if let Some(before) = before.as_mut().filter(|_| is_newly_watched) {
                // If that fails, the path counts as absent until now.
                _ = watched.list.resolve(&path, before, top)?;
            }
            match watched.list.resolve(&path, release, top)? {
                Err(problem) => _ = watched.doubt.get_or_insert(problem.message),
                Ok(Some(_)) if is_newly_watched && before.is_none() => {}
                Ok(Some(change)) => difference.note(&change),
                Ok(None) => {}
            }
        }
        if watched.doubt.is_none() {
            watched.withheld.clear();
        }
        Ok(watched)
    }

    /// Those that no single search shows.
    fn doubts_within(&self, reach: &Reach, files: &RoleFiles) -> Watched {
        let mut watched = Watched::default();
        if self.upstream.settings.watch.iter().any(|pattern| pattern.only_path().is_none()) {
            watched.doubt = reach.gaps.values().next().map(|problem| problem.message.clone());
        }
        for role in &reach.roles {
            let bindings = || files.of_role(role).map(|file| file.binding);
            if bindings().any(|binding| binding == Binding::Rewritten) {
                watched.doubt.get_or_insert_with(|| {
                    format!("role {} has two signed files of one version", Quoted(role))
                });
            } else if bindings().any(|binding| binding != Binding::Bound) {
                watched.unbound_roles.push(role.to_string());
            }
        }
        watched.withheld = reach.gaps.keys().map(|role| role.to_string()).take(MOST_WITHHELD).collect();
        watched
    }

    fn watched_paths_in(&self, reach: &Reach, files: &RoleFiles) -> Result<Vec<String>> {
        let (settings, mut paths) = (self.upstream.settings, Vec::new());
        if settings.watch.iter().all(|pattern| pattern.only_path().is_some()) {
            return Ok(paths);
        }
        for file in reach.roles.iter().flat_map(|role| files.of_role(role)) {
            if let Ok(role) = separate(self.parsed.get(self.store, file))? {
                paths.extend(role.targets.keys().filter(|path| settings.watches(path)).cloned());
            }
        }
        Ok(paths)
    }
}
