//! Copies of pages on the node's own disk: to serve them without the database, and to audit without fetching them.
//!
//! A committed page never changes, so a copy is never out of date. If one cannot be made or read, the database has it.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
};

use anyhow::Result;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::store::{
    disk::{PageExtent, PageFile},
    pages::runs,
    postgres::{Database, pool::Session, rows},
};

pub(super) struct KeptPages {
    database: Arc<Database>,
    /// Where each page's copy is in the file. The lock is held while a copy is read, so that its space is not freed and
    /// used again meanwhile.
    places: RwLock<BTreeMap<u64, PageExtent>>,
}

impl KeptPages {
    pub fn new(database: Arc<Database>) -> Self {
        Self { database, places: RwLock::default() }
    }

    fn file(&self) -> Option<&PageFile> {
        self.database.local.as_ref().map(|local| &local.pages)
    }

    fn places(&self) -> RwLockReadGuard<'_, BTreeMap<u64, PageExtent>> {
        self.places.read()
    }

    fn places_mut(&self) -> RwLockWriteGuard<'_, BTreeMap<u64, PageExtent>> {
        self.places.write()
    }

    pub fn count(&self) -> usize {
        self.places().len()
    }

    pub fn get(&self, id: u64) -> Option<Vec<u8>> {
        self.file()?.read(*self.places().get(&id)?).ok()?
    }

    pub fn put(&self, id: u64, page: &[u8]) {
        let Some(file) = self.file() else { return };
        let replaced = match file.write(page) {
            Ok(place) => self.places_mut().insert(id, place),
            Err(_) => self.places_mut().remove(&id),
        };
        if let Some(place) = replaced {
            file.free(vec![place]);
        }
    }

    pub fn forget(&self, ids: Range<u64>) {
        self.forget_if(ids, |_| true);
    }

    pub fn forget_if(&self, ids: Range<u64>, is_unwanted: impl Fn(u64) -> bool) {
        let places =
            Vec::from_iter(self.places_mut().extract_if(ids, |&id, _| is_unwanted(id)).map(|(_, it)| it));
        if let Some(file) = self.file().filter(|_| !places.is_empty()) {
            file.free(places);
        }
    }

    /// Fetches the page `ids.start` from the database. The next few pages of `ids` are usually wanted soon, so they are
    /// fetched and kept too. All of `ids` must be committed.
    pub fn fetch(&self, session: &mut Session, name: &str, ids: Range<u64>) -> Result<Option<Vec<u8>>> {
        let next_kept = self.places().range(ids.start + 1..).next().map_or(ids.end, |(&id, _)| id);
        let end = if self.file().is_some() { ids.end.min(next_kept) } else { ids.start + 1 };
        let pages = rows::pages(session, name, ids.start..end)?;
        for (id, page) in &pages {
            self.put(*id, page);
        }
        Ok(pages.into_iter().next().filter(|(id, _)| *id == ids.start).map(|(_, page)| page))
    }

    /// Fetches and keeps each of these pages that has no copy yet. All of them must be committed.
    pub fn fetch_the_missing(&self, session: &mut Session, name: &str, ids: HashSet<u64>) -> Result<()> {
        let is_missing = |id: &u64| self.file().is_some() && !self.places().contains_key(id);
        for run in runs(ids.into_iter().filter(is_missing).collect()) {
            for id in run.clone().filter(is_missing) {
                self.fetch(session, name, id..run.end)?;
            }
        }
        Ok(())
    }
}
