//! The histories in one place. Each is opened once.

use std::{collections::BTreeMap, fmt, sync::Arc};

use anyhow::{Result, ensure};
use parking_lot::{Mutex, MutexGuard};
use tuf_auditor_client::local;
use tuf_auditor_core::tuf::{Root, Verified};

use super::{
    Database, StateDir, Store,
    backend::Import,
    check_name,
    disk::{Disk, DiskImport},
    postgres::{DatabaseImport, Witness},
    state::create_folder,
};

pub struct Histories {
    place: Home,
    open: Mutex<BTreeMap<String, Arc<Store>>>,
}

enum Home {
    Directory(StateDir),
    Database(Arc<Database>),
}

impl Histories {
    pub fn in_directory(state: StateDir) -> Self {
        Self { place: Home::Directory(state), open: Mutex::default() }
    }

    pub fn in_database(database: Database) -> Self {
        Self { place: Home::Database(Arc::new(database)), open: Mutex::default() }
    }

    /// None for a command that was given only a database.
    pub fn state(&self) -> Option<&StateDir> {
        match &self.place {
            Home::Directory(state) => Some(state),
            Home::Database(database) => database.state(),
        }
    }

    pub fn database(&self) -> Option<&Arc<Database>> {
        match &self.place {
            Home::Directory(_) => None,
            Home::Database(database) => Some(database),
        }
    }

    /// The repositories that are kept here, whether or not they are configured.
    pub fn names(&self) -> Result<Vec<String>> {
        match &self.place {
            Home::Directory(state) => state.names(),
            Home::Database(database) => database.names(),
        }
    }

    fn opened(&self) -> MutexGuard<'_, BTreeMap<String, Arc<Store>>> {
        self.open.lock()
    }

    /// Opens the repository's history, or brings it up to date if it is open already. None if it has no history.
    pub fn store(&self, name: &str) -> Result<Option<Arc<Store>>> {
        check_name(name)?;
        let mut opened = self.opened();
        if let Some(store) = opened.get(name).cloned() {
            drop(opened);
            return store.catch_up().map(|()| Some(store));
        }
        let store = match &self.place {
            Home::Directory(state) => state.open_unless_moved(name)?,
            Home::Database(database) => database.open(name)?,
        };
        Ok(store.map(|store| opened.entry(name.to_owned()).or_insert(Arc::new(store)).clone()))
    }

    /// How many histories have files open. The history of a repository that a reload has removed stays open.
    pub fn open_on_disk(&self) -> usize {
        if self.database().is_some() { 0 } else { self.opened().len() }
    }

    pub fn stores(&self) -> Result<Vec<Arc<Store>>> {
        self.names()?.iter().filter_map(|name| self.store(name).transpose()).collect()
    }

    pub fn create(&self, name: &str, root: &Verified<Root>, root_text: &str) -> Result<Arc<Store>> {
        let store = Arc::new(match &self.place {
            Home::Directory(state) => state.create(name, root, root_text)?,
            Home::Database(database) => database.create(name, root, root_text)?,
        });
        self.opened().insert(name.to_owned(), store.clone());
        Ok(store)
    }

    pub(super) fn import(&self) -> Result<Box<dyn Import + '_>> {
        Ok(match &self.place {
            Home::Directory(state) => Box::new(DiskImport::new(state)?),
            Home::Database(database) => Box::new(DatabaseImport::new(database)?.with_pauses()?),
        })
    }

    /// Another repository that signs, or ever signed, with this key.
    pub fn other_user_of(&self, key: &str, name: &str) -> Result<Option<String>> {
        match &self.place {
            Home::Directory(state) => state.other_user_of(key, name),
            Home::Database(database) => database.other_user_of(key, name),
        }
    }

    /// Refuses a key that is known to have signed what the database does not hold.
    pub fn admit(&self, name: &str, key: &str) -> Result<()> {
        self.database().map_or(Ok(()), |database| database.admit(name, key))
    }

    pub fn close(&self) {
        self.opened().values().for_each(|store| store.backend.close());
    }
}

impl fmt::Display for Histories {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Home::Directory(state) => state.path.display().fmt(formatter),
            Home::Database(database) => database.address().fmt(formatter),
        }
    }
}

impl StateDir {
    /// Creates the history of `name`, which must not have one in this directory yet.
    fn create(&self, name: &str, root: &Verified<Root>, root_text: &str) -> Result<Store> {
        let folder = self.folder(name);
        [local::folder_of(&folder), &folder].into_iter().try_for_each(create_folder)?;
        Store::create(name, Box::new(Disk::create(&folder)?), root, root_text)
    }

    fn other_user_of(&self, key: &str, name: &str) -> Result<Option<String>> {
        Ok(self.names()?.into_iter().find(|other| other != name && Disk::has_used(&self.folder(other), key)))
    }

    /// Like [`Self::open`], unless this directory has seen the history go on in a database.
    fn open_unless_moved(&self, name: &str) -> Result<Option<Store>> {
        let store = self.open(name)?;
        if let Some(witness) = Witness::read(&Witness::path(self, name))? {
            ensure!(
                witness.is_in(|key| store.as_ref().map_or(Ok(None), |store| store.backend.record(key)))?,
                "the history of {name} has gone on in a database, and {} lacks its last commit; give --database, or \
                 restore a backup of the database into an empty state directory",
                self.path.display()
            );
        }
        Ok(store)
    }
}
