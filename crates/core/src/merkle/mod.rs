//! TAP 16 trees: leaves, paths and roots, in blocks that hash side by side. No I/O.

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
pub use file::{MerkleFile, Side, Step};
pub use hashing::{Hashed, Input, outline};
pub use leaf::{Leaf, OwnedLeaf, name_order};
pub use listing::Listing;
pub use merge::merge;
pub use page::Packed;
pub use tree::{Levels, root_of};
