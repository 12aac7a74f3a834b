//! Leaves, and the sorted tree of TAP 16: paths and roots, in blocks that hash side by side. No I/O.

mod block;
mod delta;
mod expected;
mod file;
mod hashing;
mod leaf;
mod listing;
mod merge;
mod page;
mod side_by_side;
mod tree;
mod usual;

pub use block::{BLOCK_LEAVES, Block, snapshot_blocks};
pub use delta::{Delta, Paged, Piece};
pub use file::MerkleFile;
pub use hashing::{Hashed, Input, outline};
pub use leaf::{Leaf, OwnedLeaf, name_order};
pub use listing::{Lines, Listing};
pub use merge::{merge, merge_by};
pub use page::Packed;
pub(crate) use page::{push_number, take_number};
pub(crate) use side_by_side::hash_each;
pub use tree::{Levels, PathStep, Side, root_of};
pub(crate) use usual::Usual;
