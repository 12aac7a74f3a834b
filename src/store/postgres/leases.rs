//! Which nodes are alive, and which of them leads each repository. Only the database's clock is read.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use tuf_auditor_client::local;

use super::{Database, Unavailable, longest_silence, pool::DatabasePool, random, schema};

/// The name of the file that holds the id of the last process that used the state directory.
const LAST_NODE: &str = "node";

pub type NodeId = i64;

/// What a node is willing to lead.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Offer {
    pub repositories: BTreeSet<String>,
    /// The repositories at which this node has lately failed. It leads one of them only if no healthy node offers to.
    pub ailing: BTreeSet<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Leadership {
    pub name: String,
    /// The node that was last made the leader. It may no longer be alive.
    pub leader: NodeId,
    pub questions: i64,
    /// The mark and the stamp of the repository's row. Every write changes at least one of them.
    pub revision: (i64, i64),
}

#[derive(Clone, Debug, Default)]
pub struct Roll {
    pub nodes: BTreeMap<NodeId, Offer>,
    /// One for each repository, in the order of their names.
    pub leaderships: Vec<Leadership>,
}

#[derive(Debug, PartialEq)]
pub struct Move<'a> {
    pub name: &'a str,
    pub from: NodeId,
    pub to: NodeId,
}

/// Renews this node's lease and moves leaderships. It has a connection of its own, so that a busy node keeps its lease.
pub struct Leases {
    database: Arc<Database>,
    pool: DatabasePool,
}

impl Leases {
    pub fn new(database: &Arc<Database>) -> Result<Self> {
        let patience = longest_silence(database.lease);
        let pool = DatabasePool::new(database.pool.address.clone(), 1, patience, patience)?;
        let leases = Self { database: database.clone(), pool };
        leases.succeed_the_last_process()?;
        Ok(leases)
    }

    /// Removes the lease of the last process that used this state directory. This process has the directory's lock, so
    /// the last one is dead, and nobody need wait for its lease to run out.
    fn succeed_the_last_process(&self) -> Result<()> {
        let Some(state) = self.database.state() else { return Ok(()) };
        let path = state.database_folder().join(LAST_NODE);
        let last = local::if_present(std::fs::read_to_string(&path), &path)?;
        last.and_then(|id| id.parse().ok()).map(|id| self.remove(id)).transpose()?;
        local::replace(&path, self.node().to_string().as_bytes())
    }

    pub fn node(&self) -> NodeId {
        self.database.node
    }

    pub fn length(&self) -> Duration {
        self.database.lease
    }

    pub fn time_for_witnesses(&self) -> Duration {
        self.database.time_for_witnesses()
    }

    /// With a `cause`, makes every use of the database apart from the lease's own connection fail at once. None ends
    /// that.
    pub fn set_outage(&self, cause: Option<&str>) {
        self.database.pool.set_outage(cause.map(|cause| Unavailable(cause.to_owned())));
    }

    /// Renews the lease. That waits for any synchronous replica, so a replica that is away counts as an outage.
    ///
    /// Pass None if the offer is the same as at the last call. Returns false if the lease was lost, and the next call
    /// must then pass the offer again.
    pub fn renew(&self, offer: Option<&Offer>) -> Result<bool> {
        let seconds = self.length().as_secs_f64();
        schema::check_the_format(&mut self.pool.session()?, self.database.address())?;
        let renewed = match offer {
            None => self.pool.write(
                "UPDATE tuf_auditor_nodes SET expires_at = now() + make_interval(secs => $2) WHERE id = $1",
                &[&self.node(), &seconds],
            ),
            Some(Offer { repositories, ailing }) => self.pool.write(
                "INSERT INTO tuf_auditor_nodes VALUES ($1, now() + make_interval(secs => $2), $3, $4)
                 ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at, repositories = $3, ailing = $4",
                &[&self.node(), &seconds, &Vec::from_iter(repositories), &Vec::from_iter(ailing)],
            ),
        };
        Ok(renewed? == 1)
    }

    pub fn remove_the_silent(&self) -> Result<()> {
        let sql = "DELETE FROM tuf_auditor_nodes
                   WHERE id IN (SELECT id FROM tuf_auditor_nodes WHERE expires_at < now() FOR UPDATE SKIP LOCKED)";
        self.pool.session()?.execute(sql, &[]).map(drop)
    }

    /// Ends this node's lease, so that the others take over its repositories at their next roll call.
    pub fn leave(&self) -> Result<()> {
        self.remove(self.node())
    }

    fn remove(&self, node: NodeId) -> Result<()> {
        self.pool.write("DELETE FROM tuf_auditor_nodes WHERE id = $1", &[&node]).map(drop)
    }

    pub fn call_the_roll(&self) -> Result<Roll> {
        let mut session = self.pool.session()?;
        let mut roll = Roll::default();
        // The leaderships are read before the nodes, so that a leader which has just joined is not taken for gone.
        let sql = "SELECT name, leader, questions, mark, stamp FROM tuf_auditor_repositories ORDER BY name";
        for row in session.query(sql, &[])? {
            let name = row.try_get(0)?;
            let revision = (row.try_get(3)?, row.try_get(4)?);
            roll.leaderships.push(Leadership {
                name,
                leader: row.try_get(1)?,
                questions: row.try_get(2)?,
                revision,
            });
        }
        for row in session.query("SELECT id, repositories, ailing FROM tuf_auditor_nodes", &[])? {
            let names = |column| row.try_get::<_, Vec<String>>(column).map(BTreeSet::from_iter);
            roll.nodes.insert(row.try_get(0)?, Offer { repositories: names(1)?, ailing: names(2)? });
        }
        Ok(roll)
    }

    /// Changes the leaders, and gives the names of the repositories that moved. One whose row is locked by a write is
    /// skipped, so that this never waits for another node.
    pub fn make_moves(&self, moves: &[Move]) -> Result<BTreeSet<String>> {
        let (names, (from, to)): (Vec<_>, (Vec<_>, Vec<_>)) =
            moves.iter().map(|it| (it.name, (it.from, it.to))).unzip();
        let rows = self.pool.session()?.query(
            "UPDATE tuf_auditor_repositories AS current SET leader = free.next, stamp = $4
             FROM (SELECT name, next
                   FROM tuf_auditor_repositories
                   JOIN unnest($1::text[], $2::bigint[], $3::bigint[]) AS moves (name, leader, next) USING (name, leader)
                   FOR NO KEY UPDATE OF tuf_auditor_repositories SKIP LOCKED) AS free
             WHERE current.name = free.name RETURNING current.name",
            &[&names, &from, &to, &random()?],
        )?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    /// Takes the lead from whoever has it.
    pub fn seize(&self, name: &str) -> Result<()> {
        let sql = "UPDATE tuf_auditor_repositories SET leader = $2, stamp = $3 WHERE name = $1";
        self.database.pool.write(sql, &[&name, &self.node(), &random()?]).map(drop)
    }

    /// Asks the leaders of these repositories for a poll. Gives the names for which that was done, since a repository
    /// whose row is locked is skipped.
    pub fn pass_on_questions(&self, names: &[&str]) -> Result<BTreeSet<String>> {
        let rows = self.pool.session()?.query(
            "UPDATE tuf_auditor_repositories SET questions = questions + 1
             WHERE name IN (SELECT name FROM tuf_auditor_repositories WHERE name = ANY($1)
                            FOR NO KEY UPDATE SKIP LOCKED)
             RETURNING name",
            &[&names],
        )?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}
