//! The threads of one repository in a node.

use std::{panic::AssertUnwindSafe, sync::Arc, thread::JoinHandle};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use tokio::{runtime::Handle, task::AbortHandle};

use crate::node::{self, Auditor, Repository};

pub(super) struct Workers {
    pub repository: Arc<Repository>,
    /// The poller is the last.
    threads: Vec<JoinHandle<()>>,
    exporter: AbortHandle,
}

impl Workers {
    /// Its threads end by themselves after a failure.
    pub fn start(auditor: Auditor, runtime: &Handle) -> Result<Self> {
        let repository = auditor.repository.clone();
        let exporter = runtime.spawn(node::keep_exporting(repository.clone())).abort_handle();
        let mut workers = Self { repository, threads: Vec::new(), exporter };
        workers.start_the_threads(auditor).inspect_err(|_| workers.stop_all_but_the_poller())?;
        Ok(workers)
    }

    fn start_the_threads(&mut self, mut auditor: Auditor) -> Result<()> {
        let repository = self.repository.clone();
        if let Some(deep) = auditor.deep.take() {
            self.start_a_thread("deep", move |_| deep.keep_following())?;
        }
        if let Some(mut keeper) = auditor.keeper.take() {
            let progress = ProgressBar::hidden();
            self.start_a_thread("keep", move |own| own.keep_working(|| keeper.work(&progress)))?;
        }
        if repository.settings.full_export {
            self.start_a_thread("export", node::keep_exporting_in_full)?;
        }
        for channel in &repository.settings.channels {
            let sender = node::Sender::new(channel, &repository.settings)?;
            self.start_a_thread("notify", move |own| node::keep_sending(own, &sender))?;
        }
        self.start_a_thread("poll", move |_| node::keep_polling(auditor))
    }

    fn start_a_thread(
        &mut self,
        job: &str,
        work: impl FnOnce(&Arc<Repository>) + Send + 'static,
    ) -> Result<()> {
        let repository = self.repository.clone();
        let thread =
            std::thread::Builder::new().name(format!("{job} {}", repository.name())).spawn(move || {
                if std::panic::catch_unwind(AssertUnwindSafe(|| work(&repository))).is_err() {
                    repository.give_up();
                }
            });
        self.threads.push(thread.context("cannot start the threads of each repository")?);
        Ok(())
    }

    /// Each finishes its step, which may take long. Signing goes on meanwhile.
    pub fn stop_all_but_the_poller(&self) {
        self.repository.stop();
        self.exporter.abort();
    }

    pub fn only_poll(&self) -> bool {
        self.threads.iter().rev().skip(1).all(JoinHandle::is_finished)
    }

    pub fn have_ended(&self) -> bool {
        self.threads.iter().all(JoinHandle::is_finished) && self.exporter.is_finished()
    }
}
