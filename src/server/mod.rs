//! The running node: its public port, its admin socket, and the threads behind them.

mod address;
pub mod admin;
mod connections;
mod directory;
mod metadata;
mod metrics;
mod page;
mod reply;
mod routes;
mod signatures;
mod visitors;

use std::{net::TcpListener, panic::AssertUnwindSafe, sync::Arc};

use anyhow::{Context, Result};
use tokio::{
    runtime::Runtime,
    signal::unix::{Signal, SignalKind, signal},
};

pub use connections::{DEFAULT_MAX_CONNECTIONS, serve};

use crate::{
    node::{self, Auditor, Exporter},
    store::Histories,
};

/// Threads for reads of the store, which must not hold up the threads that answer requests.
const STORE_READERS: usize = 8;

pub struct Node {
    histories: Arc<Histories>,
    stop_signals: [Signal; 2],
    runtime: Option<Runtime>,
}

impl Node {
    pub fn start(
        histories: Histories,
        auditors: Vec<Auditor>,
        listener: TcpListener,
        max_connections: usize,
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
        for exporter in repositories.iter().filter_map(|repository| Exporter::new(repository).transpose()) {
            runtime.spawn(exporter?.keep_exporting());
        }
        runtime.spawn(serve(listener, routes::router(repositories)?, max_connections)?);
        for auditor in auditors {
            let repository = auditor.repository.clone();
            let thread =
                std::thread::Builder::new().name(format!("poll {}", repository.name())).spawn(move || {
                    _ = std::panic::catch_unwind(AssertUnwindSafe(|| node::keep_polling(auditor)));
                    repository.live().local_error =
                        Some("polling stopped on an internal error; restart the auditor".into());
                });
            thread.context("cannot start a thread for each repository")?;
        }
        drop(inside);
        Ok(Self { histories, stop_signals, runtime: Some(runtime) })
    }

    pub fn run_until_signalled(mut self) {
        let [terminate, interrupt] = &mut self.stop_signals;
        self.runtime.iter().for_each(|runtime| {
            runtime
                .block_on(async { tokio::select!(_ = terminate.recv() => (), _ = interrupt.recv() => ()) });
        });
        tracing::info!("stopping");
    }
}

/// A commit that is under way is finished. A download is simply dropped with the process.
impl Drop for Node {
    fn drop(&mut self) {
        self.histories.state().into_iter().for_each(admin::stop_listening);
        self.histories.close();
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
