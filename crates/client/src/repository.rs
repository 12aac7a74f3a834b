//! One repository of a client: its URLs, its folder, and the metadata of its last refresh.

use std::path::PathBuf;

use tokio::sync::{Mutex, OnceCell};
use tuf_auditor_core::client::{Listed, Options, Ports, TrustStore, Updater};

use crate::{
    Auditors,
    fault::{Checked, Fault, separate},
    fetch::Sources,
    folder::LockedFolder,
    tuf::Naming,
};

pub(crate) struct Repository {
    pub path: PathBuf,
    /// Of a map, only the repositories that are needed must be set up.
    pub folder: OnceCell<LockedFolder>,
    pub auditors: Result<Option<Auditors>, String>,
    pub metadata: Sources,
    /// None if no URL was given.
    pub targets: Option<Sources>,
    pub plain_target_names: bool,
    pub options: Options,
    /// None until it is refreshed. A failure stays until the next refresh, so that an outage is waited for once.
    pub updater: Mutex<Option<Checked<Updater>>>,
}

impl Repository {
    pub async fn forget_the_last_refresh(&self) {
        *self.updater.lock().await = None;
    }

    pub async fn refresh_unless_done(&self) -> Result<(), Fault> {
        self.refreshed(&mut *self.updater.lock().await).await.map(drop)
    }

    pub async fn find(&self, path: &str) -> Result<(Option<Listed>, Naming), Fault> {
        let (mut results, naming) = self.find_each(&[path]).await?;
        Ok((results.pop().transpose()?.flatten(), naming))
    }

    /// Also says how its targets are named.
    pub async fn find_each(&self, paths: &[&str]) -> Result<(Vec<Checked<Option<Listed>>>, Naming), Fault> {
        let mut updater = self.updater.lock().await;
        let updater = self.refreshed(&mut updater).await?;
        Ok((updater.find(&self.ports().await?, paths).await?, updater.root.naming))
    }

    async fn refreshed<'a>(&self, last: &'a mut Option<Checked<Updater>>) -> Result<&'a mut Updater, Fault> {
        let outcome = match last {
            Some(outcome) => outcome,
            None => {
                self.metadata.forgive();
                self.targets.iter().for_each(Sources::forgive);
                let ports = self.ports().await?;
                last.insert(separate(Updater::refresh(&ports, self.options, jiff::Timestamp::now()).await)?)
            }
        };
        Ok(outcome.as_mut().map_err(|problem| problem.clone())?)
    }

    async fn ports(&self) -> anyhow::Result<Ports<'_, Sources, LockedFolder, Auditors>> {
        let auditors = self.auditors.as_ref().map_err(|why| anyhow::anyhow!("{why}"))?.as_ref();
        let folder = self.folder.get_or_try_init(|| LockedFolder::open(&self.path)).await?;
        Ok(Ports { remote: &self.metadata, store: TrustStore(folder), auditors })
    }
}
