//! Where a release's leaves are, as its timestamp says.

use serde::{Deserialize, Serialize};

use super::{Json, MetaFile, Object};
use crate::{
    digest::Digest,
    fault::{Checked, malformed},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    /// In the snapshot, which its own keys sign.
    Plain { snapshot: MetaFile },
    /// In a sorted Merkle tree (TAP 16). A snapshot beside it is for clients that know no tree.
    SortedTree { root: Digest, snapshot: Option<MetaFile> },
}

/// All that epochs need to know of a shape: a tree needs no snapshot key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShapeKind {
    Plain,
    Tree,
}

impl Shape {
    /// `signed` is a timestamp's.
    pub(super) fn parse(signed: &Object) -> Checked<Self> {
        let snapshot =
            signed.optional("meta", |meta| meta.object()?.optional("snapshot.json", MetaFile::parse))?;
        match (signed.optional("merkle_root", Json::digest)?, snapshot.flatten()) {
            (Some(root), snapshot) => Ok(Self::SortedTree { root, snapshot }),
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
            Self::SortedTree { root, .. } => found == Some(*root),
        }
    }

    pub fn kind(&self) -> ShapeKind {
        match self {
            Self::Plain { .. } => ShapeKind::Plain,
            Self::SortedTree { .. } => ShapeKind::Tree,
        }
    }
}
