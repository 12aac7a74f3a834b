//! Where a release's leaves are, as its timestamp says.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{MetaFile, Object};
use crate::{
    digest::Digest,
    fault::{Checked, malformed},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    /// The leaves are the entries of the snapshot, which the snapshot keys sign.
    Plain { snapshot: MetaFile },
    /// The leaves are in a sorted Merkle tree (TAP 16). A snapshot beside it is for clients that cannot read a tree.
    SortedTree { root: Digest, snapshot: Option<MetaFile> },
    /// The leaves are in a prefix tree, which is published as tiles.
    PrefixTree { root: Digest, snapshot: Option<MetaFile> },
}

/// The `merkle_root` of a timestamp, which also says what kind of tree it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MerkleRoot {
    Sorted(Digest),
    Prefix(Digest),
}

/// The mark at the start of a prefix tree's `merkle_root`. An auditor that knows only sorted trees cannot parse such a
/// root, and so neither accuses the repository nor signs the timestamp.
const OF_A_PREFIX_TREE: &str = "mpt:";

impl MerkleRoot {
    pub fn hash(self) -> Digest {
        let (Self::Sorted(hash) | Self::Prefix(hash)) = self;
        hash
    }
}

impl FromStr for MerkleRoot {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let root = match text.strip_prefix(OF_A_PREFIX_TREE) {
            Some(hex) if hex.bytes().any(|digit| digit.is_ascii_uppercase()) => None,
            Some(hex) => hex.parse().ok().map(Self::Prefix),
            None => text.parse().ok().map(Self::Sorted),
        };
        root.ok_or("expected 64 hex digits, or mpt: and 64 lower-case ones")
    }
}

impl fmt::Display for MerkleRoot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sorted(hash) => hash.fmt(formatter),
            Self::Prefix(hash) => write!(formatter, "{OF_A_PREFIX_TREE}{hash}"),
        }
    }
}

impl Serialize for MerkleRoot {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for MerkleRoot {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// Whether a release has a tree. That is all that the rules for epochs need to know of its shape, because a tree needs
/// no snapshot key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShapeKind {
    Plain,
    Tree,
}

impl Shape {
    /// Reads the shape from the `signed` part of a timestamp.
    pub(super) fn parse(signed: &Object) -> Checked<Self> {
        let snapshot =
            signed.optional("meta", |meta| meta.object()?.optional("snapshot.json", MetaFile::parse))?;
        let root = signed.optional("merkle_root", |root| root.string()?.parse().map_err(malformed))?;
        match (root, snapshot.flatten()) {
            (Some(MerkleRoot::Sorted(root)), snapshot) => Ok(Self::SortedTree { root, snapshot }),
            (Some(MerkleRoot::Prefix(root)), snapshot) => Ok(Self::PrefixTree { root, snapshot }),
            (None, Some(snapshot)) => Ok(Self::Plain { snapshot }),
            (None, None) => {
                Err(malformed("the timestamp has neither meta[\"snapshot.json\"] nor a merkle_root"))
            }
        }
    }

    /// Whether it is a tree with this root.
    pub fn has_the_root(&self, found: Option<Digest>) -> bool {
        match self {
            Self::Plain { .. } => false,
            Self::SortedTree { root, .. } | Self::PrefixTree { root, .. } => found == Some(*root),
        }
    }

    pub fn kind(&self) -> ShapeKind {
        match self {
            Self::Plain { .. } => ShapeKind::Plain,
            Self::SortedTree { .. } | Self::PrefixTree { .. } => ShapeKind::Tree,
        }
    }
}
