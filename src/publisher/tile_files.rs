//! Writes tiles, and sweeps unused ones away without removing a tile that a release in progress needs.
//!
//! In a directory, the lock keeps the two apart. In a bucket, a release lands only if no other has landed since its
//! publisher read the last one. So every tile that such a release adds was written after the newest timestamp, by the
//! server's own clock, and a sweep spares all tiles that are so new.
//!
//! One race remains: a sweep lists a tile as old, and a publisher writes it again just before the sweep removes it. So
//! a sweep announces each folder in `gc.json` before listing it. A publisher that finds one of its tiles already there
//! overwrites it, waits until the announcement of that moment has ended, and writes the tile once more.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use tuf_auditor_core::{digest::Digest, limits::Limits, tuf::FileName};

use super::storage::{PAUSE, REQUESTS_AT_ONCE, Storage};
use crate::blobs::{Condition, Durability, StoredBlob};

const ANNOUNCEMENT: &str = "gc.json";
/// How long an announcement is in force. A sweep acts on a folder's listing for only a quarter of this time. The rest
/// allows for slow requests, and for clocks that differ.
const LIFE_OF_AN_ANNOUNCEMENT: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
struct Announcement {
    until: jiff::Timestamp,
    /// Makes each announcement differ from the one before.
    nonce: u64,
}

/// Each item is a tile's hash and its text. The tiles are durable once this returns.
pub(super) fn put_tiles(
    storage: &Storage,
    tiles: impl Iterator<Item = Result<(Digest, Vec<u8>)>> + Send,
) -> Result<()> {
    let put = |(hash, text)| put_tile(storage, hash, text);
    if storage.folder().is_none() {
        return storage.runtime.block_on(stream::iter(tiles).try_for_each_concurrent(REQUESTS_AT_ONCE, put));
    }
    // The iterator is dropped before the sync, or the scratch file that the tiles come from would be synced too.
    let written = tiles.par_bridge().map(|tile| storage.runtime.block_on(put(tile?)).map(|()| 1));
    let count: usize = written.try_reduce(|| 0, |left, right| Ok(left + right))?;
    if count > 0 { storage.blobs.make_durable() } else { Ok(()) }
}

async fn put_tile(storage: &Storage, hash: Digest, text: Vec<u8>) -> Result<()> {
    let path = FileName::tile(hash).url_path();
    if storage.put(&path, &text, Condition::Missing, Durability::Later).await?.is_some() {
        return Ok(());
    }
    let overwrite = async || {
        let written = storage.put(&path, &text, Condition::Anything, Durability::Now).await?;
        written.map(drop).with_context(|| format!("the server refuses to replace {}/{path}", storage.name))
    };
    if storage.folder().is_some() {
        // The tile that is there may be the half that a crash has left.
        let found = storage.get(&path, Limits::DEFAULT.tile).await;
        let is_whole = found.is_ok_and(|found| found.is_some_and(|found| found.bytes == text));
        return if is_whole { Ok(()) } else { overwrite().await };
    }
    overwrite().await?;
    wait_for_a_sweep(storage).await?;
    overwrite().await
}

/// Waits until the announcement that is there now has ended. Gives the one that is there then.
async fn wait_for_a_sweep(storage: &Storage) -> Result<Option<StoredBlob>> {
    let started = Instant::now();
    let mut first = None;
    loop {
        let Some(found) = storage.get(ANNOUNCEMENT, Limits::DEFAULT.timestamp).await? else {
            return Ok(None);
        };
        let has_ended = !is_in_force(&found) || started.elapsed() > LIFE_OF_AN_ANNOUNCEMENT;
        if has_ended || *first.get_or_insert_with(|| found.bytes.clone()) != found.bytes {
            return Ok(Some(found));
        }
        tokio::time::sleep(PAUSE).await;
    }
}

fn is_in_force(announcement: &StoredBlob) -> bool {
    let announcement = serde_json::from_slice::<Announcement>(&announcement.bytes);
    announcement.is_ok_and(|announcement| announcement.until > jiff::Timestamp::now())
}

/// Removes the tiles that no release needs.
pub(super) struct Sweep<'a> {
    pub storage: &'a Storage,
    pub is_needed: &'a dyn Fn(Digest) -> bool,
    /// The timestamp of the newest release that `is_needed` knows of.
    pub newest: FileName,
    pub dry_run: bool,
    pub removed: &'a mut dyn FnMut(Digest),
}

impl Sweep<'_> {
    pub fn run(mut self) -> Result<()> {
        let storage = self.storage;
        let newest = storage.modified(&self.newest)?;
        let spared_from = newest.with_context(|| format!("{} is gone", storage.address(&self.newest)))?;
        storage.runtime.block_on(self.sweep_every_folder(spared_from))
    }

    async fn sweep_every_folder(&mut self, spared_from: SystemTime) -> Result<()> {
        let storage = self.storage;
        // The condition for writing the next announcement. None if this sweep announces nothing.
        let mut announced = None;
        if storage.folder().is_none() && !self.dry_run {
            // A `gc` that was killed may have left an announcement, so wait for that to run out.
            let left = wait_for_a_sweep(storage).await?;
            ensure!(!left.as_ref().is_some_and(is_in_force), "another gc is at work in {}", storage.name);
            announced = Some(Condition::as_found(left.as_ref()));
        }
        for folder in (0..=u8::MAX).map(|byte| FileName::tile(Digest([byte; 32])).folders.join("/")) {
            loop {
                let deadline = announced.is_some().then(|| Instant::now() + LIFE_OF_AN_ANNOUNCEMENT / 4);
                if let Some(last) = announced {
                    announced = Some(self.announce(last).await?);
                }
                if self.sweep_a_folder(&folder, spared_from, deadline).await? {
                    break;
                }
            }
        }
        match announced {
            Some(_) => storage.blobs.remove(ANNOUNCEMENT, Durability::Now).await,
            None => Ok(()),
        }
    }

    /// Writes a new announcement if `condition` holds, and returns the condition for writing the next one.
    async fn announce(&self, condition: Condition) -> Result<Condition> {
        let until = jiff::Timestamp::now().checked_add(LIFE_OF_AN_ANNOUNCEMENT)?;
        let text = serde_json::to_vec(&Announcement { until, nonce: fastrand::u64(..) })?;
        let version = self.storage.put(ANNOUNCEMENT, &text, condition, Durability::Now).await?;
        let busy = || format!("another gc is at work in {}; try again when it has ended", self.storage.name);
        version.map(Condition::Unchanged).with_context(busy)
    }

    /// Removes the folder's unneeded tiles. Returns false if the deadline came first, so that the folder must be
    /// announced and listed again.
    async fn sweep_a_folder(
        &mut self,
        folder: &str,
        spared_from: SystemTime,
        deadline: Option<Instant>,
    ) -> Result<bool> {
        let is_in_time = || deadline.is_none_or(|deadline| Instant::now() < deadline);
        let mut garbage = Vec::new();
        let mut note = |name: &str, modified: Option<SystemTime>| {
            let is_spared = modified.is_some_and(|time| time >= spared_from);
            let tile = FileName::tile_at(&format!("{folder}/{name}"));
            garbage.extend(tile.filter(|&hash| !is_spared && !(self.is_needed)(hash)));
        };
        let address = format!("{}/{folder}", self.storage.name);
        self.storage.blobs.list(folder, &mut note).await.with_context(|| format!("cannot list {address}"))?;
        ensure!(is_in_time(), "listing {address} takes too long; try again");
        for batch in garbage.chunks(REQUESTS_AT_ONCE) {
            if !is_in_time() {
                return Ok(false);
            }
            if !self.dry_run {
                self.remove(batch).await?;
            }
            batch.iter().for_each(|&hash| (self.removed)(hash));
        }
        Ok(true)
    }

    async fn remove(&self, tiles: &[Digest]) -> Result<()> {
        let remove = async |&hash: &Digest| {
            let file = FileName::tile(hash);
            let removed = self.storage.blobs.remove(&file.url_path(), Durability::Later).await;
            removed.with_context(|| format!("cannot remove {}", self.storage.address(&file)))
        };
        stream::iter(tiles).map(remove).buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
    }
}
