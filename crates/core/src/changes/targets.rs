//! Which targets a release added, changed or removed.

use serde::{Deserialize, Serialize};

use super::{MOST_LISTED, shortened};
use crate::{
    digest::Digest,
    names::named_enum,
    tuf::{Content, FoundTarget, Targets},
};

/// Changes to watched targets are listed even beyond `MOST_LISTED`, until the list takes this many bytes.
const MOST_BYTES_OF_WATCHED: usize = 64 * 1024;
const BYTES_BESIDE_A_PATH: usize = 48;

named_enum! {
    TargetEvent { Added = "added", Changed = "changed", Removed = "removed" }
}

named_enum! {
    Aspect { Length = "length", Hashes = "hashes", Custom = "custom", Role = "role" }
}

/// All that a client's search finds out about a target.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resolved {
    content: Content,
    custom: Option<Digest>,
    role: String,
}

impl Resolved {
    pub fn of(found: FoundTarget) -> Self {
        Self { content: found.content, custom: found.custom, role: found.listed_by.role.to_string() }
    }

    /// What one role says, whether or not a search would come to it.
    pub fn in_role(name: &str, role: &Targets, path: &str) -> Option<Self> {
        let content = role.targets.get(path)?.clone();
        Some(Self { content, custom: role.customs.get(path).copied(), role: name.to_owned() })
    }
}

/// The paths that two versions of a role list differently.
pub fn paths_that_differ<'a>(
    old: Option<&'a Targets>,
    new: Option<&'a Targets>,
) -> impl Iterator<Item = &'a str> {
    let entry =
        |role: Option<&'a Targets>, path: &str| Some((role?.targets.get(path)?, role?.customs.get(path)));
    let paths = |role: Option<&'a Targets>| role.into_iter().flat_map(|role| role.targets.keys());
    let mut all = Vec::from_iter(paths(old).chain(paths(new)).map(String::as_str));
    all.sort();
    all.dedup();
    all.into_iter().filter(move |path| entry(old, path) != entry(new, path))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TargetChange {
    pub path: String,
    pub change: TargetEvent,
    pub watched: bool,
    /// The role that lists it, or that listed it last.
    #[serde(default)]
    pub role: Option<String>,
    #[serde(default)]
    pub differs: Vec<Aspect>,
}

impl TargetChange {
    /// How a target differs between two releases, or None if it does not. Even a hash that is only added counts as a
    /// change: it may be the hash of another file, and be the only one listed next time.
    pub fn between(path: &str, old: Option<&Resolved>, new: Option<&Resolved>) -> Option<Self> {
        let (change, role, differs) = match (old, new) {
            _ if old == new => return None,
            (Some(old), Some(new)) => {
                let is_different = |aspect: &Aspect| match aspect {
                    Aspect::Length => old.content.length != new.content.length,
                    Aspect::Hashes => old.content.hashes != new.content.hashes,
                    Aspect::Custom => old.custom != new.custom,
                    Aspect::Role => old.role != new.role,
                };
                (TargetEvent::Changed, &new.role, Aspect::ALL.iter().copied().filter(is_different).collect())
            }
            (Some(old), None) => (TargetEvent::Removed, &old.role, Vec::new()),
            (None, _) => (TargetEvent::Added, &new?.role, Vec::new()),
        };
        Some(Self { path: path.to_owned(), change, watched: false, role: Some(shortened(role)), differs })
    }
}

/// The changes to targets and delegations, which only the role files show.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TargetChanges {
    /// The listed changes, with those to watched targets first.
    pub targets: Vec<TargetChange>,
    pub target_count: u64,
    pub watched_count: u64,
    /// One sentence for each listed change to a delegation.
    #[serde(default)]
    pub delegation_changes: Vec<String>,
    #[serde(default)]
    pub delegation_change_count: u64,
}

impl TargetChanges {
    pub fn is_empty(&self) -> bool {
        self.target_count == 0 && self.delegation_change_count == 0
    }

    pub fn note(&mut self, change: &TargetChange) {
        self.target_count += 1;
        self.watched_count += u64::from(change.watched);
        self.list(change);
    }

    pub fn note_a_delegation(&mut self, sentence: String) {
        self.delegation_change_count += 1;
        if self.delegation_changes.len() < MOST_LISTED {
            self.delegation_changes.push(sentence);
        }
    }

    /// Adds what a later deep audit of the same release has found.
    pub fn extend(&mut self, more: &Self) {
        self.target_count += more.target_count;
        self.watched_count += more.watched_count;
        more.targets.iter().for_each(|change| self.list(change));
        self.delegation_change_count += more.delegation_change_count;
        self.delegation_changes.extend(more.delegation_changes.iter().cloned());
        self.delegation_changes.truncate(MOST_LISTED);
    }

    fn list(&mut self, change: &TargetChange) {
        let watched_so_far = self.targets.partition_point(|target| target.watched);
        if self.targets.len() >= MOST_LISTED {
            let bytes = || {
                self.targets
                    .iter()
                    .map(|it| it.path.len() + it.role.as_ref().map_or(0, String::len) + BYTES_BESIDE_A_PATH)
                    .sum::<usize>()
            };
            if !change.watched || (watched_so_far == self.targets.len() && bytes() > MOST_BYTES_OF_WATCHED) {
                return;
            }
            self.targets.pop_if(|last| !last.watched);
        }
        let place = if change.watched { watched_so_far } else { self.targets.len() };
        self.targets.insert(place, TargetChange { path: shortened(&change.path), ..change.clone() });
    }
}
