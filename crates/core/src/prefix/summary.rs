//! What a link remembers about the subtree that it leads to. `shape.rs` works it out.

use serde::{Deserialize, Serialize};

use super::Key;

/// What has been seen of a subtree.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SubtreeSummary {
    /// Of its top node.
    pub bit: u16,
    /// Of any leaf in it, but only the bits before `bit` count. None if none has been seen.
    pub key: Option<Key>,
    pub leaves: u64,
    /// Whether every tile of it has been read.
    pub is_whole: bool,
    pub is_wrong: bool,
}
