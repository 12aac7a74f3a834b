//! Reads a repository's files over HTTP or from a directory.

mod attempts;
mod connections;
mod credentials;
mod download;
mod exchange;
mod failure;
mod given;
mod location;
mod mirrors;
mod pace;
mod rereading;
mod source;
mod sources;
mod transfer;

pub use credentials::SecretFile;
pub use download::Network;
pub use exchange::Exchanged;
use failure::Failure;
pub use given::{read_map, read_root};
pub use location::{Location, checkout_in, paths_on_disk};
pub use mirrors::Mirrors;
pub use rereading::{Conditions, Reread};
use source::Source;
pub use source::SourceStats;
pub use sources::Sources;
pub use transfer::{Incoming, Transfer};

/// A runtime that makes progress only while the calling thread waits on it.
pub fn runtime() -> anyhow::Result<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    anyhow::Context::context(runtime, "cannot start I/O; check the limit on open files")
}
