//! What a release changed. No I/O, and no ruling depends on it.

mod delegations;
mod roots;
mod signers;
mod targets;
mod watch;
mod words;

pub use delegations::delegation_changes;
pub use roots::RootChanges;
use serde::{Deserialize, Serialize};
pub use targets::{Resolved, TargetChange, TargetChanges, TargetEvent, paths_that_differ};
pub use watch::{Doubt, Reach, VerifiedRelease, WatchPattern, Watchlist};

use crate::{
    digest::Digest,
    merkle::{Leaf, name_order},
};

const MOST_LISTED: usize = 100;
/// The most characters of a name that are recorded. A publisher chooses the names, and must not be able to fill the
/// record with them.
const LONGEST_NAME: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub repository: String,
    /// The entry's number among the repository's changes, counting from 1.
    pub sequence: u64,
    pub recorded_at: jiff::Timestamp,
    /// When the entry was last amended, if it has been.
    #[serde(default)]
    pub updated_at: Option<jiff::Timestamp>,
    pub epoch: u64,
    pub root_version: u64,
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    /// Whether this is the first release of its epoch, in which case there is nothing to compare its roles with.
    pub first_of_epoch: bool,
    /// Whether the entry is for a new root that came without a release. The timestamp fields then name the last
    /// timestamp that had passed.
    #[serde(default)]
    pub root_only: bool,
    /// If the entry may cover several releases, the version of the earliest timestamp that may have brought some of its
    /// changes.
    #[serde(default)]
    pub covers_from: Option<u64>,
    /// Whether some watched path could not be resolved in this release before the repository moved on to another.
    #[serde(default)]
    pub unresolved: bool,
    /// How its root differs from the one before, in words.
    pub root_changes: Vec<String>,
    #[serde(flatten)]
    pub roles: RoleChanges,
    /// The changes to targets and delegations. None unless a deep audit has compared the role files.
    #[serde(flatten)]
    pub targets: Option<TargetChanges>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RoleChanges {
    pub roles: Vec<RoleChange>,
    pub role_count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoleChange {
    pub name: String,
    pub previous: Option<u64>,
    pub found: Option<u64>,
}

fn shortened(name: &str) -> String {
    match name.char_indices().nth(LONGEST_NAME) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.to_owned(),
    }
}

impl RoleChanges {
    /// Records the role as changed if its old and its new leaf differ. A leaf is None if that tree lacks the role.
    pub fn note(&mut self, old: Option<Leaf>, new: Option<Leaf>) {
        let Some(leaf) = new.or(old).filter(|_| old != new) else { return };
        self.role_count += 1;
        if self.roles.len() < MOST_LISTED {
            let previous = old.map(|leaf| leaf.version);
            let found = new.map(|leaf| leaf.version);
            self.roles.push(RoleChange { name: shortened(leaf.name), previous, found });
        }
    }

    /// Sorts the listed roles by name, since a prefix tree gives them in the order of their keys.
    pub fn sort(&mut self) {
        self.roles.sort_by(|left, right| name_order(&left.name, &right.name));
    }
}

impl Change {
    pub fn cover_from(&mut self, version: u64) {
        self.covers_from = Some(self.covers_from.map_or(version, |known| known.min(version)));
    }

    /// Whether it only renews the timestamp or the snapshot.
    pub fn is_a_refresh(&self) -> bool {
        !self.first_of_epoch
            && !self.unresolved
            && self.root_changes.is_empty()
            && self.roles.role_count == 0
            && self.targets.as_ref().is_none_or(TargetChanges::is_empty)
    }
}
