//! The prefix tree of TAP 16, in which a role's place follows from its name. No I/O. `docs/wire-format.md` specifies
//! it.
//!
//! A [`Tile`] is a part of a tree, with [`Link`]s where other parts go on. Files, stored pages and proofs are all
//! tiles.
//!
//! | Question | Where |
//! |---|---|
//! | What is a node's hash? | `hashes.rs` |
//! | Is this the one right tree of its leaves? | `shape.rs` |
//! | What does a lookup find, and how do two trees differ? | `place.rs`, `compare.rs` |
//! | Which tiles must an auditor read? | `reading.rs` |
//! | What shows a lookup or a wrong shape to others? | `proof.rs` |
//! | Which tiles does a release write? | `sorting.rs`, `writing.rs` |
//! | How is a tile stored, and when can it go? | `page.rs`, `sharing.rs` |

mod compare;
mod hashes;
mod page;
mod parse;
mod place;
mod proof;
mod reading;
mod shape;
mod sharing;
mod sorting;
mod summary;
#[cfg(test)]
mod tests;
mod tile;
mod writing;

pub use compare::{compare, compare_in_key_order, look_for_each};
pub use hashes::{Key, root_of};
pub use place::{Found, Place, Tiles};
pub use proof::{Proof, prove_a_lookup, prove_a_wrong_shape};
pub use reading::{Arrival, Pages, Read, Reading, Wanted};
pub use sharing::{find_tile, for_each_tile_not_in};
pub use sorting::{SortedLeaves, Sorter, Spill};
pub use tile::{Link, Tile, Tip};
pub use writing::{Cut, cut, insert};
