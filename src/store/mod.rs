//! One repository's history in sled.
//!
//! New pages go under new keys and are made durable. Then one batch switches the head, together with the
//! attestation. Readers see a record only once the head that covers it is on disk and sealed.

mod backup;
mod disk;
mod garbage;
mod head;
mod pages;
mod records;
mod releases;
mod role_files;
mod sealed;
mod state;
mod status;
mod transaction;
mod tree;

use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, Weak},
};

use anyhow::{Result, ensure};

#[cfg(any(test, fuzzing))]
pub(crate) use backup::read_frames;
pub use backup::{back_up, is_backup, restore};
use disk::{
    database::{Database, damaged},
    parts,
    seal::{self, Seal},
};
pub use head::{Head, Latest, Leaves};
pub use pages::{Blob, Draft, StoredFile};
pub use releases::{Release, Releases, StoredSnapshot};
pub use role_files::{RoleFile, RoleFiles, VerifiedRoles};
pub use sealed::Sealed;
pub use state::{StateDir, check_name};
pub use status::{Deep, Status};
pub use transaction::Transaction;
pub use tree::Tree;

use crate::{
    local,
    tuf::{Root, Verified},
};

/// Of the records, the pages and the seal. A change needs a migration from every released value.
pub const FORMAT: u32 = 2;
const OLDEST_FORMAT: u32 = 1;

pub struct Store {
    pub name: String,
    database: RwLock<Arc<Database>>,
    head: RwLock<Arc<Head>>,
    status: RwLock<Arc<Status>>,
    /// The last tree that was read or written, and the index that it is stored under.
    tree: Mutex<Option<(Blob, Arc<Tree>)>>,
    /// The indexes of the head that have been read.
    role_indexes: Mutex<HashMap<Blob, Arc<RoleFiles>>>,
    downloads: Mutex<Vec<Weak<Blob>>>,
    /// Held while writing. Once it holds a reason, nothing more is written.
    writer: Mutex<Option<String>>,
}

impl Store {
    /// None if there never was a history in `folder`.
    fn open(folder: &Path, name: &str) -> Result<Option<Self>> {
        let Some(seal) = Seal::read(folder)? else {
            ensure!(Database::all_in(folder)?.is_empty(), damaged(folder, format!("{} is gone", seal::FILE)));
            return Ok(None);
        };
        let (database, head) = match Self::open_sealed(folder, &seal) {
            // A crash during the very first start can leave a database in any state, with nothing in it.
            Err(_) if seal.generation == 0 => return Ok(None),
            opened => opened?,
        };
        let status = database.read(records::STATUS, head.generation)?.unwrap_or_default();
        // A crash may have come between a commit and its seal.
        if seal.generation < head.generation {
            database.make_durable()?;
            Seal::write(&database, &head)?;
        }
        database.delete_others()?;
        database.remove_pages(head.next_page..u64::MAX)?;
        database.sweep()?;
        Ok(Some(Self::assemble(name, database, head, status)))
    }

    fn open_sealed(folder: &Path, seal: &Seal) -> Result<(Database, Head)> {
        ensure!(Database::path_in(folder, seal.database).exists(), damaged(folder, "its database is gone"));
        let database = Database::open(folder, seal.database)?;
        let head = database.read::<Head>(records::HEAD, u64::MAX)?;
        let found = head.as_ref().map_or(0, |head| head.generation);
        match head {
            Some(head) if found >= seal.generation => Ok((database, head)),
            _ => Err(database.damage(format!("it holds {found} of its {} commits", seal.generation))),
        }
    }

    /// Only where [`Self::open`] has found no history.
    fn create(folder: &Path, name: &str, root: &Verified<Root>, root_text: &str) -> Result<Self> {
        let unfinished = Database::path_in(folder, 0);
        local::if_present(std::fs::remove_dir_all(&unfinished), &unfinished)?;
        Seal::begin(folder)?;
        let store = Self::assemble(name, Database::open(folder, 0)?, Head::new(root), Status::default());
        store.commit(|transaction| transaction.put_root(root.version(), root_text))?;
        Ok(store)
    }

    fn assemble(name: &str, database: Database, head: Head, status: Status) -> Self {
        let (head, status) = (RwLock::new(Arc::new(head)), RwLock::new(Arc::new(status)));
        Self {
            name: name.to_owned(),
            database: RwLock::new(Arc::new(database)),
            head,
            status,
            tree: Mutex::new(None),
            role_indexes: Mutex::default(),
            downloads: Mutex::default(),
            writer: Mutex::new(None),
        }
    }

    /// Take the head first, so that the database is never older than it.
    fn database(&self) -> Arc<Database> {
        self.database.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The last durable head.
    pub fn head(&self) -> Arc<Head> {
        self.head.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn status(&self) -> Arc<Status> {
        self.status.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Shows the status, and keeps it for the next start. Losing one to a power cut is harmless.
    pub fn save_status(&self, status: Status) -> Result<()> {
        self.note(records::STATUS, &status)?;
        self.database().flush()?;
        *self.status.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(status);
        Ok(())
    }

    pub fn size_on_disk(&self) -> u64 {
        self.database().size_on_disk()
    }

    /// Waits for a commit that is under way, and keeps any other waiting until the process ends.
    fn close(&self) {
        std::mem::forget(self.writer.lock());
    }

    fn lock(&self) -> Result<MutexGuard<'_, Option<String>>> {
        let writer = self
            .writer
            .lock()
            .map_err(|_| anyhow::anyhow!("a commit was interrupted; restart the auditor"))?;
        match &*writer {
            Some(reason) => Err(anyhow::anyhow!("{reason}")),
            None => Ok(writer),
        }
    }
}
