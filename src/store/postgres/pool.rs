//! A few connections, for callers that block.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow, bail};
use deadpool::managed::{self, Object, PoolError};
use tokio::sync::watch;
use tokio_postgres::{Client, Row};
use tuf_auditor_core::fault::Quoted;

use super::{
    DatabaseAddress,
    connection::Connector,
    errors::{Unavailable, explain},
    parameter::{Parameter, typed},
    random,
};
use crate::runtime::runtime;

type Parameters<'a> = &'a [&'a dyn Parameter];

pub(super) struct DatabasePool {
    pub address: Arc<DatabaseAddress>,
    connections: managed::Pool<Connector>,
    /// For each answer.
    patience: Duration,
    /// How long a paused process may keep others waiting for the rows of its transaction.
    longest_pause: Duration,
    outage: watch::Sender<Option<Unavailable>>,
}

impl DatabasePool {
    pub fn new(
        address: Arc<DatabaseAddress>,
        size: usize,
        patience: Duration,
        longest_pause: Duration,
    ) -> Result<Self> {
        let connections = managed::Pool::builder(Connector::new(address.clone())).max_size(size).build()?;
        Ok(Self { address, connections, patience, longest_pause, outage: watch::Sender::new(None) })
    }

    /// During an outage every call fails at once, also those that are under way.
    pub fn set_outage(&self, outage: Option<Unavailable>) {
        if outage.is_some() {
            // After a failover they may lead nowhere, without being closed.
            self.connections.retain(|_, _| false);
        }
        self.outage.send_replace(outage);
    }

    /// A thread has one at a time, or the threads could wait for each other.
    pub fn session(&self) -> Result<Session<'_>> {
        let connection =
            self.wait(self.patience.max(Connector::longest_search(&self.address)), self.connections.get())?;
        let connection = connection.map_err(|error| match error {
            PoolError::Backend(error) => error,
            other => Unavailable(format!("cannot use {}: {other}", self.address)),
        })?;
        Ok(Session { pool: self, connection: Some(connection), is_in_a_transaction: false })
    }

    /// One statement as a durable transaction. Gives the number of rows that it changed.
    pub fn write(&self, sql: &'static str, parameters: Parameters) -> Result<u64> {
        let mut session = self.session()?;
        session.begin()?;
        let changed = session.execute(sql, parameters)?;
        session.commit().map(|()| changed)
    }

    /// Returns once any synchronous replica has all that could be read before.
    ///
    /// A commit shows without the replica's answer if its wait was cut short, as by a restart of the server. But
    /// replication is in order, so a later write that is confirmed vouches for it.
    pub fn wait_for_the_replica(&self) -> Result<()> {
        let mut session = self.session()?;
        let id = random()?;
        session.begin()?;
        session.execute("INSERT INTO tuf_auditor_nodes VALUES ($1, now(), '{}', '{}')", &[&id])?;
        session.execute("DELETE FROM tuf_auditor_nodes WHERE id = $1", &[&id])?;
        session.commit()
    }

    /// The caller may be inside tokio's `block_on` already, and tokio refuses a second one.
    fn wait<T>(&self, patience: Duration, work: impl Future<Output = T>) -> Result<T> {
        let _inside = runtime()?.enter();
        let mut outages = self.outage.subscribe();
        let outage = async { outages.wait_for(Option::is_some).await.ok().and_then(|outage| outage.clone()) };
        let outcome = futures_executor::block_on(tokio::task::unconstrained(async {
            tokio::select! {
                biased;
                Some(outage) = outage => Err(outage),
                done = tokio::time::timeout(patience, work) => done.map_err(|_| self.silence(patience)),
            }
        }));
        Ok(outcome?)
    }

    fn silence(&self, patience: Duration) -> Unavailable {
        Unavailable(format!(
            "cannot use {}: no answer in {}; check that it is running and can be reached, and so is any synchronous \
             replica",
            self.address,
            humantime::format_duration(patience)
        ))
    }
}

/// One connection. Dropping it ends a transaction without a commit.
pub(super) struct Session<'a> {
    pool: &'a DatabasePool,
    /// None after a failure, when nobody knows what state it is in.
    connection: Option<Object<Connector>>,
    is_in_a_transaction: bool,
}

impl Session<'_> {
    fn call<T>(&mut self, work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>) -> Result<T> {
        let pool = self.pool;
        let connection = self.connection.as_ref();
        let connection =
            connection.ok_or_else(|| anyhow!("the connection to {} has failed", pool.address))?;
        let outcome = pool.wait(pool.patience, work(&connection.client));
        let outcome = outcome.and_then(|answer| Ok(answer.map_err(|error| explain(&pool.address, error))?));
        if outcome.is_err() {
            self.close();
        }
        outcome
    }

    fn close(&mut self) {
        drop(self.connection.take().map(Object::take));
    }

    pub fn query(&mut self, sql: &'static str, parameters: Parameters) -> Result<Vec<Row>> {
        self.call(async |client| client.query_typed(sql, &typed(parameters)).await)
    }

    pub fn first_row(&mut self, sql: &'static str, parameters: Parameters) -> Result<Option<Row>> {
        Ok(self.query(sql, parameters)?.into_iter().next())
    }

    /// Gives the number of rows that it changed.
    pub fn execute(&mut self, sql: &'static str, parameters: Parameters) -> Result<u64> {
        self.call(async |client| client.execute_typed(sql, &typed(parameters)).await)
    }

    pub fn run_script(&mut self, sql: &str) -> Result<()> {
        self.call(async |client| client.batch_execute(sql).await)
    }

    /// Whatever the server's defaults are, its commit waits for the disk and for any synchronous replica.
    ///
    /// A server that waits for a lock does not notice that its client has gone, so it must give up first.
    pub fn begin(&mut self) -> Result<()> {
        self.is_in_a_transaction = true;
        self.run_script(&format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED;
             SET LOCAL idle_in_transaction_session_timeout = {};
             SET LOCAL lock_timeout = {};
             SET LOCAL client_min_messages = warning;
             SELECT set_config('synchronous_commit', 'on', true)
             WHERE current_setting('synchronous_commit') <> 'remote_apply'",
            self.pool.longest_pause.as_millis(),
            self.pool.patience.mul_f64(0.9).as_millis()
        ))
    }

    /// Reads the database as it is now.
    pub fn begin_a_snapshot(&mut self) -> Result<()> {
        self.is_in_a_transaction = true;
        self.run_script(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = {}",
            self.pool.patience.as_millis()
        ))
    }

    /// For a transaction that waits for a file or a pipe, and locks nothing that a node needs.
    pub fn allow_pauses(&mut self) -> Result<()> {
        self.run_script("SET LOCAL idle_in_transaction_session_timeout = 0")
    }

    /// After an error, the transaction may or may not have been committed.
    pub fn commit(mut self) -> Result<()> {
        self.take_the_warning();
        self.run_script("COMMIT")?;
        self.is_in_a_transaction = false;
        // A wait for the replica that is cancelled ends in success, with only a warning.
        if let Some(warning) = self.take_the_warning() {
            bail!(Unavailable(format!(
                "{} has not confirmed a commit, and said {}; check any synchronous replica",
                self.pool.address,
                Quoted(&warning)
            )));
        }
        Ok(())
    }

    fn take_the_warning(&self) -> Option<String> {
        self.connection.as_ref()?.take_the_warning()
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if self.is_in_a_transaction {
            // If this fails, the connection is closed, which has the same effect.
            _ = self.run_script("ROLLBACK");
        }
    }
}
