//! Where a publisher's files are: a directory or a bucket. Nothing here knows what they say.

mod bucket;
mod folder;

use std::{path::Path, time::SystemTime};

use anyhow::Result;
use tuf_auditor_core::{digest::Digest, limits::Limit, tuf::FileName};

/// A tile's hash and its text.
pub type TileFiles<'a> = Box<dyn Iterator<Item = Result<(Digest, Vec<u8>)>> + Send + 'a>;

pub trait Storage {
    /// None for a bucket. A directory is locked for as long as this value lives, so its writers take turns.
    fn folder(&self) -> Option<&Path>;

    /// For a message.
    fn address(&self, file: &FileName) -> String;

    fn read(&self, file: &FileName, limit: Limit) -> Result<Option<Vec<u8>>>;

    /// In the same order.
    fn read_tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>>;

    fn modified(&self, file: &FileName) -> Result<Option<SystemTime>>;

    /// Of the files at the top. A registry has millions there.
    fn for_each_name(&self, visit: &mut dyn FnMut(&str)) -> Result<()>;

    /// They are durable once it returns, and no [`Self::sweep`] removes them unless another release lands first.
    fn put_tiles(&self, tiles: TileFiles) -> Result<()>;

    /// Writes the file durably, unless one is there that `stays`. Says whether the file is now this one.
    fn put_unless(&self, file: &FileName, bytes: &[u8], stays: &dyn Fn(&[u8]) -> bool) -> Result<bool>;

    /// Removes the tiles that no release needs.
    fn sweep(&self, sweep: Sweep) -> Result<()>;
}

pub struct Sweep<'a> {
    pub is_needed: &'a dyn Fn(Digest) -> bool,
    /// The timestamp of the newest release that `is_needed` knows of.
    pub newest: FileName,
    pub dry_run: bool,
    pub removed: &'a mut dyn FnMut(Digest),
}

pub fn is_a_bucket(place: &Path) -> bool {
    place.to_str().is_some_and(|place| place.starts_with("s3://"))
}

pub fn open(place: &Path) -> Result<Box<dyn Storage>> {
    Ok(match place.to_str().filter(|_| is_a_bucket(place)) {
        Some(url) => Box::new(bucket::Bucket::open(url)?),
        None => Box::new(folder::Folder::lock(place)?),
    })
}

/// Each that a tile can be in.
fn folders_of_tiles() -> impl Iterator<Item = String> {
    (0..=u8::MAX).map(|byte| FileName::tile(Digest([byte; 32])).folders.join("/"))
}

pub(super) use folder::file_names;
