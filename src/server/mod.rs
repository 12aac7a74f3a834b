//! The running node: its public port, its admin socket, and the threads behind them.

pub mod admin;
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

use std::{net::TcpListener, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
pub use connections::serve;
pub use cors::Origin;
use indicatif::ProgressBar;
pub use port::{Port, PublicUrl};
use tokio::{
    runtime::Runtime,
    signal::unix::{Signal, SignalKind, signal},
    sync::watch,
    task::JoinHandle,
};

use crate::{
    node::{self, Auditor, Membership, Repository},
    store::Histories,
};

/// Threads for reads of the store, which must not hold up the threads that answer requests.
const STORE_READERS: usize = 8;

/// How long a node that has others beside it lets its clients finish.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);

pub struct Node {
    histories: Arc<Histories>,
    stop_signals: [Signal; 2],
    /// Accepts connections.
    port: JoinHandle<()>,
    runtime: Option<Runtime>,
    membership: Option<Membership>,
    /// The port and every connection have a receiver.
    closing: watch::Sender<bool>,
}

impl Node {
    /// `refused` names the repositories that are configured, and that only other nodes may audit.
    pub fn start(
        histories: Histories,
        auditors: Vec<Auditor>,
        refused: Vec<String>,
        listener: TcpListener,
        port: &Port,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(STORE_READERS)
            .enable_all()
            .build()?;
        let inside = runtime.enter();
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let repositories: Vec<_> = auditors.iter().map(|auditor| auditor.repository.clone()).collect();
        let histories = Arc::new(histories);
        admin::listen(histories.clone())?;
        for repository in &repositories {
            runtime.spawn(node::keep_exporting(repository.clone()));
        }
        let (closing, router) = (watch::Sender::new(false), routes::router(&repositories, refused, port)?);
        let port = runtime.spawn(serve(listener, router, port, closing.subscribe())?);
        for mut auditor in auditors {
            let repository = auditor.repository.clone();
            if let Some(deep) = auditor.deep.take() {
                start_a_thread("deep", &repository, move || deep.keep_following())?;
            }
            if let Some(mut keeper) = auditor.keeper.take() {
                let (own, progress) = (repository.clone(), ProgressBar::hidden());
                start_a_thread("keep", &repository, move || own.keep_working(|| keeper.work(&progress)))?;
            }
            if repository.settings.full_export {
                let own = repository.clone();
                start_a_thread("export", &repository, move || node::keep_exporting_in_full(&own))?;
            }
            for channel in &repository.settings.channels {
                let (sender, own) = (node::Sender::new(channel, &repository.settings)?, repository.clone());
                start_a_thread("notify", &repository, move || node::keep_sending(&own, &sender))?;
            }
            start_a_thread("poll", &repository, move || node::keep_polling(auditor))?;
        }
        drop(inside);
        let membership = histories
            .database()
            .map(|database| Membership::of_a_node(database, &repositories))
            .transpose()?;
        Ok(Self { histories, stop_signals, port, runtime: Some(runtime), membership, closing })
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

/// `work` ends only in a panic.
fn start_a_thread(
    job: &str,
    repository: &Arc<Repository>,
    work: impl FnOnce() + Send + 'static,
) -> Result<()> {
    let (thread, repository) =
        (std::thread::Builder::new().name(format!("{job} {}", repository.name())), repository.clone());
    let started = thread.spawn(move || {
        _ = std::panic::catch_unwind(AssertUnwindSafe(work));
        repository.give_up();
    });
    started.map(drop).context("cannot start the threads of each repository")
}

/// A commit that is under way is finished. A lone node drops its downloads, so that its successor starts sooner.
impl Drop for Node {
    fn drop(&mut self) {
        if let (Some(membership), Some(runtime)) = (self.membership.take(), &self.runtime) {
            self.closing.send_replace(true);
            drop(membership);
            _ = runtime.block_on(async { tokio::time::timeout(LONGEST_DRAIN, self.closing.closed()).await });
        }
        self.histories.state().into_iter().for_each(admin::stop_listening);
        self.histories.close();
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
