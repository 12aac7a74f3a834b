//! Files in a directory or in an S3 bucket, for the export, `publish` and `gc`. Nothing here knows what they say.
//!
//! A directory does its I/O on the calling thread, so these futures are for `block_on`, and not for a task.

mod bucket;
mod directory;

use std::time::SystemTime;

use anyhow::Result;
use async_trait::async_trait;
pub use bucket::Bucket;
pub use directory::{Directory, Readers};
use tuf_auditor_core::digest::Digest;

pub const JSON: &str = "application/json";
pub const REVALIDATE: &str = "no-cache";
pub const FOR_EVER: &str = "public, max-age=31536000, immutable";

/// Each part of a file but its last must be at least this long. S3 takes 10,000 parts, each of 5 MiB or more.
pub const SHORTEST_PART: usize = 8 << 20;

/// A path is relative, and has slashes between its parts. It may be a repository's text, so the caller quotes it in an
/// error.
#[async_trait(?Send)]
pub trait Blobs: Send + Sync {
    /// None for a bucket.
    fn directory(&self) -> Option<&Directory>;

    /// Fails if the file is longer than `most_bytes`. None does not prove that the file is missing, since a bucket
    /// may hide it. Only a write on the condition [`Condition::Missing`] does.
    async fn get(&self, path: &str, most_bytes: u64) -> Result<Option<StoredBlob>>;

    /// When the file was last written, by the clock of the place where it is. None means what it does for `get`.
    async fn modified(&self, path: &str) -> Result<Option<SystemTime>>;

    /// Shows `visit` the name of each file that is directly in `folder`. A bucket also says when each was written.
    async fn list(
        &self,
        folder: &str,
        visit: &mut dyn for<'a> FnMut(&'a str, Option<SystemTime>),
    ) -> Result<()>;

    /// Fails with [`Changed`] unless the condition holds. Readers see the old file or the new one, with one exception:
    /// a write to a directory that is on the condition [`Condition::Missing`] and is durable only later appears
    /// piece by piece, so it is for files that nothing names yet.
    async fn put(&self, path: &str, bytes: Vec<u8>, write: Write) -> Result<Version>;

    /// Begins a file that is too large for memory. When it is finished it replaces whatever is there, and is durable
    /// after the next [`Self::make_durable`].
    async fn put_in_parts(&self, path: &str, labels: Labels) -> Result<Box<dyn Parts>>;

    /// It is no error if the file is not there.
    async fn remove(&self, path: &str, durability: Durability) -> Result<()>;

    /// Makes all writes and removals so far durable.
    fn make_durable(&self) -> Result<()>;
}

/// A file that is being written. Dropping it before it is finished removes its parts.
#[async_trait(?Send)]
pub trait Parts: Send {
    async fn add(&mut self, part: Vec<u8>) -> Result<()>;

    async fn finish(self: Box<Self>) -> Result<()>;
}

pub struct StoredBlob {
    pub bytes: Vec<u8>,
    /// None in a directory, where a file's version is its digest. Few readers need that.
    e_tag: Option<Version>,
}

impl StoredBlob {
    pub fn version(&self) -> Version {
        self.e_tag.clone().unwrap_or_else(|| Version::of(&self.bytes))
    }
}

/// Changes when its file does. It is empty if that cannot be told, as when a server gives no ETag.
#[derive(Clone, PartialEq)]
pub struct Version(Option<String>);

impl Version {
    fn of(bytes: &[u8]) -> Self {
        Self(Some(Digest::of(bytes).to_string()))
    }
}

pub struct Write {
    pub condition: Condition,
    pub durability: Durability,
    pub labels: Labels,
}

/// What must be there for a write to take place.
#[derive(Clone)]
pub enum Condition {
    Missing,
    Unchanged(Version),
    Anything,
}

impl Condition {
    /// That the file is still as a read has found it.
    pub fn as_found(found: Option<&StoredBlob>) -> Self {
        found.map_or(Self::Missing, |stored| Self::Unchanged(stored.version()))
    }
}

/// A bucket makes every change durable at once.
#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    Now,
    /// At the next [`Blobs::make_durable`], which is far quicker for many files.
    Later,
}

/// The headers that a bucket serves a file with.
#[derive(Clone, Copy)]
pub struct Labels {
    pub content_type: &'static str,
    pub caching: &'static str,
}

/// The condition of a write did not hold.
#[derive(Debug, thiserror::Error)]
#[error(
    "it is there but cannot be read, or another process writes it; allow s3:GetObject, and export only one auditor there"
)]
pub struct Changed;
