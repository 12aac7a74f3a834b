//! One repository of a client: its URLs, its folder, and the metadata of its last refresh.

use std::{path::PathBuf, sync::atomic::Ordering::Relaxed};

use tokio::sync::{Mutex, OnceCell};
use tuf_auditor_core::client::{Listed, Ports, TrustStore, UpdateOptions, Updater};
use tuf_auditor_core::{
    fault::{Checked, Fault, separate},
    tuf::Naming,
};

use crate::{
    Auditors,
    auditors::{Chooser, Patience},
    fetch::{Network, Sources},
    folder::LockedFolder,
};

pub(crate) struct ClientRepository {
    pub path: PathBuf,
    /// With a map, the folder is opened on first use, so that only the repositories that are needed must be set up.
    pub folder: OnceCell<LockedFolder>,
    pub auditors: Result<Option<ReachableAuditors>, String>,
    pub metadata: Sources,
    /// None if no URL was given.
    pub targets: Option<Sources>,
    pub plain_target_names: bool,
    pub options: UpdateOptions,
    /// The outcome of the last refresh, or None before one. A failure is kept until the next refresh, so that each
    /// lookup does not wait out the same outage again.
    pub updater: Mutex<Option<Checked<Refreshed>>>,
}

pub(crate) struct ReachableAuditors {
    auditors: Auditors,
    network: Network,
    /// The repository's mirrors, and then the auditors' copies.
    everywhere: Sources,
}

impl ReachableAuditors {
    pub fn new(auditors: Auditors, mirrors: &Sources) -> anyhow::Result<Self> {
        let network = auditors.network()?;
        let everywhere = mirrors.clone().and_then(&auditors.metadata(&network));
        Ok(Self { auditors, network, everywhere })
    }
}

pub(crate) struct Refreshed {
    updater: Updater,
    /// Whether the refresh went ahead without waiting for the repository, or for the audit of a newer release.
    was_hasty: bool,
}

impl ClientRepository {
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

    /// Looks up each path, and also gives the `Naming` by which the repository names its targets' files.
    pub async fn find_each(&self, paths: &[&str]) -> Result<(Vec<Checked<Option<Listed>>>, Naming), Fault> {
        let mut last = self.updater.lock().await;
        let refreshed = self.refreshed(&mut last).await?;
        let mut results = self.find_with(&mut refreshed.updater, paths).await?;
        // A hasty refresh may have taken a release whose role files a newer one has since overwritten. So after a
        // failure, refresh with full patience and look again.
        if results.iter().any(Result::is_err)
            && std::mem::take(&mut refreshed.was_hasty)
            && let (Ok(updater), _) = self.attempt_a_refresh(Patience::Full).await?
        {
            refreshed.updater = updater;
            results = self.find_with(&mut refreshed.updater, paths).await?;
        }
        Ok((results, refreshed.updater.root.naming))
    }

    async fn find_with(
        &self,
        updater: &mut Updater,
        paths: &[&str],
    ) -> anyhow::Result<Vec<Checked<Option<Listed>>>> {
        updater.find(self.everywhere()?, &self.store().await?, paths).await
    }

    async fn refreshed<'a>(
        &self,
        last: &'a mut Option<Checked<Refreshed>>,
    ) -> Result<&'a mut Refreshed, Fault> {
        let outcome = match last {
            Some(outcome) => outcome,
            None => last.insert(self.refresh().await?),
        };
        Ok(outcome.as_mut().map_err(|problem| problem.clone())?)
    }

    /// Refreshes with only a brief wait for slow sources and audits. If that fails and a longer wait could have helped,
    /// it tries once more with the full wait.
    async fn refresh(&self) -> anyhow::Result<Checked<Refreshed>> {
        self.targets.iter().for_each(Sources::forgive);
        let (outcome, was_hasty) = self.attempt_a_refresh(Patience::Brief).await?;
        if outcome.is_ok() || !was_hasty {
            return Ok(outcome.map(|updater| Refreshed { updater, was_hasty }));
        }
        let (outcome, _) = self.attempt_a_refresh(Patience::Full).await?;
        Ok(outcome.map(|updater| Refreshed { updater, was_hasty: false }))
    }

    /// Makes one attempt at a refresh. The flag says whether more patience could have given another outcome.
    async fn attempt_a_refresh(&self, patience: Patience) -> anyhow::Result<(Checked<Updater>, bool)> {
        let mut remote = self.everywhere()?.clone();
        remote.forgive();
        let chooser = self.auditors()?.map(|ReachableAuditors { auditors, network, .. }| Chooser {
            auditors,
            network,
            patience,
            was_hasty: false.into(),
        });
        if let Some(chooser) = chooser.as_ref().filter(|_| patience == Patience::Brief) {
            remote = remote.with_a_quorum_of(chooser.auditors.quorum().needed);
        }
        let store = self.store().await?;
        let ports = Ports { repository: &self.metadata, remote: &remote, store, auditors: chooser.as_ref() };
        let outcome = separate(Updater::refresh(&ports, self.options, jiff::Timestamp::now()).await)?;
        let was_hasty = chooser.is_some_and(|it| it.was_hasty.load(Relaxed) || self.metadata.was_cut_short());
        Ok((outcome, was_hasty))
    }

    fn auditors(&self) -> anyhow::Result<Option<&ReachableAuditors>> {
        self.auditors.as_ref().map(Option::as_ref).map_err(|why| anyhow::anyhow!("{why}"))
    }

    fn everywhere(&self) -> anyhow::Result<&Sources> {
        Ok(self.auditors()?.map_or(&self.metadata, |auditors| &auditors.everywhere))
    }

    async fn store(&self) -> anyhow::Result<TrustStore<'_, LockedFolder>> {
        Ok(TrustStore(self.folder.get_or_try_init(|| LockedFolder::open(&self.path)).await?))
    }
}
