//! What follows the polls.

pub(super) mod deep;
pub(super) mod export;
pub(super) mod mending;
pub(super) mod messages;
pub(super) mod targets;
