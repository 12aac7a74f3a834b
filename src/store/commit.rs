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
    /// The pages that the new head no longer refers to. The store discards them after the commit. If the process ends
    /// before that, the backend must discard them itself.
    pub freed: &'a [Range<u64>],
}
