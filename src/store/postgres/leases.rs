//! Which nodes are alive, and which of them leads each repository. Only the database's clock is read.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use tuf_auditor_client::local;

use super::{Database, Unavailable, longest_silence, pool::Pool, random, schema};

/// Holds the id of the last process that used the state directory.
const LAST_NODE: &str = "node";

pub type NodeId = i64;

/// What a node is willing to lead.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Offer {
    pub repositories: BTreeSet<String>,
    /// Those that it takes only if no other node does.
    pub ailing: BTreeSet<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Leadership {
    pub name: String,
    /// It may be gone.
    pub leader: NodeId,
    pub questions: i64,
    /// Changes with every write.
    pub revision: (i64, i64),
}

#[derive(Clone, Debug, Default)]
pub struct Roll {
    pub nodes: BTreeMap<NodeId, Offer>,
    /// In the order of their names.
    pub leaderships: Vec<Leadership>,
}

#[derive(Debug, PartialEq)]
pub struct Move<'a> {
    pub name: &'a str,
    pub from: NodeId,
    pub to: NodeId,
}

/// Has a connection of its own, so that a busy node keeps its lease.
pub struct Leases {
    database: Arc<Database>,
    pool: Pool,
}

impl Leases {
    pub fn new(database: &Arc<Database>) -> Result<Self> {
        let patience = longest_silence(database.lease);
        let pool = Pool::new(database.pool.address.clone(), 1, patience, patience)?;
        let leases = Self { database: database.clone(), pool };
        leases.succeed_the_last_process()?;
        Ok(leases)
    }

    /// This process has the directory's lock, so that one is dead, and nobody need wait for its lease.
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

    /// Makes every other use of the database fail at once, until it is called with None.
    pub fn set_outage(&self, cause: Option<&str>) {
        self.database.pool.set_outage(cause.map(|cause| Unavailable(cause.to_owned())));
    }

    /// A renewal waits for any synchronous replica, so one that is away is an outage.
    ///
    /// `offer` is None if it is as at the last call. False if the lease was lost, and the offer must be made again.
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

    /// The others take this node's repositories at their next roll call.
    pub fn leave(&self) -> Result<()> {
        self.remove(self.node())
    }

    fn remove(&self, node: NodeId) -> Result<()> {
        self.pool.write("DELETE FROM tuf_auditor_nodes WHERE id = $1", &[&node]).map(drop)
    }

    pub fn call_the_roll(&self) -> Result<Roll> {
        let mut session = self.pool.session()?;
        let mut roll = Roll::default();
        // The leaderships come first, so that a leader who has just joined is not taken for one that is gone.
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

    /// Gives the names of those that moved. One that is being written stays, so that this never waits for another node.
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

    /// Asks their leaders for a poll, and gives the names of those that were asked.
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
