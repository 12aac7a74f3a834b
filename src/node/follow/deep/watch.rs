//! Resolves the watched paths again, as far as anything that they depend on has changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;
use tuf_auditor_core::{
    changes::{Change, Reach, TargetChanges, WatchPattern, Watchlist},
    fault::Quoted,
    serving::{Binding, RoleFiles},
    tuf::Delegate,
};

use super::{CachedRoles, DeepAudit, difference::Difference};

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
        let head = &self.task.head;
        let settings = self.upstream.settings;
        let patterns = &settings.watch[..];
        let top = &Delegate::top_level(self.upstream.root);
        let release = &mut self.release_of(files);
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
            paths.extend(self.paths_within(patterns, &reach, files)?);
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
}
