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
pub enum TimestampSource {
    /// It was a mirror's current `timestamp.json`.
    Mirror,
    /// It was an earlier `N.timestamp.json`, found in a catch-up.
    Backlog,
    Peer,
}

/// A fact that the judge lacks. Each variant names the field of the [`Case`] that the caller must fill in.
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

/// The facts about one timestamp. Each field from `rival` on is None until the judge has asked for it with a [`Need`].
pub struct Case<'a> {
    pub timestamp: &'a Authentic,
    pub source: TimestampSource,
    /// What is on record about the timestamp, if it was seen before.
    pub sighting: Option<Sighting>,
    /// Another timestamp that is on record with its version in this epoch.
    pub rival: Option<Option<Rival>>,
    pub rivals_snapshot: Option<Checked<NamedSnapshot>>,
    /// How many of the versions in [`Need::RefusedVersions`] were refused in this epoch.
    pub refused_versions: Option<u64>,
    pub snapshot: Option<Checked<NamedSnapshot>>,
    /// The release's leaves, rebuilt into a tree. They come from the snapshot if the timestamp names one, even if that
    /// snapshot is badly signed.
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
    pub fn new(timestamp: &'a Authentic, source: TimestampSource, sighting: Option<Sighting>) -> Self {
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

/// A role's leaf in the history, and a leaf with a lower version that has a valid path to the timestamp's Merkle root.
/// The second is None if a path through a prefix tree shows that the role is gone.
pub type FallenLeaf = (OwnedLeaf, Option<OwnedLeaf>);

pub struct Rival {
    pub timestamp: Authentic,
    pub sighting: Sighting,
}

pub struct NamedSnapshot {
    pub signed: SignedSnapshot,
    /// The last epoch in which this snapshot passed, if it ever did.
    pub passed_in: Option<u64>,
}

/// A tree that was built from leaves, whoever sent them.
pub struct Rebuilt {
    pub count: u64,
    /// The root that the leaves give, in the kind of tree that the timestamp has.
    pub root: Option<Digest>,
    /// The violation, if a leaf is out of order or the tree has a wrong shape. Such a tree is not compared with the
    /// history.
    pub disorder: Option<Violation>,
    /// How it differs from the last passed tree.
    pub changes: Comparison,
}
