//! The running node: its public port, its admin socket, and the tasks behind them.

pub mod admin;
mod audits;
mod commands;
mod conditional;
mod connections;
mod directory;
mod feed;
mod freshness;
mod metadata;
mod metrics;
mod page;
mod port;
mod proofs;
mod reply;
mod routes;
mod signatures;
mod targets;
mod tasks;
mod visitors;

use std::{net::TcpListener, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use audits::{Audits, ReadAgain};
pub use connections::serve;

pub use port::{Origin, Port, PublicUrl};
use tokio::{
    runtime::Handle,
    signal::unix::{Signal, SignalKind, signal},
    sync::watch,
    task::JoinHandle,
};

use crate::{
    node::{Lineup, Membership, Opened},
    runtime::runtime,
    store::Histories,
};

/// How long a node of a cluster lets its clients finish when it stops.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);

pub struct Node {
    audits: Arc<Audits>,
    stop_signals: [Signal; 2],
    /// Accepts connections.
    port: JoinHandle<()>,
    runtime: &'static Handle,
    membership: Option<Membership>,
    /// Set to true when the node stops. The port and every connection have a receiver, so the channel closes once they
    /// have all ended.
    closing: watch::Sender<bool>,
}

impl Node {
    pub fn start(
        histories: Histories,
        opened: (Lineup, Opened),
        read_again: ReadAgain,
        listener: TcpListener,
        port: &Port,
    ) -> Result<Self> {
        let runtime = runtime()?;
        let inside = runtime.enter();
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let app = Arc::new(routes::App::new(port)?);
        let audits =
            Arc::new(Audits::start(histories, opened, read_again, app.clone(), port.max_connections)?);
        admin::listen(audits.clone())?;
        let closing = watch::Sender::new(false);
        let port = runtime.spawn(serve(
            listener,
            routes::router(app, port),
            port,
            audits.most_clients(),
            closing.subscribe(),
        )?);
        drop(inside);
        let database = audits.histories.database();
        let membership =
            database.map(|database| Membership::of_a_node(database, audits.roster())).transpose()?;
        Ok(Self { audits, stop_signals, port, runtime, membership, closing })
    }

    pub fn reload_on(&self, Hangups(mut signal): Hangups) {
        let audits = self.audits.clone();
        self.runtime.spawn(async move {
            while signal.recv().await.is_some() {
                let audits = audits.clone();
                // The reload logs its own result.
                _ = tokio::task::spawn_blocking(move || audits.reload()).await;
            }
        });
    }

    /// Waits for SIGTERM or SIGINT. It fails if the public port stops, since a node without its port can report
    /// nothing, and its supervisor should start it again.
    pub fn run_until_signalled(mut self) -> Result<()> {
        let [terminate, interrupt] = &mut self.stop_signals;
        self.runtime.block_on(async {
            tokio::select! {
                _ = terminate.recv() => Ok(()),
                _ = interrupt.recv() => Ok(()),
                _ = &mut self.port => bail!("the public port stopped on an internal error"),
            }
        })?;
        tracing::info!("stopping");
        Ok(())
    }
}

/// Receives SIGHUP, which then no longer ends the process.
pub struct Hangups(Signal);

impl Hangups {
    pub fn catch() -> Result<Self> {
        let _inside = runtime()?.enter();
        Ok(Self(signal(SignalKind::hangup())?))
    }
}

/// Stops the node after any commit that is under way. A node of a cluster lets its clients finish first. A lone node
/// cuts their downloads off, so that its successor can start sooner.
impl Drop for Node {
    fn drop(&mut self) {
        self.closing.send_replace(true);
        if let Some(membership) = self.membership.take() {
            drop(membership);
            _ = self
                .runtime
                .block_on(async { tokio::time::timeout(LONGEST_DRAIN, self.closing.closed()).await });
        }
        self.audits.histories.state().into_iter().for_each(admin::stop_listening);
        self.audits.histories.close();
    }
}
