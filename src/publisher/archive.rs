//! Where earlier releases are: in the directory that is published to, or on the server that serves it.

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    tuf::{FileName, Timestamp},
};

use super::leaves::GivenLeaves;

pub(super) trait Archive {
    /// Whether this archive is the directory that the new release goes into.
    fn is_local(&self) -> bool;
    /// The version of the newest root that was published there.
    fn root_version(&self) -> u64;
    fn timestamp(&self, name: &FileName) -> Result<Option<Timestamp>>;
    fn snapshot(&self, name: &FileName) -> Result<Option<Vec<u8>>>;
    fn listing(&self, name: &FileName) -> Result<Option<GivenLeaves>>;
    /// Reads the tiles in the order of `hashes`, with None for a missing one. They are not verified.
    fn tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>>;
    /// The timestamps that may be a floor for the new release, newest first.
    fn timestamps(&self) -> Result<Box<dyn Iterator<Item = Result<Timestamp>> + '_>>;
}
