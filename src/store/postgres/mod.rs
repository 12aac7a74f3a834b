//! Histories in PostgreSQL, which several nodes share.
//!
//! Safety rests on `history::write`: a write counts only if nobody else has written since its author read the head.
//! Leases only say which node should try.

mod address;
mod admission;
mod connection;
mod encryption;
mod errors;
mod history;
mod import;
mod keys;
mod leases;
mod options;
mod parameter;
mod password;
mod pool;
mod rows;
mod schema;
mod server;
mod terms;
mod witness;

use std::{sync::Arc, time::Duration};

pub use address::{DatabaseAddress, DatabaseUrl};
use anyhow::{Result, anyhow, ensure};
pub use errors::{OtherTerms, Refused, Unavailable};
use history::SharedHistory;
pub(super) use import::DatabaseImport;
pub use leases::{Leadership, Leases, Move, NodeId, Offer, Roll};
use pool::DatabasePool;
use tuf_auditor_core::tuf::{Root, Verified};
pub(super) use witness::Witness;

use super::{
    Head, StateDir, Store,
    backend::{Import, Part},
    disk::PageFile,
    encoding::encode,
    records,
    state::create_folder,
};

pub const DEFAULT_LEASE: Duration = Duration::from_secs(6);
/// The size of the pool of connections. A node has one more connection, for its lease.
const CONNECTIONS: usize = 8;
/// How long to wait for the database's answer. A node notices an outage sooner through its lease, so this matters for a
/// command, and for a single connection that dies while the others work.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Database {
    pool: DatabasePool,
    lease: Duration,
    /// The random id of this process among the nodes.
    node: NodeId,
    /// None for a command that only reads, acknowledges or restores.
    local: Option<Local>,
}

struct Local {
    state: StateDir,
    /// Copies of pages, which last as long as the process.
    pages: PageFile,
}

/// Converts a count to PostgreSQL's signed `bigint`, capped at its maximum. No count comes near that, unless a backup
/// is forged.
fn bigint(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

/// How long the database or a node may be silent before it is taken for dead. It is at least three seconds, so that a
/// short lease does not make a busy machine look dead.
fn longest_silence(lease: Duration) -> Duration {
    lease.max(Duration::from_secs(3))
}

fn random() -> Result<i64> {
    getrandom::u64()
        .map(u64::cast_signed)
        .map_err(|error| anyhow!("the system gave no random bytes: {error}"))
}

impl Database {
    fn new(address: DatabaseAddress, lease: Duration) -> Result<Self> {
        let pool =
            DatabasePool::new(Arc::new(address), CONNECTIONS, PATIENCE.max(lease), longest_silence(lease))?;
        Ok(Self { pool, lease, node: random()?, local: None })
    }

    /// Creates or upgrades the tables if need be.
    pub fn for_a_node(address: DatabaseAddress, lease: Duration, state: StateDir) -> Result<Self> {
        let database = Self::new(address, lease)?;
        schema::create_or_upgrade(&database.pool)?;
        create_folder(&state.database_folder())?;
        let pages = PageFile::open(&state.database_folder(), &[])?;
        Ok(Self { local: Some(Local { state, pages }), ..database })
    }

    pub fn for_a_restore(address: DatabaseAddress) -> Result<Self> {
        let database = Self::new(address, DEFAULT_LEASE)?;
        schema::create_or_upgrade(&database.pool).map(|()| database)
    }

    /// Connects, and fails if the auditor's tables are not there. It is for commands that would be misled by new, empty
    /// tables.
    pub fn existing(address: DatabaseAddress) -> Result<Self> {
        let database = Self::new(address, DEFAULT_LEASE)?;
        ensure!(
            schema::check(&mut database.pool.session()?, database.address())?,
            "{} holds no auditor state that this user can see; check --database",
            database.address()
        );
        Ok(database)
    }

    /// How long a node that has just reached the database waits before it leads anything. The database may have come
    /// back without its last commits, and the wait lets a node that saw them report the loss first.
    pub fn time_for_witnesses(&self) -> Duration {
        (self.lease / 2).min(Duration::from_secs(3))
    }

    pub fn address(&self) -> &DatabaseAddress {
        &self.pool.address
    }

    pub(super) fn state(&self) -> Option<&StateDir> {
        self.local.as_ref().map(|local| &local.state)
    }

    fn damage(&self, name: &str, why: &str) -> anyhow::Error {
        anyhow!(
            "the history of {name} in {} is damaged: {why}; restore a backup into an empty database, as in \
             docs/cluster.md",
            self.address()
        )
    }

    pub(super) fn names(&self) -> Result<Vec<String>> {
        let rows =
            self.pool.session()?.query("SELECT name FROM tuf_auditor_repositories ORDER BY name", &[])?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    /// None if the repository has no history.
    pub(super) fn open(self: &Arc<Self>, name: &str) -> Result<Option<Store>> {
        let opened = SharedHistory::open(self, name)?;
        opened.map(|(history, head)| Store::open(name, Box::new(history), head)).transpose()
    }

    /// Creates a history from its first root, and opens it. If another node has just created it, that one is opened.
    pub(super) fn create(
        self: &Arc<Self>,
        name: &str,
        root: &Verified<Root>,
        root_text: &str,
    ) -> Result<Store> {
        let created = DatabaseImport::new(self).and_then(|mut import| {
            import.begin(name)?;
            import.put(Part::Record {
                key: &records::root_key(root.version()),
                value: &encode(1, &root_text)?,
            })?;
            import.end(Head::new(root))?;
            Box::new(import).finish()
        });
        match self.open(name)? {
            Some(store) => Ok(store),
            None => created.and(Err(self.damage(name, "it is gone"))),
        }
    }

    pub(super) fn other_user_of(&self, key: &str, name: &str) -> Result<Option<String>> {
        Ok(keys::owner(&mut self.pool.session()?, key)?.filter(|owner| owner != name))
    }
}
