//! What one commit hands to the place where a history is kept.

use std::ops::Range;

use super::Head;

/// A key and its value.
pub(super) type Record = (Vec<u8>, Vec<u8>);

pub(super) struct Commit<'a> {
    /// The generation of the head that this one was made from.
    pub replaces: u64,
    pub head: &'a Head,
    pub records: Vec<Record>,
    /// Pages that the new head no longer leads to. If the process ends before it has discarded them, the backend
    /// must.
    pub freed: &'a [Range<u64>],
}
