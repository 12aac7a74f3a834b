//! How the role files of two deep audits differ: in their delegations, and in the targets that a client would find.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tuf_auditor_core::{
    changes::{Resolved, TargetChange, TargetChanges, TargetEvent, delegation_changes, paths_that_differ},
    digest::Digest,
    fault::separate,
    serving::{RoleFile, RoleFiles},
    tuf::{Delegate, Targets, find_target},
};

use super::{CachedRoles, DeepAudit};
use crate::store::{LONGEST_PATH, LONGEST_QUEUE};

/// Clients wait for the deep audit. After this, each role is taken at its word on the targets that nobody watches.
const TIME_FOR_SEARCHES: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Difference {
    pub changes: TargetChanges,
    /// The paths that are new or changed, up to one more than the queue of downloads takes.
    pub fresh: Vec<String>,
    /// The watched paths that some role lists differently. They are left to the watch.
    pub watched_paths: BTreeSet<String>,
    /// The roles that can change the search for a path without listing it.
    pub rearranged: BTreeSet<String>,
}

impl Difference {
    pub fn note(&mut self, change: &TargetChange) {
        self.changes.note(change);
        let has_room = self.fresh.len() <= LONGEST_QUEUE && change.path.len() <= LONGEST_PATH;
        if change.change != TargetEvent::Removed && has_room {
            self.fresh.push(change.path.clone());
        }
    }
}

pub(super) struct Comparer<'a> {
    audit: &'a DeepAudit<'a>,
    views: [CachedRoles<'a>; 2],
    started: Instant,
    /// The paths that are noted. Several roles may list one.
    noted: HashSet<Digest>,
    difference: Difference,
}

impl<'a> Comparer<'a> {
    /// Each side is its files, and whether its other bins are empty.
    pub fn compare(audit: &'a DeepAudit, old_and_new: [(Arc<RoleFiles>, bool); 2]) -> Result<Difference> {
        let views =
            old_and_new.clone().map(|(files, empty_bins)| audit.view_of(files, empty_bins).under_any_keys());
        let mut comparer = Self {
            audit,
            views,
            started: Instant::now(),
            noted: HashSet::new(),
            difference: Difference::default(),
        };
        let [(old, _), (new, _)] = &old_and_new;
        for (role, before, after) in old.roles_that_differ_in(new) {
            comparer.compare_a_role(role, before, after)?;
        }
        Ok(comparer.difference)
    }

    fn compare_a_role(&mut self, name: &str, before: &[RoleFile], after: &[RoleFile]) -> Result<()> {
        let old = self.read(before)?;
        let new = self.read(after)?;
        let old = old.as_deref();
        let new = new.as_deref();
        let [old_digests, new_digests] =
            [old, new].map(|role| role.map_or(&[][..], |it| &it.delegation_digests));
        if old_digests != new_digests {
            let [old, new] = [old, new].map(|role| role.map(|role| &role.delegations));
            delegation_changes(name, old, new, |sentence| {
                self.difference.changes.note_a_delegation(sentence)
            });
        }
        let delegates = [old, new].into_iter().flatten().any(|role| !role.delegations.is_empty());
        // Under several sets of keys, a role may have several files.
        if (delegates && old_digests != new_digests) || before.len() > 1 || after.len() > 1 {
            self.difference.rearranged.insert(name.to_owned());
        }
        for path in paths_that_differ(old, new) {
            if self.audit.upstream.settings.watches(path) {
                self.difference.watched_paths.insert(path.to_owned());
                continue;
            }
            let listed = || [old, new].map(|role| Resolved::in_role(name, role?, path));
            let [before, after] = self.search_both(path)?.unwrap_or_else(listed);
            if let Some(change) = TargetChange::between(path, before.as_ref(), after.as_ref())
                && self.noted.insert(Digest::of(path))
            {
                self.difference.note(&change);
            }
        }
        Ok(())
    }

    fn read(&self, files: &[RoleFile]) -> Result<Option<Arc<Targets>>> {
        let Some(file) = files.iter().find(|file| file.delegate.is_some()) else { return Ok(None) };
        Ok(separate(self.audit.parsed.get(self.audit.store, file))?.ok())
    }

    /// A role may list what is not delegated to it. None if a search fails.
    fn search_both(&mut self, path: &str) -> Result<Option<[Option<Resolved>; 2]>> {
        if self.started.elapsed() > TIME_FOR_SEARCHES {
            return Ok(None);
        }
        let top = Delegate::top_level(self.audit.upstream.root);
        let [old, new] = &mut self.views;
        Ok(match (separate(find_target(old, &top, path))?, separate(find_target(new, &top, path))?) {
            (Ok(old), Ok(new)) => Some([old, new].map(|found| found.map(Resolved::of))),
            _ => None,
        })
    }
}
