//! Reads a repository's files over HTTP or from a directory.

mod attempts;

mod credentials;
mod download;
mod endpoint;
mod exchange;
mod failure;
mod given;
mod location;
mod pace;
mod pool;
mod rereading;
mod source;
mod sources;
mod transfer;

pub use credentials::SecretFile;
pub use download::Network;
pub use endpoint::Endpoint;
pub use exchange::Exchanged;
pub use failure::Failure;
pub use given::{read_map, read_root, trust_root};
pub use location::{Location, checkout_in, paths_on_disk};
pub use pool::{BusyConnection, FirstRequest, Pool, PooledClient, Priority};
pub use rereading::{Conditions, Reread};
use source::Source;
pub use source::SourceStats;
pub use sources::{BRIEF_WAIT, Sources};
pub use transfer::{Incoming, Transfer};
