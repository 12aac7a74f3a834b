//! What a link remembers about the subtree that it leads to. `shape.rs` works it out.

use serde::{Deserialize, Serialize};

use super::Key;

/// What has been seen of a subtree.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SubtreeSummary {
    /// The bit at which the subtree's top node branches, or `KEY_BITS` if that node is a leaf.
    pub bit: u16,
    /// The key of any one leaf in the subtree, or None if no leaf has been seen. Only the bits before `bit` count,
    /// since all keys of a right subtree share those.
    pub key: Option<Key>,
    pub leaves: u64,
    /// Whether every tile of the subtree has been read.
    pub is_whole: bool,
    pub is_wrong: bool,
}
