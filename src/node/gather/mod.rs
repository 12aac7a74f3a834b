//! Downloads what a timestamp names, and rebuilds its tree.

mod examine;
mod merkle_files;
mod tree_sources;
mod walk;

pub use examine::{Examination, Found, Warrant};
pub use merkle_files::go_on_if;
