//! A history in a folder, on sled.

pub(super) mod compaction;
pub(super) mod database;
pub(super) mod parts;
pub(super) mod seal;
