//! One repository's history.
//!
//! One commit switches the head, together with the attestation. Readers see a record only once the head that
//! covers it is durable.

mod backend;
mod backup;
mod changes;
mod commit;
mod coordination;
mod damage;
mod disk;
mod encoding;
mod evidence_index;
mod failover;
mod garbage;
mod head;
mod histories;
mod kept;
mod leaves;
mod loaded;
mod notes;
mod outbox;
mod pages;
mod pending_signature;
mod postgres;
mod records;
mod restore;
mod role_files;
mod serving;
mod sharing;
mod staging;
mod state;
mod status;
mod target_checks;
#[cfg(test)]
mod tests;
mod tidying;
mod tile_index;
mod tiles;
mod transaction;
mod tree;
mod writer;

use std::{
    collections::HashSet,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64},
    },
};

use anyhow::Result;
use backend::Backend;
#[cfg(any(test, fuzzing))]
pub(crate) use backup::read_frames;
pub use backup::{back_up, is_backup};
pub use coordination::Terms;
use evidence_index::EvidenceIndex;
pub use garbage::HeldPages;
pub use head::{FullExport, Head, Index, Latest, Leaves, LooseOwner, OldCopy, Watch};
pub use histories::Histories;
pub use kept::{KeptContents, KeptFile, TARGET_PAGE};
pub use leaves::Tree;
use loaded::Loaded;
pub use outbox::LOG_OF_MESSAGES;

pub use pages::{Draft, Unwritten};
use parking_lot::{Mutex, RwLock};
pub use pending_signature::PendingSignature;
pub use postgres::{
    DEFAULT_LEASE, Database, DatabaseAddress, DatabaseUrl, Leadership, Leases, Move, NodeId, Offer,
    OtherTerms, Refused, Roll, Unavailable,
};
pub use restore::{Original, restore};
pub use staging::{StagedFile, Staging};
pub use state::{StateDir, check_name};
pub use status::{Deep, Expiry, Recent, Repeat, SourceStatus, Status};
pub use target_checks::{FailedTarget, LONGEST_PATH, LONGEST_QUEUE, SweepCursor, TargetChecks};
use tile_index::TileIndex;
pub use tiles::{DraftTiles, StoredTiles};
use tokio::sync::watch;
pub use transaction::Transaction;
pub use tree::SortedTree;
use tuf_auditor_core::{
    audit::Incident,
    serving::{Blob, KeptNames, PageRef, RoleFiles, Serving, StoredFile, StoredSnapshot, VerifiedRoles},
    tuf::{Root, Verified},
};
pub use writer::{Claim, Writer};

/// The version of the store format, which covers the records, the pages, the seal and the tables. A change needs a
/// migration from every released version.
pub const FORMAT: u32 = 3;
pub const OLDEST_FORMAT: u32 = 1;

pub struct Store {
    pub name: String,
    backend: Box<dyn Backend>,
    head: RwLock<Arc<Head>>,
    status: RwLock<Arc<Status>>,
    /// The last sorted tree that was read or written, and the index that it is stored under.
    tree: Mutex<Option<(Blob, Arc<SortedTree>)>>,
    role_indexes: Loaded<RoleFiles>,
    kept_names: Loaded<KeptNames>,
    kept_contents: Loaded<KeptContents>,
    tile_index: Mutex<TileIndex>,
    downloads: Mutex<Vec<Weak<Blob>>>,
    /// A cache of the newest open incidents, with the counts of all incidents and of open ones at which it was filled.
    open_incidents: Mutex<((u64, u64), Vec<Incident>)>,
    evidence_index: Mutex<EvidenceIndex>,
    suspect_pages: Mutex<HashSet<PageRef>>,
    /// Each [`HeldPages`] has a clone, so the reference count shows whether any exists.
    holders: Arc<()>,
    /// Held during a commit, and by code that must keep commits out. A panic poisons it, so that no commit can follow
    /// one that was left half done.
    committing: std::sync::Mutex<()>,
    /// Held by the [`Writer`].
    writer: Mutex<()>,
    /// Counts the claims of this process.
    claims: AtomicU64,
    /// Held by the [`TargetChecksLock`](target_checks::TargetChecksLock).
    target_checks: Mutex<()>,
    news: watch::Sender<()>,
    news_of_damage: watch::Sender<()>,
    waits_for_tidying: AtomicBool,
}

impl Store {
    fn open(name: &str, backend: Box<dyn Backend>, head: Head) -> Result<Self> {
        let store = Self {
            name: name.to_owned(),
            backend,
            head: RwLock::new(Arc::new(head)),
            status: RwLock::default(),
            tree: Mutex::new(None),
            role_indexes: Loaded::default(),
            kept_names: Loaded::default(),
            kept_contents: Loaded::default(),
            tile_index: Mutex::default(),
            downloads: Mutex::default(),
            open_incidents: Mutex::default(),
            evidence_index: Mutex::default(),
            suspect_pages: Mutex::default(),
            holders: Arc::default(),
            committing: std::sync::Mutex::default(),
            writer: Mutex::default(),
            claims: AtomicU64::new(0),
            target_checks: Mutex::default(),
            news: watch::Sender::default(),
            news_of_damage: watch::Sender::default(),
            waits_for_tidying: false.into(),
        };
        store.load_status()?;
        Ok(store)
    }

    /// Starts a history from a trusted root. `backend` must be empty.
    fn create(name: &str, backend: Box<dyn Backend>, root: &Verified<Root>, root_text: &str) -> Result<Self> {
        let store = Self::open(name, backend, Head::new(root))?;
        store.commit(|transaction| transaction.put_root(root.version(), root_text))?;
        Ok(store)
    }

    /// The last durable head.
    pub fn head(&self) -> Arc<Head> {
        self.head.read().clone()
    }

    fn show(&self, head: Head) {
        let blobs = head.blobs();
        self.role_indexes.keep_only(&blobs);
        self.kept_names.keep_only(&blobs);
        self.kept_contents.keep_only(&blobs);
        *self.head.write() = Arc::new(head);
        self.news.send_replace(());
    }

    /// The receiver sees a change whenever there is a new head or a new status.
    pub fn news(&self) -> watch::Receiver<()> {
        self.news.subscribe()
    }

    pub fn size_on_disk(&self) -> u64 {
        self.backend.size_in_bytes()
    }

    fn damage(&self, why: impl std::fmt::Display) -> anyhow::Error {
        self.backend.damage(&why.to_string())
    }

    fn lock_out_commits(&self) -> Result<std::sync::MutexGuard<'_, ()>> {
        self.committing.lock().map_err(|_| anyhow::anyhow!("a commit was interrupted; restart the auditor"))
    }
}
