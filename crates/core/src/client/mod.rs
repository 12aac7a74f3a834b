//! What the built-in client accepts: the specification's workflow, with auditors, epochs and both trees.
//!
//! [`Updater::refresh`] goes through root, timestamp and snapshot, and [`Updater::find`] through the roles.

mod bounds;
mod folder;
mod leaves;
mod ports;
mod roles;
mod snapshot;
mod tiles;
mod timestamp;
mod trust_store;
mod updater;

pub use folder::MetadataFolder;
pub use ports::{Ports, ReleaseChooser, Vouched};
pub use roles::Listed;
pub use trust_store::{GivenRoot, TrustStore};
pub use updater::{UpdateOptions, Updater};
