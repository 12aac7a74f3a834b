//! sled itself, with the durability and the error messages that it lacks.

use std::{
    collections::BTreeSet,
    fs,
    ops::Range,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use sled::IVec;
use tuf_auditor_client::local;

use super::descriptors::with_a_descriptor;
use crate::store::{commit::Record, encoding::decode};

/// A database's folder is named with this prefix, and then its `number`.
const DIRECTORY_PREFIX: &str = "history-";
const LONGEST_CLOSING: Duration = Duration::from_secs(10);
const CACHE_BYTES: u64 = 4 << 20;
/// sled refuses all writes after one has failed, so stop short of a full disk.
const FREE_BYTES_NEEDED: u64 = 2 << 20;

pub(super) fn damaged(folder: &Path, why: impl std::fmt::Display) -> String {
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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Table {
    Records,
    Pages,
    /// Says where in the page file each large page is.
    Places,
}

impl Table {
    /// The tables that a compaction copies. Format 1 also has a table of cached role files, which is thereby dropped.
    pub const ALL: [Self; 3] = [Self::Records, Self::Pages, Self::Places];
}

type ChangedKeys = BTreeSet<(Table, Vec<u8>)>;

pub(super) struct SledDatabase {
    pub folder: PathBuf,
    /// The `N` in the folder's name `history-N`. Each compaction raises it by one.
    pub number: u64,
    db: sled::Db,
    records: sled::Tree,
    pages: sled::Tree,
    places: sled::Tree,
    /// sled names the files for large values by a rising number. Those below this one are synced.
    unsynced_from: AtomicU64,
    doomed: AtomicBool,
    /// During a compaction, the keys that it must copy again.
    changes: Mutex<Option<ChangedKeys>>,
}

impl Drop for SledDatabase {
    fn drop(&mut self) {
        if self.doomed.load(Relaxed) {
            // If this fails, the next start removes what is left.
            _ = fs::remove_dir_all(self.path());
        }
    }
}

impl SledDatabase {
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
        wait_until_it_is_closed(&path);
        // sled writes an index of its log at each start. If it is killed while doing so, it takes the
        // half-written file for the newest index, and never opens again.
        for unfinished in entries_of(&path, |name| name.ends_with(".generating"))? {
            fs::remove_file(&unfinished).with_context(|| local::cannot_write(&unfinished))?;
        }
        let open = || {
            // The flusher thread would sync twice a second for every repository, busy or not.
            let db =
                sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).flush_every_ms(None).open()?;
            sled::Result::Ok(Self {
                folder: folder.to_owned(),
                number,
                records: db.open_tree("records")?,
                pages: db.open_tree("pages")?,
                places: db.open_tree("places")?,
                db,
                unsynced_from: 0.into(),
                doomed: false.into(),
                changes: Mutex::default(),
            })
        };
        // sled panics on some kinds of damage.
        let opened =
            std::panic::catch_unwind(open).map_err(|_| anyhow!(damaged(folder, "sled cannot read it")))?;
        opened.map_err(|error| explain(folder, error))
    }

    fn tree(&self, table: Table) -> &sled::Tree {
        match table {
            Table::Records => &self.records,
            Table::Pages => &self.pages,
            Table::Places => &self.places,
        }
    }

    fn checked<T>(&self, result: sled::Result<T>) -> Result<T> {
        result.map_err(|error| match self.doomed.load(Relaxed) {
            // This is an unfinished copy or a replaced database, so the error must not say that signing has stopped.
            true => anyhow!("cannot use {}: {error}", self.path().display()),
            false => explain(&self.folder, error),
        })
    }

    pub fn damage(&self, why: impl std::fmt::Display) -> anyhow::Error {
        anyhow!(damaged(&self.folder, why))
    }

    /// Sets whether the database's folder is deleted when this value is dropped. Deleting it at once would disturb
    /// readers that still use it.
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

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<IVec>> {
        self.checked(self.tree(table).get(key))
    }

    pub fn read<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let Some(bytes) = self.get(Table::Records, key)? else { return Ok(None) };
        decode(&bytes, u64::MAX).map_err(|why| self.damage(why))
    }

    /// Iterates over the entries from this key on, looking each one up by its key. sled evicts from its cache only
    /// after many accesses, and its own iterator touches each node just once, which would let the cache grow.
    pub fn scan(&self, table: Table, from: &[u8]) -> impl Iterator<Item = Result<(IVec, IVec)>> + use<'_> {
        let tree = self.tree(table);
        let after = |last: &sled::Result<(IVec, IVec)>| tree.get_gt(&last.as_ref().ok()?.0).transpose();
        std::iter::successors(tree.range(from..).next(), after).map(|entry| self.checked(entry))
    }

    /// The lowest page id in the table that is not below `from`. The table's keys must begin with a page's id.
    pub fn next_id(&self, table: Table, from: u64) -> Result<Option<u64>> {
        let entry = self.scan(table, &from.to_be_bytes()).next().transpose()?;
        Ok(entry.and_then(|(key, _)| key.first_chunk().copied().map(u64::from_be_bytes)))
    }

    pub fn insert(&self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.checked(self.tree(table).insert(key, value))?;
        self.note_change(table, key);
        Ok(())
    }

    pub fn insert_at_once(&self, records: Vec<Record>) -> Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in &records {
            batch.insert(&key[..], &value[..]);
        }
        self.checked(self.tree(Table::Records).apply_batch(batch))?;
        for (key, _) in &records {
            self.note_change(Table::Records, key);
        }
        Ok(())
    }

    pub fn remove(&self, table: Table, key: &[u8]) -> Result<()> {
        self.checked(self.tree(table).remove(key))?;
        self.note_change(table, key);
        Ok(())
    }

    /// Removes the entries of these pages, and passes each removed value to `removed`. The table's keys must begin with
    /// a page's id.
    pub fn remove_ids(&self, table: Table, ids: &Range<u64>, mut removed: impl FnMut(&[u8])) -> Result<()> {
        for entry in self.tree(table).range(ids.start.to_be_bytes()..ids.end.to_be_bytes()) {
            let (key, value) = self.checked(entry)?;
            self.remove(table, &key)?;
            removed(&value);
        }
        Ok(())
    }

    fn changes(&self) -> MutexGuard<'_, Option<ChangedKeys>> {
        self.changes.lock()
    }

    /// Tells a running compaction that the key has changed. Call this after the write, so that the compaction reads the
    /// new value when it takes the key.
    fn note_change(&self, table: Table, key: &[u8]) {
        if let Some(changes) = &mut *self.changes() {
            changes.insert((table, key.to_vec()));
        }
    }

    pub fn track_changes(&self, tracks: bool) {
        *self.changes() = tracks.then(ChangedKeys::new);
    }

    pub fn take_changes(&self) -> ChangedKeys {
        self.changes().as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn free_bytes(&self) -> Result<u64> {
        let free = rustix::fs::statvfs(&self.folder).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        free.with_context(|| format!("cannot use {}", self.folder.display()))
    }

    pub fn check_space(&self) -> Result<()> {
        self.check_space_for(0)
    }

    pub fn check_space_for(&self, bytes: usize) -> Result<()> {
        ensure!(
            self.free_bytes()? >= FREE_BYTES_NEEDED + bytes as u64,
            "the disk of {} is full; free some space",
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
        with_a_descriptor(|| self.sync_the_files())
    }

    fn sync_the_files(&self) -> Result<()> {
        let path = self.path();
        let from = self.unsynced_from.load(Relaxed);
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

/// Waits for sled's lock on the database, which sled's own threads keep for a moment after the last handle is dropped.
/// If it is still held after `LONGEST_CLOSING`, the attempt to open the database reports that.
fn wait_until_it_is_closed(path: &Path) {
    let Ok(file) = fs::File::open(path.join("db")) else { return };
    let started = Instant::now();
    while matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) && started.elapsed() < LONGEST_CLOSING
    {
        std::thread::sleep(Duration::from_millis(5));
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
