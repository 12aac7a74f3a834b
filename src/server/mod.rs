//! The running node: its public port, its admin socket, and the threads behind them.

pub mod admin;
mod audits;
mod commands;
mod connections;
mod cors;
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
mod visitors;
mod workers;

use std::{net::TcpListener, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use audits::{Audits, ReadAgain};
pub use connections::serve;
pub use cors::Origin;
pub use port::{Port, PublicUrl};
use tokio::{
    runtime::Runtime,
    signal::unix::{Signal, SignalKind, signal},
    sync::watch,
    task::JoinHandle,
};

use crate::{
    node::{Lineup, Membership, Opened, keep_mending},
    store::Histories,
};

/// Threads for reads of the store, which must not hold up the threads that answer requests.
const STORE_READERS: usize = 8;

/// How long a node that has others beside it lets its clients finish.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);

pub struct Node {
    audits: Arc<Audits>,
    stop_signals: [Signal; 2],
    /// Accepts connections.
    port: JoinHandle<()>,
    runtime: Option<Runtime>,
    membership: Option<Membership>,
    /// The port and every connection have a receiver.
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
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(STORE_READERS)
            .enable_all()
            .build()?;
        let inside = runtime.enter();
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let app = Arc::new(routes::App::new(port)?);
        let audits =
            Arc::new(Audits::start(histories, opened, read_again, app.clone(), runtime.handle().clone())?);
        admin::listen(audits.clone())?;
        let closing = watch::Sender::new(false);
        let port = runtime.spawn(serve(listener, routes::router(app, port), port, closing.subscribe())?);
        drop(inside);
        let roster = audits.roster();
        std::thread::Builder::new().name("mend".into()).spawn(move || keep_mending(&roster))?;
        let database = audits.histories.database();
        let membership =
            database.map(|database| Membership::of_a_node(database, audits.roster())).transpose()?;
        Ok(Self { audits, stop_signals, port, runtime: Some(runtime), membership, closing })
    }

    pub fn reload_on(&self, Hangups { runtime, mut signal }: Hangups) -> Result<()> {
        let audits = self.audits.clone();
        let thread = std::thread::Builder::new().name("reload".into()).spawn(move || {
            while runtime.block_on(signal.recv()).is_some() {
                // It logs its result.
                _ = audits.reload();
            }
        });
        thread.map(drop).context("cannot start a thread")
    }

    /// A node whose port has failed can report nothing, so it ends, for its supervisor to start it again.
    pub fn run_until_signalled(mut self) -> Result<()> {
        let (Some(runtime), [terminate, interrupt]) = (&self.runtime, &mut self.stop_signals) else {
            return Ok(());
        };
        runtime.block_on(async {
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

/// While there is one, SIGHUP does not end the process.
pub struct Hangups {
    runtime: Runtime,
    signal: Signal,
}

impl Hangups {
    pub fn catch() -> Result<Self> {
        let runtime = crate::mirrors::runtime()?;
        let signal = runtime.block_on(async { signal(SignalKind::hangup()) })?;
        Ok(Self { runtime, signal })
    }
}

/// A commit that is under way is finished. A lone node drops its downloads, so that its successor starts sooner.
impl Drop for Node {
    fn drop(&mut self) {
        if let (Some(membership), Some(runtime)) = (self.membership.take(), &self.runtime) {
            self.closing.send_replace(true);
            drop(membership);
            _ = runtime.block_on(async { tokio::time::timeout(LONGEST_DRAIN, self.closing.closed()).await });
        }
        self.audits.histories.state().into_iter().for_each(admin::stop_listening);
        self.audits.histories.close();
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
