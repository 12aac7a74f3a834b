//! The tasks of one repository in a node: its poller, and a runner for each job.

use std::sync::Arc;

use anyhow::Result;
use tokio::task::JoinHandle;

use crate::{
    node::{Auditor, Repository, Runner, keep_polling},
    runtime::runtime,
};

pub(super) struct Tasks {
    pub repository: Arc<Repository>,
    poller: JoinHandle<()>,
    runners: Vec<JoinHandle<()>>,
}

impl Tasks {
    pub fn start(auditor: Auditor) -> Result<Self> {
        let runtime = runtime()?;
        let repository = auditor.repository.clone();
        let run = |job| runtime.spawn(Runner::new(repository.clone(), job).keep_running());
        let runners = repository.jobs().into_iter().map(run).collect();
        Ok(Self { repository, poller: runtime.spawn(keep_polling(auditor)), runners })
    }

    pub fn only_poll(&self) -> bool {
        self.runners.iter().all(JoinHandle::is_finished)
    }

    pub fn have_ended(&self) -> bool {
        self.only_poll() && self.poller.is_finished()
    }
}
