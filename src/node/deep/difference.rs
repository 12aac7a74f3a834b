//! Which targets differ between two deep audits, as a client would find them.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{CachedRoles, ParsedRoles};
use crate::{
    changes::{TargetChanges, TargetEvent},
    digest::Digest,
    fault::separate,
    limits::DEEPEST_JSON,
    node::upstream::Upstream,
    serving::{RoleFile, RoleFiles},
    store::{LONGEST_PATH, LONGEST_QUEUE, Store},
    tuf::{Content, Delegate, Envelope, Targets, find_target},
};

/// Bounds what one publisher's delegations can cost. After it, each role is taken at its word.
const TIME_FOR_SEARCHES: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Difference {
    pub changes: TargetChanges,
    /// The paths that are new or changed, up to one more than the queue of downloads takes.
    pub fresh: Vec<String>,
}

/// What one side has in a role's file.
#[derive(Default)]
struct Listed {
    targets: BTreeMap<String, Content>,
    /// Stands for all that could be a delegation, in any of the formats.
    delegations: Vec<Digest>,
}

pub(super) struct Comparer<'a> {
    upstream: Upstream<'a>,
    store: &'a Store,
    files: [Arc<RoleFiles>; 2],
    views: [CachedRoles<'a>; 2],
    started: Instant,
    /// The paths that are noted. Several roles may list one.
    noted: HashSet<Digest>,
    difference: Difference,
}

impl<'a> Comparer<'a> {
    pub fn new(
        upstream: Upstream<'a>,
        store: &'a Store,
        parsed: &ParsedRoles,
        old_and_new: [(RoleFiles, bool); 2],
    ) -> Self {
        let sides = old_and_new.map(|(files, empty_bins)| (Arc::new(files), empty_bins));
        let files = sides.clone().map(|(files, _)| files);
        let views = sides
            .map(|(files, empty_bins)| CachedRoles::new(store, parsed, files, empty_bins).under_any_keys());
        let (noted, difference) = Default::default();
        Self { upstream, store, files, views, started: Instant::now(), noted, difference }
    }

    pub fn run(mut self) -> Result<Difference> {
        let [old, new] = self.files.clone();
        let roles = BTreeSet::from_iter(old.all().iter().chain(new.all()).map(|file| &file.role));
        let mut has_other_delegations = false;
        for role in roles {
            let (before, after) = (old.of_role(role).next(), new.of_role(role).next());
            if before.map(|it| it.file.sha256) == after.map(|it| it.file.sha256) {
                continue;
            }
            let (before, after) = (self.read(before)?, self.read(after)?);
            has_other_delegations |= before.delegations != after.delegations;
            for path in BTreeSet::from_iter(before.targets.keys().chain(after.targets.keys())) {
                if let Some(event) = TargetEvent::between(before.targets.get(path), after.targets.get(path)) {
                    self.look_up(path, Some(event))?;
                }
            }
        }
        // A delegation can hand a path to another role although neither has changed.
        if has_other_delegations && !self.upstream.settings.watch.is_empty() {
            for file in new.all() {
                for path in self.read(Some(file))?.targets.keys() {
                    if self.upstream.settings.watches(path) {
                        self.look_up(path, None)?;
                    }
                }
            }
        }
        Ok(self.difference)
    }

    fn read(&self, file: Option<&RoleFile>) -> Result<Listed> {
        let Some(file) = file else { return Ok(Listed::default()) };
        let bytes = self.store.blob(&file.file.blob)?;
        let parse = || {
            let envelope = Envelope::parse(&bytes, DEEPEST_JSON).ok()?;
            let signed = envelope.signed().object().ok()?;
            let fields = ["delegations", "keys_for_delegations", "roles"]
                .into_iter()
                .filter_map(|name| signed.get(name));
            let delegations = fields.map(|field| Digest::of(field.as_str())).collect();
            Some(Listed { targets: Targets::from_envelope(&envelope).ok()?.targets, delegations })
        };
        Ok(parse().unwrap_or_default())
    }

    /// `in_its_role` counts only if the search fails. A role may list what is not delegated to it.
    fn look_up(&mut self, path: &str, in_its_role: Option<TargetEvent>) -> Result<()> {
        let is_watched = self.upstream.settings.watches(path);
        // A flood of other changes must not use up the time for the watched ones.
        let time = if is_watched { 2 * TIME_FOR_SEARCHES } else { TIME_FOR_SEARCHES };
        let mut event = in_its_role;
        if self.started.elapsed() < time {
            let (top, [old, new]) = (Delegate::top_level(self.upstream.root), &mut self.views);
            if let (Ok(old), Ok(new)) =
                (separate(find_target(old, &top, path))?, separate(find_target(new, &top, path))?)
            {
                event = TargetEvent::between(
                    old.as_ref().map(|it| &it.content),
                    new.as_ref().map(|it| &it.content),
                );
            }
        }
        if let Some(event) = event
            && self.noted.insert(Digest::of(path))
        {
            let Difference { changes, fresh } = &mut self.difference;
            changes.note(path, event, is_watched);
            if event != TargetEvent::Removed && fresh.len() <= LONGEST_QUEUE && path.len() <= LONGEST_PATH {
                fresh.push(path.to_owned());
            }
        }
        Ok(())
    }
}
