//! Which numbered files a directory has.

use std::collections::BTreeSet;

use anyhow::Result;
use tuf_auditor_core::{
    limits::Limits,
    tuf::{FileName, Timestamp},
};

use super::storage::Storage;

/// How much of the directory a command must know.
#[derive(Clone, Copy, PartialEq)]
pub enum Survey {
    Whole,
    /// Only its roots and its last release, if they can be found without a listing. A registry has millions of files.
    Newest,
}

/// The versions that have a numbered file, each list in ascending order.
#[derive(Default)]
pub(super) struct Numbered {
    pub roots: Vec<u64>,
    pub timestamps: Vec<u64>,
    pub snapshots: Vec<u64>,
}

impl Numbered {
    pub fn list(storage: &Storage) -> Result<Self> {
        let mut found = Self::default();
        storage.for_each_name(|name| {
            match name.split_once('.').and_then(|(number, rest)| Some((number.parse().ok()?, rest))) {
                Some((version, "root.json")) => found.roots.push(version),
                Some((version, "timestamp.json")) => found.timestamps.push(version),
                Some((version, "snapshot.json")) => found.snapshots.push(version),
                _ => {}
            }
        })?;
        for versions in [&mut found.roots, &mut found.timestamps, &mut found.snapshots] {
            versions.sort_unstable();
        }
        Ok(found)
    }
}

/// Reads the root files from version 1 on, up to the first that is missing.
pub(super) fn roots_in_a_row(storage: &Storage) -> Result<Vec<Vec<u8>>> {
    let read = |version| storage.read(&FileName::root(version), Limits::DEFAULT.root).transpose();
    (1..).map_while(read).collect()
}

/// The versions that `publish` may have given the release after `timestamp`. There can be two, since a timestamp
/// without a snapshot jumps over the last tree's number.
pub(super) fn versions_after(timestamp: &Timestamp) -> impl Iterator<Item = u64> + use<> {
    let version = timestamp.version();
    BTreeSet::from([version, version.max(timestamp.tree_version())])
        .into_iter()
        .filter_map(|it| it.checked_add(1))
}
