//! The histories in one place. Each is opened once.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::Result;

use super::{StateDir, Store, backend::Import, check_name, disk::DiskImport};
use crate::tuf::{Root, Verified};

pub struct Histories {
    pub state: StateDir,
    open: Mutex<BTreeMap<String, Arc<Store>>>,
}

impl Histories {
    pub fn in_directory(state: StateDir) -> Self {
        Self { state, open: Mutex::default() }
    }

    /// The repositories that are kept here, whether or not they are configured.
    pub fn names(&self) -> Result<Vec<String>> {
        self.state.names()
    }

    fn opened(&self) -> MutexGuard<'_, BTreeMap<String, Arc<Store>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// None if the repository has no history.
    pub fn store(&self, name: &str) -> Result<Option<Arc<Store>>> {
        check_name(name)?;
        let mut opened = self.opened();
        if !opened.contains_key(name)
            && let Some(store) = self.state.open(name)?
        {
            opened.insert(name.to_owned(), Arc::new(store));
        }
        Ok(opened.get(name).cloned())
    }

    pub fn stores(&self) -> Result<Vec<Arc<Store>>> {
        self.names()?.iter().filter_map(|name| self.store(name).transpose()).collect()
    }

    pub fn create(&self, name: &str, root: &Verified<Root>, root_text: &str) -> Result<Arc<Store>> {
        let store = Arc::new(self.state.create(name, root, root_text)?);
        self.opened().insert(name.to_owned(), store.clone());
        Ok(store)
    }

    pub(super) fn import(&self) -> Result<Box<dyn Import + '_>> {
        Ok(Box::new(DiskImport::new(&self.state)?))
    }

    /// Another repository that signs, or ever signed, with this key.
    pub fn other_user_of(&self, key: &str, name: &str) -> Result<Option<String>> {
        self.state.other_user_of(key, name)
    }

    pub fn close(&self) {
        self.opened().values().for_each(|store| store.backend.close());
    }
}
