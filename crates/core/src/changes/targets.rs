//! Which targets a release added, changed or removed, and which of them someone watches.

use std::str::FromStr;

use glob::Pattern;
use serde::{Deserialize, Serialize};

use super::{MOST_LISTED, shortened};
use crate::{
    names::named_enum,
    tuf::{Content, wildcard},
};

/// Watched ones may go beyond the usual number, until their paths take this much.
const MOST_BYTES_OF_WATCHED: usize = 64 * 1024;
const BYTES_BESIDE_A_PATH: usize = 48;

named_enum! {
    TargetEvent { Added = "added", Changed = "changed", Removed = "removed" }
}

impl TargetEvent {
    pub fn between(old: Option<&Content>, new: Option<&Content>) -> Option<Self> {
        match (old, new) {
            (None, Some(_)) => Some(Self::Added),
            (Some(_), None) => Some(Self::Removed),
            (Some(old), Some(new)) if !is_the_same_file(old, new) => Some(Self::Changed),
            _ => None,
        }
    }
}

/// A tool may add a second kind of hash, or write one in another case.
fn is_the_same_file(old: &Content, new: &Content) -> bool {
    let mut shared = old.clone();
    shared.hashes.retain(|name, _| new.hashes.contains_key(name));
    let agree = shared.hashes.iter().all(|(name, hash)| hash.eq_ignore_ascii_case(&new.hashes[name]));
    old == new || (old.length == new.length && agree && shared.is_pinned())
}

/// A shell pattern for target paths. Its `*` also matches `/`, so that a watch errs on the side of telling.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct WatchPattern(Pattern);

impl FromStr for WatchPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match wildcard(text) {
            Ok(_) if text.is_empty() => Err("expected a target's path, or a pattern such as acme/*".into()),
            pattern => pattern.map(Self).map_err(|problem| problem.message),
        }
    }
}

impl TryFrom<String> for WatchPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl WatchPattern {
    pub fn matches(&self, path: &str) -> bool {
        self.0.matches(path)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TargetChange {
    pub path: String,
    pub change: TargetEvent,
    pub watched: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TargetChanges {
    /// The watched ones come first.
    pub targets: Vec<TargetChange>,
    pub target_count: u64,
    pub watched_count: u64,
}

impl TargetChanges {
    pub fn note(&mut self, path: &str, change: TargetEvent, watched: bool) {
        self.target_count += 1;
        self.watched_count += u64::from(watched);
        self.list(path, change, watched);
    }

    /// For what a later deep audit of the same release has found.
    pub fn extend(&mut self, more: &Self) {
        self.target_count += more.target_count;
        self.watched_count += more.watched_count;
        for target in &more.targets {
            self.list(&target.path, target.change, target.watched);
        }
    }

    fn list(&mut self, path: &str, change: TargetEvent, watched: bool) {
        let watched_so_far = self.targets.partition_point(|target| target.watched);
        if self.targets.len() >= MOST_LISTED {
            let bytes = || self.targets.iter().map(|it| it.path.len() + BYTES_BESIDE_A_PATH).sum::<usize>();
            if !watched || (watched_so_far == self.targets.len() && bytes() > MOST_BYTES_OF_WATCHED) {
                return;
            }
            self.targets.pop_if(|last| !last.watched);
        }
        let place = if watched { watched_so_far } else { self.targets.len() };
        self.targets.insert(place, TargetChange { path: shortened(path), change, watched });
    }
}
