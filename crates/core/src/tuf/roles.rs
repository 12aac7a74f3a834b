//! The timestamp and snapshot roles.

use std::borrow::Cow;

use super::{Envelope, Header, Json, MerkleRoot, MetaFile, Shape, ShapeKind};
use crate::{digest::Digest, fault::Checked};

#[derive(Clone, Debug)]
pub struct Timestamp {
    pub envelope: Envelope,
    pub header: Header,
    pub shape: Shape,
}

impl Timestamp {
    pub fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let envelope = Envelope::parse(bytes, max_depth)?;
        let signed = envelope.signed().object()?;
        let header = Header::parse(&signed, "timestamp")?;
        let shape = Shape::parse(&signed)?;
        Ok(Self { envelope, header, shape })
    }

    pub fn is_plain(&self) -> bool {
        self.shape.kind() == ShapeKind::Plain
    }

    /// The timestamp's entry for `snapshot.json`, if it has one.
    pub fn snapshot(&self) -> Option<&MetaFile> {
        match &self.shape {
            Shape::Plain { snapshot } => Some(snapshot),
            Shape::SortedTree { snapshot, .. } | Shape::PrefixTree { snapshot, .. } => snapshot.as_ref(),
        }
    }

    pub fn merkle_root(&self) -> Option<MerkleRoot> {
        match self.shape {
            Shape::Plain { .. } => None,
            Shape::SortedTree { root, .. } => Some(MerkleRoot::Sorted(root)),
            Shape::PrefixTree { root, .. } => Some(MerkleRoot::Prefix(root)),
        }
    }

    /// The Merkle root, if the timestamp has a sorted tree. Only that kind of tree has Merkle files.
    pub fn sorted_root(&self) -> Option<Digest> {
        match self.shape {
            Shape::SortedTree { root, .. } => Some(root),
            Shape::Plain { .. } | Shape::PrefixTree { .. } => None,
        }
    }

    pub fn version(&self) -> u64 {
        self.header.version
    }

    pub fn digest(&self) -> Digest {
        self.envelope.digest()
    }

    pub fn pins_snapshot(&self) -> bool {
        self.snapshot().is_some_and(|listed| listed.content.is_pinned())
    }

    /// Whether the timestamp names a snapshot without a known hash, so that another snapshot of that version would fit
    /// too.
    pub fn names_snapshot_loosely(&self) -> bool {
        self.snapshot().is_some_and(|listed| !listed.content.is_pinned())
    }

    /// The number in the names of this timestamp's Merkle files, listing and delta.
    pub fn tree_version(&self) -> u64 {
        self.snapshot().map_or(self.header.version, |snapshot| snapshot.version)
    }
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub envelope: Envelope,
    pub header: Header,
}

impl Snapshot {
    pub fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let envelope = Envelope::parse(bytes, max_depth)?;
        let header = Header::parse(&envelope.signed().object()?, "snapshot")?;
        Ok(Self { envelope, header })
    }

    /// Sections 5.5.2 and 5.5.4: the file must be the one that the timestamp names.
    pub fn parse_listed(bytes: &[u8], listed: &MetaFile, max_depth: usize) -> Checked<Self> {
        listed.content.check(bytes)?;
        let snapshot = Self::parse(bytes, max_depth)?;
        listed.check_version(&snapshot.header)?;
        Ok(snapshot)
    }

    /// File names and their entries, in ascending order.
    pub fn entries(&self) -> Checked<impl Iterator<Item = (Cow<'_, str>, Json<'_>)>> {
        self.envelope.signed().object()?.required("meta", Json::members)
    }
}
