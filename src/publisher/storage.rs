//! The directory or the bucket that a publisher writes to, by the names of TUF's files.
//!
//! A directory is locked for as long as it is open, so its writers take turns. A bucket has no lock: its writes are
//! conditional, and `tile_files.rs` says how a publisher and `gc` keep out of each other's way there.

use std::{
    fs::File,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use backon::{ExponentialBuilder, Retryable};
use futures_util::{StreamExt, TryStreamExt, stream};
use rayon::prelude::*;
use tokio::runtime::Handle;
use tuf_auditor_client::local;
use tuf_auditor_core::{
    digest::Digest,
    limits::{Limit, Limits},
    tuf::FileName,
};
use url::Url;

use crate::{
    blobs::{
        Blobs, Bucket, Changed, Condition, Directory, Durability, FOR_EVER, JSON, Labels, REVALIDATE,
        Readers, StoredBlob, Version, Write,
    },
    runtime::runtime,
};

pub(super) const REQUESTS_AT_ONCE: usize = 64;
pub(super) const PAUSE: Duration = Duration::from_millis(100);
const MOST_ATTEMPTS_AT_A_FILE: usize = 20;

pub(super) struct Storage {
    pub blobs: Box<dyn Blobs>,
    pub runtime: &'static Handle,
    /// The path or the URL, for messages.
    pub name: String,
    _lock: Option<File>,
}

pub fn is_a_bucket(place: &Path) -> bool {
    place.to_str().is_some_and(|place| place.starts_with("s3://"))
}

impl Storage {
    pub fn open(place: &Path) -> Result<Self> {
        let runtime = runtime()?;
        let name = place.display().to_string().trim_end_matches('/').to_owned();
        if !is_a_bucket(place) {
            let blobs = Box::new(Directory::new(place.to_owned(), Readers::ByTheUmask));
            return Ok(Self { blobs, runtime, name, _lock: Some(local::lock_folder(place)?) });
        }
        let is_usable = |url: &Url| url.has_host() && url.username().is_empty() && url.password().is_none();
        let url =
            Url::parse(&name).ok().filter(is_usable).context("expected a directory or s3://bucket/prefix")?;
        let bucket = Bucket::new(&url, "").with_context(|| format!("cannot use {url}"))?;
        ensure!(
            bucket.has_conditional_writes,
            "without conditional writes, two publishers could both write one version; unset AWS_CONDITIONAL_PUT"
        );
        Ok(Self { blobs: Box::new(bucket), runtime, name, _lock: None })
    }

    /// None for a bucket.
    pub fn folder(&self) -> Option<&Path> {
        self.blobs.directory().map(Directory::path)
    }

    /// The file's path within the directory or the bucket. A bucket can use the URL's path, since only files whose
    /// names need no encoding are read or written there.
    pub fn path_of(&self, file: &FileName) -> String {
        match self.folder() {
            Some(_) => PathBuf::from_iter(&file.folders).join(&*file.on_disk()).display().to_string(),
            None => file.url_path(),
        }
    }

    /// The file's whole path or URL, for a message.
    pub fn address(&self, file: &FileName) -> String {
        format!("{}/{}", self.name, self.path_of(file))
    }

    pub async fn get(&self, path: &str, limit: Limit) -> Result<Option<StoredBlob>> {
        // The files of a directory are the user's own, so they may have any size.
        let most_bytes = if self.folder().is_some() { u64::MAX } else { limit.most };
        self.blobs.get(path, most_bytes).await.with_context(|| format!("cannot read {}/{path}", self.name))
    }

    /// Writes a file, and returns None if the condition does not hold. In a bucket, the cause may be an earlier attempt
    /// of this same call, whose answer was lost.
    pub async fn put(
        &self,
        path: &str,
        bytes: &[u8],
        condition: Condition,
        durability: Durability,
    ) -> Result<Option<Version>> {
        let caching = if FileName::tile_at(path).is_some() { FOR_EVER } else { REVALIDATE };
        let labels = Labels { content_type: JSON, caching };
        let attempt = || {
            self.blobs.put(path, bytes.to_vec(), Write { condition: condition.clone(), durability, labels })
        };
        let patience = ExponentialBuilder::new().with_min_delay(PAUSE).with_jitter();
        let may_pass = |error: &anyhow::Error| self.folder().is_none() && !error.is::<Changed>();
        match attempt.retry(patience).when(may_pass).await {
            Err(error) if error.is::<Changed>() => Ok(None),
            outcome => outcome.map(Some).with_context(|| format!("cannot write {}/{path}", self.name)),
        }
    }

    pub fn read(&self, file: &FileName, limit: Limit) -> Result<Option<Vec<u8>>> {
        Ok(self.runtime.block_on(self.get(&self.path_of(file), limit))?.map(|found| found.bytes))
    }

    /// Gives the tiles in the order in which they are asked for.
    pub fn read_tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>> {
        if self.folder().is_some() {
            return hashes
                .par_iter()
                .map(|&hash| self.read(&FileName::tile(hash), Limits::DEFAULT.tile))
                .collect();
        }
        let read = async |&hash: &Digest| {
            let found = self.get(&FileName::tile(hash).url_path(), Limits::DEFAULT.tile).await?;
            Ok(found.map(|found| found.bytes))
        };
        self.runtime.block_on(stream::iter(hashes).map(read).buffered(REQUESTS_AT_ONCE).try_collect())
    }

    pub fn modified(&self, file: &FileName) -> Result<Option<SystemTime>> {
        let modified = self.runtime.block_on(self.blobs.modified(&self.path_of(file)));
        modified.with_context(|| format!("cannot read {}", self.address(file)))
    }

    /// Calls `visit` with the name of each file at the top level. The names are not collected, since a registry has
    /// millions.
    pub fn for_each_name(&self, mut visit: impl FnMut(&str)) -> Result<()> {
        let listed = self.runtime.block_on(self.blobs.list("", &mut |name, _| visit(name)));
        listed.with_context(|| format!("cannot list {}", self.name))
    }

    /// Writes the file durably, unless `stays` is true for the contents of an existing one. Returns whether the file
    /// now holds `bytes`.
    pub fn put_unless(&self, file: &FileName, bytes: &[u8], stays: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let path = self.path_of(file);
        for _ in 0..MOST_ATTEMPTS_AT_A_FILE {
            let condition = match self.runtime.block_on(self.get(&path, Limits::DEFAULT.timestamp))? {
                Some(found) if found.bytes == bytes => return Ok(true),
                Some(found) if stays(&found.bytes) => return Ok(false),
                found => Condition::as_found(found.as_ref()),
            };
            if self.runtime.block_on(self.put(&path, bytes, condition, Durability::Now))?.is_some() {
                return Ok(true);
            }
        }
        bail!("{} keeps changing, or cannot be read; allow s3:GetObject, and try again", self.address(file))
    }
}
