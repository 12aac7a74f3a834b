//! What the judge is told about one timestamp. These are facts, and none is a verdict.

use std::ops::Range;

use super::Authentic;
use crate::{
    audit::{Comparison, Sighting, SignedSnapshot, Violation},
    digest::Digest,
    fault::Checked,
    merkle::OwnedLeaf,
};

/// Where a timestamp was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    /// As a mirror's `timestamp.json`.
    Mirror,
    /// As `N.timestamp.json`.
    Backlog,
    Peer,
}

/// Each names the field of the [`Case`] that the judge waits for.
#[derive(Clone, Debug, PartialEq)]
pub enum Need {
    Rival,
    RivalsSnapshot,
    RefusedVersions(Range<u64>),
    Snapshot,
    Leaves,
    FallenLeaves,
    MerkleFiles,
    NewestTimestamp,
    NextRoot,
}

/// A field is None until the judge has needed it.
pub struct Case<'a> {
    pub timestamp: &'a Authentic,
    pub source: Source,
    /// What is on record about it, if it was seen before.
    pub sighting: Option<Sighting>,
    /// Another timestamp that is on record with its version in this epoch.
    pub rival: Option<Option<Rival>>,
    pub rivals_snapshot: Option<Checked<NamedSnapshot>>,
    /// How many versions of the range were refused in this epoch.
    pub refused_versions: Option<u64>,
    pub snapshot: Option<Checked<NamedSnapshot>>,
    /// From the snapshot if the timestamp names one, even if that is badly signed.
    pub leaves: Option<Checked<Rebuilt>>,
    pub fallen_leaves: Option<Vec<FallenLeaf>>,
    /// Whether clients can get every leaf: its Merkle file or its tiles are there and right.
    pub merkle_files: Option<Checked<()>>,
    /// What the repository serves now.
    pub newest_timestamp: Option<Checked<Authentic>>,
    /// Whether a root has appeared since the poll began.
    pub has_next_root: Option<bool>,
}

impl<'a> Case<'a> {
    pub fn new(timestamp: &'a Authentic, source: Source, sighting: Option<Sighting>) -> Self {
        Self {
            timestamp,
            source,
            sighting,
            rival: None,
            rivals_snapshot: None,
            refused_versions: None,
            snapshot: None,
            leaves: None,
            fallen_leaves: None,
            merkle_files: None,
            newest_timestamp: None,
            has_next_root: None,
        }
    }
}

/// A leaf of history, and the lower one that has a valid path to the timestamp's Merkle root. None where a path
/// through a prefix tree shows that there is none.
pub type FallenLeaf = (OwnedLeaf, Option<OwnedLeaf>);

pub struct Rival {
    pub timestamp: Authentic,
    pub sighting: Sighting,
}

pub struct NamedSnapshot {
    pub signed: SignedSnapshot,
    /// The last epoch in which it passed.
    pub passed_in: Option<u64>,
}

/// A tree that was built from leaves, whoever sent them.
pub struct Rebuilt {
    pub count: u64,
    /// As a tree of the timestamp's kind.
    pub root: Option<Digest>,
    /// Its first leaf that is out of order, or its wrong shape. Such a tree is not compared.
    pub disorder: Option<Violation>,
    /// How it differs from the last passed tree.
    pub changes: Comparison,
}
