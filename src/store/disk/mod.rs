//! A history in a folder: sled, a file for large pages, and a seal.
//!
//! `history-N/` is sled, `pages` has the pages of 1 KiB or more, and `seal.json` the format, that `N` and a count of commits.
//!
//! New pages go under new keys and are made durable. Then one batch switches the head, and the seal follows.
//!
//! sled 0.34 is a beta that has had no release since 2021, and 1.0 is an alpha with another format. The auditor
//! therefore does not rely on it alone:
//!
//! - sled's flush does not empty the drive's cache on Linux, and never syncs large values. The auditor syncs those
//!   files itself.
//! - sled recovers from damage by silently going back. A sealed count of commits beside the database turns that into
//!   a refusal to start, and every page has a checksum.
//! - sled never opens again if it was killed while writing its index. The auditor removes the unfinished file first.
//! - sled keeps most of the space that it frees, and never evicts large values from memory. The auditor compacts the
//!   database, and keeps large values out of it.
//! - Backups do not use sled's format, so history can move to PostgreSQL.

mod compaction;
mod database;
mod descriptors;
mod free_space;
mod import;
mod page_file;
mod pages;
mod seal;
#[cfg(test)]
mod tests;

use std::{ops::Range, path::Path, sync::Arc};

use anyhow::{Result, anyhow, ensure};
use database::{SledDatabase, Table, damaged};
use descriptors::with_a_descriptor;
pub(super) use import::DiskImport;
pub(super) use page_file::{PageExtent, PageFile};
use pages::DiskPages;
use parking_lot::{Mutex, RwLock};
use seal::Seal;
use tuf_auditor_client::local;

use super::{
    Head, OLDEST_FORMAT, StateDir, Store,
    backend::{Backend, HEAD, Part, scan},
    commit::{Commit, Record},
    encoding::encode,
};

/// The key of the record that lists the pages which the last commit freed. A start removes those, and so need not scan
/// all pages for unused ones.
const GARBAGE: &[u8] = b"garbage";
const COMPACT_SIZE: &[u8] = b"compact-size";
/// A range that covers the key of every record, since each key begins with a lower-case letter.
const EVERY_KEY: Range<&[u8]> = b"a"..b"\xff";
const PAGES_PER_SPACE_CHECK: u64 = 16;

pub(super) struct Disk {
    database: RwLock<Arc<SledDatabase>>,
    page_file: PageFile,
    /// Held while writing. A panic poisons it, so that no write follows half of one.
    writer: std::sync::Mutex<WriteState>,
    /// Held while compacting.
    compaction: Mutex<()>,
}

struct WriteState {
    seal: Seal,
    has_new_pages: bool,
    /// Every page that this process has put has an id below this. Putting such an id again must first remove the old
    /// page.
    unused_from: u64,
    /// The error of a failed write. The disk's contents are then unknown, so every write is refused until a restart.
    failure: Option<String>,
}

impl WriteState {
    fn stop_if_failed<T>(&mut self, outcome: Result<T>) -> Result<T> {
        let outcome = outcome.map_err(|error| match error.downcast_ref::<std::io::Error>() {
            Some(_) => {
                anyhow!("{error:#}; nothing is signed until that is mended and the auditor is restarted")
            }
            None => error,
        });
        outcome.inspect_err(|error| self.failure = Some(format!("{error:#}")))
    }
}

impl Disk {
    pub fn has_used(folder: &Path, key: &str) -> bool {
        Self::keys_in(folder).is_ok_and(|keys| keys.iter().any(|it| it == key))
    }

    /// None if there never was a history in `folder`.
    pub fn open(folder: &Path) -> Result<Option<(Self, Head)>> {
        let Some(mut seal) = Seal::read(folder)? else {
            ensure!(
                SledDatabase::all_in(folder)?.is_empty(),
                damaged(folder, format!("{} is gone", seal::FILE))
            );
            return Ok(None);
        };
        let (database, head) = match Self::open_sealed(folder, &seal) {
            // A crash during the very first start can leave a database in any state, with nothing in it.
            Err(_) if seal.generation == 0 => return Ok(None),
            opened => opened?,
        };
        // A crash may have come between a commit and its seal.
        if seal.generation < head.generation {
            database.make_durable()?;
            seal = seal.after(&head);
            seal.save(folder)?;
        }
        database.delete_others()?;
        let mut unused: Vec<Range<u64>> = database.read(GARBAGE)?.unwrap_or_default();
        unused.push(head.next_page..u64::MAX);
        database.remove_pages(&unused)?;
        // An unfinished upgrade may have put pages in the page file, and an older version of the auditor may since have
        // used their ids for its own pages in sled. Forget the former, so that they do not hide the latter.
        if seal.format == OLDEST_FORMAT {
            database.remove_ids(Table::Places, &(0..u64::MAX), |_| ())?;
        }
        Ok(Some((Self::assemble(database, seal)?, head)))
    }

    fn open_sealed(folder: &Path, seal: &Seal) -> Result<(SledDatabase, Head)> {
        ensure!(
            SledDatabase::path_in(folder, seal.database).exists(),
            damaged(folder, "its database is gone")
        );
        let database = SledDatabase::open(folder, seal.database)?;
        let head = database.read::<Head>(HEAD)?;
        let found = head.as_ref().map_or(0, |head| head.generation);
        match head {
            Some(head) if found >= seal.generation => Ok((database, head)),
            _ => Err(database.damage(format!("it holds {found} of its {} commits", seal.generation))),
        }
    }

    /// Creates an empty history. Call it only where [`Self::open`] has found none. The first commit must replace
    /// generation 0.
    pub fn create(folder: &Path) -> Result<Self> {
        let unfinished = SledDatabase::path_in(folder, 0);
        local::if_present(std::fs::remove_dir_all(&unfinished), &unfinished)?;
        let seal = Seal::first();
        seal.save(folder)?;
        Self::assemble(SledDatabase::open(folder, 0)?, seal)
    }

    fn assemble(database: SledDatabase, seal: Seal) -> Result<Self> {
        let page_file = PageFile::open(&database.folder, &database.places()?)?;
        let writer = WriteState { seal, has_new_pages: false, unused_from: 0, failure: None };
        Ok(Self {
            database: RwLock::new(Arc::new(database)),
            page_file,
            writer: writer.into(),
            compaction: Mutex::new(()),
        })
    }

    /// The auditor keys of the history in `folder`, which need not be open.
    pub fn keys_in(folder: &Path) -> Result<Vec<String>> {
        Ok(Seal::read(folder)?.map(|seal| seal.keys).unwrap_or_default())
    }

    /// Whether the record is about this folder, and no part of the history.
    pub fn is_housekeeping(key: &[u8]) -> bool {
        [GARBAGE, COMPACT_SIZE].contains(&key)
    }

    fn database(&self) -> Arc<SledDatabase> {
        self.database.read().clone()
    }

    /// Takes the lock for writing, or fails if an earlier write has failed. Call `database` only after this, since a
    /// compaction may replace the database during the wait.
    fn lock(&self) -> Result<std::sync::MutexGuard<'_, WriteState>> {
        let writer =
            self.writer.lock().map_err(|_| anyhow!("a write was interrupted; restart the auditor"))?;
        match &writer.failure {
            Some(reason) => Err(anyhow!("{reason}")),
            None => Ok(writer),
        }
    }

    /// The lowest id of a page that is not below `from`.
    fn next_page(&self, from: u64) -> Result<Option<u64>> {
        DiskPages { database: &self.database(), file: &self.page_file }.next(from)
    }

    fn remove_pages(&self, writer: &mut WriteState, ids: &[Range<u64>]) -> Result<()> {
        self.page_file.free(writer.stop_if_failed(self.database().remove_pages(ids))?);
        Ok(())
    }

    fn persist(&self, writer: &mut WriteState, commit: Commit) -> Result<()> {
        let Commit { head, mut records, freed, .. } = commit;
        let database = self.database();
        let is_an_upgrade = writer.seal.format < head.format;
        if is_an_upgrade && writer.seal.format == OLDEST_FORMAT {
            // The leaves are about to move out of sled, so its last compact size would be too high a baseline.
            database.insert(Table::Records, COMPACT_SIZE, &encode(0, &0)?)?;
        }
        if std::mem::take(&mut writer.has_new_pages) {
            self.page_file.make_durable()?;
            database.make_durable()?;
        }
        // The seal gets the new format before the head does, so that an older version of the auditor never opens a
        // newer head, not even after a crash.
        if is_an_upgrade {
            writer.seal.format = head.format;
            with_a_descriptor(|| writer.seal.save(&database.folder))?;
        }
        // A database with only its first tree has freed nothing yet, so its size now is its compact size.
        if head.leaves.is_some() && database.read::<u64>(COMPACT_SIZE)?.is_none() {
            records.push((COMPACT_SIZE.into(), encode(0, &database.size_on_disk())?));
        }
        records.push((GARBAGE.into(), encode(head.generation, &freed)?));
        records.push((HEAD.into(), encode(head.generation, head)?));
        database.insert_at_once(records)?;
        database.make_durable()?;
        writer.seal = writer.seal.after(head);
        with_a_descriptor(|| writer.seal.save(&database.folder))
    }
}

impl Backend for Disk {
    fn record(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.database().get(Table::Records, key)?.map(|value| value.to_vec()))
    }

    fn records(&self, keys: Range<&[u8]>, limit: usize) -> Result<Vec<Record>> {
        let database = self.database();
        let mut records = Vec::new();
        for entry in database.scan(Table::Records, keys.start) {
            let (key, value) = entry?;
            if *key >= *keys.end || records.len() == limit {
                break;
            }
            if key != HEAD && !Self::is_housekeeping(&key) {
                records.push((key.to_vec(), value.to_vec()));
            }
        }
        Ok(records)
    }

    fn note(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let _writer = self.lock()?;
        let database = self.database();
        database.check_space()?;
        database.insert(Table::Records, key, value)
    }

    fn flush(&self) -> Result<()> {
        self.database().flush()
    }

    fn page(&self, id: u64) -> Result<Option<Vec<u8>>> {
        DiskPages { database: &self.database(), file: &self.page_file }.get(id)
    }

    fn put_page(&self, id: u64, bytes: &[u8]) -> Result<()> {
        let mut writer = self.lock()?;
        let database = self.database();
        if !writer.has_new_pages || id.is_multiple_of(PAGES_PER_SPACE_CHECK) {
            database.check_space()?;
        }
        if id < writer.unused_from {
            self.remove_pages(&mut writer, std::slice::from_ref(&(id..id + 1)))?;
        }
        writer.has_new_pages = true;
        writer.unused_from = writer.unused_from.max(id.saturating_add(1));
        DiskPages { database: &database, file: &self.page_file }.put(id, bytes)
    }

    fn has_page(&self, id: u64) -> Result<bool> {
        Ok(self.next_page(id)? == Some(id))
    }

    fn replace_page(&self, id: u64, bytes: &[u8]) -> Result<()> {
        let mut writer = self.lock()?;
        let database = self.database();
        database.check_space()?;
        self.remove_pages(&mut writer, std::slice::from_ref(&(id..id + 1)))?;
        DiskPages { database: &database, file: &self.page_file }.put(id, bytes)?;
        writer.stop_if_failed(self.page_file.make_durable().and_then(|()| database.make_durable()))
    }

    fn discard_pages(&self, ids: &[Range<u64>]) -> Result<()> {
        self.remove_pages(&mut *self.lock()?, ids)
    }

    fn commit(&self, commit: Commit) -> Result<()> {
        let mut writer = self.lock()?;
        ensure!(
            commit.replaces == writer.seal.generation,
            "another commit came first, so this one is dropped"
        );
        self.database().check_space()?;
        let outcome = self.persist(&mut writer, commit);
        writer.stop_if_failed(outcome)
    }

    fn copy(&self, head: &Head, visit: &mut dyn FnMut(Part) -> Result<()>) -> Result<()> {
        visit(Part::Record { key: HEAD, value: &encode(head.generation, head)? })?;
        scan(self, EVERY_KEY, |(key, value)| visit(Part::Record { key, value }))?;
        let mut from = 0;
        while let Some(id) = self.next_page(from)?.filter(|&id| id < head.next_page) {
            let page = self.page(id)?.ok_or_else(|| self.damage(&format!("page {id} is gone or changed")))?;
            visit(Part::Page { id, bytes: &page })?;
            from = id + 1;
        }
        Ok(())
    }

    fn needs_tidying(&self) -> Result<bool> {
        self.is_bloated()
    }

    fn tidy(&self) -> Result<()> {
        self.compact()
    }

    fn size_in_bytes(&self) -> u64 {
        self.database().size_on_disk() + self.page_file.size_on_disk()
    }

    fn damage(&self, why: &str) -> anyhow::Error {
        self.database().damage(why)
    }

    fn close(&self) {
        std::mem::forget(self.writer.lock());
    }
}

impl StateDir {
    /// None if the repository has no history.
    pub(super) fn open(&self, name: &str) -> Result<Option<Store>> {
        Disk::open(&self.folder(name))?
            .map(|(disk, head)| Store::open(name, Box::new(disk), head))
            .transpose()
    }
}
