//! A publisher's files in an S3 bucket, which has no lock.
//!
//! A release lands only if none has since its publisher read the last. So every tile that a release still to come may
//! need was written after the newest timestamp, by the server's own clock, and a sweep spares those.
//!
//! That leaves a tile which a sweep has listed as old, and which a publisher writes again before it is removed. So a
//! sweep announces each folder in `gc.json`. A publisher that meets a tile of its own writes it, waits until the folder
//! of that moment is done, and writes it once more.

use std::{
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use backon::{ExponentialBuilder, Retryable};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tuf_auditor_core::{
    digest::Digest,
    limits::{Limit, Limits},
    tuf::FileName,
};
use url::Url;

use super::{Storage, Sweep, TileFiles, folders_of_tiles};
use crate::{
    runtime::runtime,
    s3::{Changed, S3, Stored, Version},
};

const REQUESTS_AT_ONCE: usize = 64;
const FOR_EVER: &str = "public, max-age=31536000, immutable";
const REVALIDATE: &str = "no-cache";
const ANY_VERSION: Option<Version> = Some(Version(None));
const MOST_ATTEMPTS_AT_A_FILE: usize = 20;

const ANNOUNCEMENT: &str = "gc.json";
/// A sweep acts on a listing for a quarter of this. The rest is for slow requests, and for clocks that differ.
const LIFE_OF_AN_ANNOUNCEMENT: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
struct Announcement {
    until: jiff::Timestamp,
    /// Makes each one differ.
    nonce: u64,
}

pub(super) struct Bucket {
    url: String,
    s3: S3,
    runtime: &'static Handle,
}

impl Bucket {
    pub fn open(text: &str) -> Result<Self> {
        let is_usable = |url: &Url| url.has_host() && url.username().is_empty() && url.password().is_none();
        let url =
            Url::parse(text).ok().filter(is_usable).context("expected a directory or s3://bucket/prefix")?;
        let s3 = S3::new(&url, "").with_context(|| format!("cannot use {url}"))?;
        ensure!(
            s3.has_conditional_writes,
            "without conditional writes, two publishers could both write one version; unset AWS_CONDITIONAL_PUT"
        );
        Ok(Self { url: url.as_str().trim_end_matches('/').to_owned(), s3, runtime: runtime()? })
    }

    async fn get(&self, path: &str, limit: Limit) -> Result<Option<Stored>> {
        self.s3.get(path, limit.most).await.with_context(|| format!("cannot read {}/{path}", self.url))
    }

    /// None if the file is not the one that it `replaces`. That may be by an attempt whose answer was lost.
    async fn put(
        &self,
        path: &str,
        bytes: &[u8],
        caching: &'static str,
        replaces: Option<Version>,
    ) -> Result<Option<Version>> {
        let attempt = || self.s3.put(path, bytes.to_vec(), caching, replaces.clone());
        let patience = ExponentialBuilder::new().with_min_delay(PAUSE).with_jitter();
        match attempt.retry(patience).when(|error| !error.is::<Changed>()).await {
            Err(error) if error.is::<Changed>() => Ok(None),
            outcome => outcome.map(Some).with_context(|| format!("cannot write {}/{path}", self.url)),
        }
    }

    async fn put_tile(&self, hash: Digest, text: Vec<u8>) -> Result<()> {
        let path = FileName::tile(hash).url_path();
        if self.put(&path, &text, FOR_EVER, None).await?.is_some() {
            return Ok(());
        }
        let overwrite = async || {
            let written = self.put(&path, &text, FOR_EVER, ANY_VERSION).await?;
            written.map(drop).with_context(|| format!("the server refuses to replace {}/{path}", self.url))
        };
        overwrite().await?;
        self.wait_for_a_sweep().await?;
        overwrite().await
    }

    /// Until the announcement that is there now has ended. Gives what is there then.
    async fn wait_for_a_sweep(&self) -> Result<Option<Stored>> {
        let started = Instant::now();
        let mut first = None;
        loop {
            let Some(found) = self.get(ANNOUNCEMENT, Limits::DEFAULT.timestamp).await? else {
                return Ok(None);
            };
            let has_ended = !is_in_force(&found) || started.elapsed() > LIFE_OF_AN_ANNOUNCEMENT;
            if has_ended || *first.get_or_insert_with(|| found.bytes.clone()) != found.bytes {
                return Ok(Some(found));
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn announce(&self, replaces: Option<Version>) -> Result<Version> {
        let until = jiff::Timestamp::now().checked_add(LIFE_OF_AN_ANNOUNCEMENT)?;
        let text = serde_json::to_vec(&Announcement { until, nonce: fastrand::u64(..) })?;
        let version = self.put(ANNOUNCEMENT, &text, REVALIDATE, replaces).await?;
        version.with_context(|| format!("another gc is at work in {}; try again when it has ended", self.url))
    }

    async fn sweep_every_folder(&self, sweep: Sweep<'_>) -> Result<()> {
        let newest = self.s3.modified(&path_of(&sweep.newest)).await?;
        let spared_from = newest.with_context(|| format!("{} is gone", self.address(&sweep.newest)))?;
        let mut announced = None;
        if !sweep.dry_run {
            // One that was left by a gc that was killed runs out.
            let left = self.wait_for_a_sweep().await?;
            ensure!(!left.as_ref().is_some_and(is_in_force), "another gc is at work in {}", self.url);
            announced = left.map(|left| left.version);
        }
        for folder in folders_of_tiles() {
            let mut is_done = false;
            while !is_done {
                let deadline = Instant::now() + LIFE_OF_AN_ANNOUNCEMENT / 4;
                if !sweep.dry_run {
                    announced = Some(self.announce(announced).await?);
                }
                let mut garbage = self.older_tiles_in(&folder, spared_from).await?;
                garbage.retain(|&hash| !(sweep.is_needed)(hash));
                ensure!(Instant::now() < deadline, "listing {}/{folder} takes too long; try again", self.url);
                is_done = true;
                for batch in garbage.chunks(REQUESTS_AT_ONCE) {
                    if !sweep.dry_run {
                        is_done = Instant::now() < deadline;
                        if !is_done {
                            break;
                        }
                        self.remove(batch).await?;
                    }
                    batch.iter().for_each(|&hash| (sweep.removed)(hash));
                }
            }
        }
        if sweep.dry_run { Ok(()) } else { self.s3.remove(ANNOUNCEMENT).await }
    }

    async fn older_tiles_in(&self, folder: &str, than: SystemTime) -> Result<Vec<Digest>> {
        let files =
            self.s3.list(folder).await.with_context(|| format!("cannot list {}/{folder}", self.url))?;
        let older = files.into_iter().filter(|(_, modified)| *modified < than);
        Ok(older.filter_map(|(name, _)| FileName::tile_at(&format!("{folder}/{name}"))).collect())
    }

    async fn remove(&self, tiles: &[Digest]) -> Result<()> {
        let remove = async |&hash: &Digest| {
            let file = FileName::tile(hash);
            self.s3
                .remove(&path_of(&file))
                .await
                .with_context(|| format!("cannot remove {}", self.address(&file)))
        };
        stream::iter(tiles).map(remove).buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
    }
}

fn is_in_force(announcement: &Stored) -> bool {
    let announcement = serde_json::from_slice::<Announcement>(&announcement.bytes);
    announcement.is_ok_and(|announcement| announcement.until > jiff::Timestamp::now())
}

/// Only files whose names need no encoding are read or written here.
fn path_of(file: &FileName) -> String {
    file.url_path()
}

impl Storage for Bucket {
    fn folder(&self) -> Option<&Path> {
        None
    }

    fn address(&self, file: &FileName) -> String {
        format!("{}/{}", self.url, path_of(file))
    }

    fn read(&self, file: &FileName, limit: Limit) -> Result<Option<Vec<u8>>> {
        Ok(self.runtime.block_on(self.get(&path_of(file), limit))?.map(|found| found.bytes))
    }

    fn read_tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>> {
        let read = async |&hash: &Digest| {
            Ok(self
                .get(&path_of(&FileName::tile(hash)), Limits::DEFAULT.tile)
                .await?
                .map(|found| found.bytes))
        };
        self.runtime.block_on(stream::iter(hashes).map(read).buffered(REQUESTS_AT_ONCE).try_collect())
    }

    fn modified(&self, file: &FileName) -> Result<Option<SystemTime>> {
        let modified = self.runtime.block_on(self.s3.modified(&path_of(file)));
        modified.with_context(|| format!("cannot read {}", self.address(file)))
    }

    fn for_each_name(&self, visit: &mut dyn FnMut(&str)) -> Result<()> {
        let files =
            self.runtime.block_on(self.s3.list("")).with_context(|| format!("cannot list {}", self.url))?;
        files.iter().for_each(|(name, _)| visit(name));
        Ok(())
    }

    fn put_tiles(&self, tiles: TileFiles) -> Result<()> {
        let put = |(hash, text)| self.put_tile(hash, text);
        self.runtime.block_on(stream::iter(tiles).try_for_each_concurrent(REQUESTS_AT_ONCE, put))
    }

    fn put_unless(&self, file: &FileName, bytes: &[u8], stays: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        let path = path_of(file);
        for _ in 0..MOST_ATTEMPTS_AT_A_FILE {
            let replaces = match self.runtime.block_on(self.get(&path, Limits::DEFAULT.timestamp))? {
                Some(found) if found.bytes == bytes => return Ok(true),
                Some(found) if stays(&found.bytes) => return Ok(false),
                found => found.map(|found| found.version),
            };
            if self.runtime.block_on(self.put(&path, bytes, REVALIDATE, replaces))?.is_some() {
                return Ok(true);
            }
        }
        bail!("{} keeps changing, or cannot be read; allow s3:GetObject, and try again", self.address(file))
    }

    fn sweep(&self, sweep: Sweep) -> Result<()> {
        self.runtime.block_on(self.sweep_every_folder(sweep))
    }
}
