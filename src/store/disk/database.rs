//! sled itself, with the durability and the error messages that it lacks.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Serialize, de::DeserializeOwned};

use crate::local;

/// The number of the copy follows.
const DIRECTORY_PREFIX: &str = "history-";
const CACHE_BYTES: u64 = 4 << 20;
/// sled refuses all writes after one has failed, so stop short of a full disk.
const FREE_BYTES_NEEDED: u64 = 2 << 20;

pub(in crate::store) fn damaged(folder: &Path, why: impl std::fmt::Display) -> String {
    format!(
        "the history in {} is damaged ({why}), so nothing is signed; move that folder out of the state directory, \
         then restore a backup or start again with a new key",
        folder.display()
    )
}

fn entries_of(folder: &Path, wanted: impl Fn(&str) -> bool) -> Result<Vec<PathBuf>> {
    let entries = local::if_present(fs::read_dir(folder), folder)?.into_iter().flatten().flatten();
    Ok(entries.filter(|entry| entry.file_name().to_str().is_some_and(&wanted)).map(|it| it.path()).collect())
}

pub(in crate::store) struct Database {
    pub folder: PathBuf,
    /// Counts compactions.
    pub number: u64,
    db: sled::Db,
    pub records: sled::Tree,
    pub pages: sled::Tree,
    /// sled names the files for large values by a rising number. Those below this one are synced.
    unsynced_from: AtomicU64,
    doomed: AtomicBool,
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.doomed.load(Relaxed) {
            // What stays is removed at the next start.
            _ = fs::remove_dir_all(self.path());
        }
    }
}

impl Database {
    pub fn path_in(folder: &Path, number: u64) -> PathBuf {
        folder.join(format!("{DIRECTORY_PREFIX}{number}"))
    }

    fn path(&self) -> PathBuf {
        Self::path_in(&self.folder, self.number)
    }

    pub fn all_in(folder: &Path) -> Result<Vec<PathBuf>> {
        let numbered = |name: &str| name.strip_prefix(DIRECTORY_PREFIX)?.parse::<u64>().ok();
        entries_of(folder, |name| numbered(name).is_some())
    }

    pub fn open(folder: &Path, number: u64) -> Result<Self> {
        let path = Self::path_in(folder, number);
        // sled writes an index of its log at each start. If it is killed while doing so, it takes the
        // half-written file for the newest index, and never opens again.
        for unfinished in entries_of(&path, |name| name.ends_with(".generating"))? {
            fs::remove_file(&unfinished).with_context(|| local::cannot_write(&unfinished))?;
        }
        let open = || {
            // The flusher thread would sync twice a second for every repository, busy or not.
            let db =
                sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).flush_every_ms(None).open()?;
            let (records, pages) = (db.open_tree("records")?, db.open_tree("pages")?);
            sled::Result::Ok(Self {
                folder: folder.to_owned(),
                number,
                db,
                records,
                pages,
                unsynced_from: 0.into(),
                doomed: false.into(),
            })
        };
        // sled panics on some kinds of damage.
        let opened =
            std::panic::catch_unwind(open).map_err(|_| anyhow!(damaged(folder, "sled cannot read it")))?;
        opened.map_err(|error| explain(folder, error))
    }

    /// Format 1 also has a cache of role files, which the next compaction leaves behind.
    pub fn trees(&self) -> [&sled::Tree; 2] {
        [&self.records, &self.pages]
    }

    pub fn checked<T>(&self, result: sled::Result<T>) -> Result<T> {
        result.map_err(|error| match self.doomed.load(Relaxed) {
            // Nothing depends on this database, so signing goes on.
            true => anyhow!("cannot use {}: {error}", self.path().display()),
            false => explain(&self.folder, error),
        })
    }

    pub fn damage(&self, why: impl std::fmt::Display) -> anyhow::Error {
        anyhow!(damaged(&self.folder, why))
    }

    /// Readers may still be at work in it.
    pub fn delete_when_unused(&self, delete: bool) {
        self.doomed.store(delete, Relaxed);
    }

    /// Removes what a crash during a compaction has left.
    pub fn delete_others(&self) -> Result<()> {
        for other in Self::all_in(&self.folder)?.iter().filter(|&path| *path != self.path()) {
            local::if_present(fs::remove_dir_all(other), other)?;
        }
        Ok(())
    }

    /// A record is the generation that wrote it, then JSON.
    pub fn encode(generation: u64, value: &impl Serialize) -> Result<Vec<u8>> {
        let mut bytes = generation.to_be_bytes().to_vec();
        serde_json::to_writer(&mut bytes, value)?;
        Ok(bytes)
    }

    /// None for a record from a generation after `published`.
    pub fn decode<T: DeserializeOwned>(&self, bytes: &[u8], published: u64) -> Result<Option<T>> {
        let (generation, json) =
            bytes.split_first_chunk().ok_or_else(|| self.damage("a record is cut short"))?;
        let visible = u64::from_be_bytes(*generation) <= published;
        visible
            .then(|| serde_json::from_slice(json).map_err(|_| self.damage("a record is unreadable")))
            .transpose()
    }

    pub fn read<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>, published: u64) -> Result<Option<T>> {
        self.checked(self.records.get(key))?.map_or(Ok(None), |bytes| self.decode(&bytes, published))
    }

    pub fn free_bytes(&self) -> Result<u64> {
        let free = rustix::fs::statvfs(&self.folder).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        free.with_context(|| format!("cannot use {}", self.folder.display()))
    }

    pub fn check_space(&self) -> Result<()> {
        ensure!(
            self.free_bytes()? >= FREE_BYTES_NEEDED,
            "the disk of {} is full, so nothing is signed; free some space",
            self.folder.display()
        );
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.checked(self.db.flush()).map(drop)
    }

    /// On Linux, sled's flush uses `sync_file_range`, which skips the drive's cache, and it never syncs
    /// the files that hold large values. A power cut could undo either.
    pub fn make_durable(&self) -> Result<()> {
        self.flush()?;
        let (path, from) = (self.path(), self.unsynced_from.load(Relaxed));
        let blobs = path.join("blobs");
        let mut next = from;
        for entry in fs::read_dir(&blobs).with_context(|| local::cannot_write(&blobs))?.flatten() {
            let number = entry.file_name().to_str().and_then(|name| name.parse::<u64>().ok());
            if let Some(number) = number.filter(|&number| number >= from) {
                local::if_present(fs::File::open(entry.path()).and_then(|file| file.sync_all()), &blobs)?;
                next = next.max(number + 1);
            }
        }
        if next != from {
            local::sync(&blobs)?;
        }
        if from == 0 {
            [&path.join("conf"), &path, &self.folder].into_iter().try_for_each(|path| local::sync(path))?;
        }
        self.unsynced_from.store(next.max(1), Relaxed);
        local::sync(&path.join("db"))
    }

    pub fn size_on_disk(&self) -> u64 {
        self.db.size_on_disk().unwrap_or(0)
    }
}

fn explain(folder: &Path, error: sled::Error) -> anyhow::Error {
    match error {
        sled::Error::Io(error) if error.kind() != std::io::ErrorKind::UnexpectedEof => anyhow!(
            "cannot use the history in {}: {error}; nothing is signed until the disk is writable, has space, \
             and the auditor is restarted",
            folder.display()
        ),
        sled::Error::Corruption { .. } => anyhow!(damaged(folder, "a checksum is wrong")),
        other => anyhow!(damaged(folder, other)),
    }
}
