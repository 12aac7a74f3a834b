//! Where earlier releases are: in the directory that is published to, or on the server that serves it.

use anyhow::Result;
use tuf_auditor_core::{
    digest::Digest,
    tuf::{FileName, Timestamp},
};

use super::leaves::GivenLeaves;

pub(super) trait Archive {
    /// Whether it is the directory that the release goes into.
    fn is_local(&self) -> bool;
    /// The version of the newest root that was published there.
    fn root_version(&self) -> u64;
    fn timestamp(&self, name: &FileName) -> Result<Option<Timestamp>>;
    fn snapshot(&self, name: &FileName) -> Result<Option<Vec<u8>>>;
    fn listing(&self, name: &FileName) -> Result<Option<GivenLeaves>>;
    /// In the same order. They are not verified.
    fn tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>>;
    /// Those that may be a floor, newest first.
    fn timestamps(&self) -> Result<Box<dyn Iterator<Item = Result<Timestamp>> + '_>>;
}
