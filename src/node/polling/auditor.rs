//! What an auditor keeps between polls: its key, its connections, and the root that it trusts.

use std::{borrow::Cow, sync::Arc, time::Duration};

use anyhow::Result;
use indicatif::ProgressBar;

use crate::{
    audit::Statement,
    fetch::{Mirrors, Network},
    node::{MapAudit, Repository, Settings, clock::Clock, upstream::Upstream},
    signer::Signer,
    store::Store,
    tuf::{Envelope, KeySet, Root, Verified},
};

/// Polls one repository, on one thread.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    pub map: Option<MapAudit>,
    pub clock: Clock,
    pub signer: Signer,
    pub mirrors: Mirrors,
    pub peers: Option<Mirrors>,
    pub root: Verified<Root>,
}

impl Auditor {
    pub fn new(repository: Arc<Repository>, signer: Signer, root: Verified<Root>) -> Result<Self> {
        let settings = &repository.settings;
        let network = || Network::new(settings.timeout, settings.ca_file.as_deref());
        let mut mirrors = Mirrors::new(&repository.mirrors, &network()?)?;
        settings.token_file.as_deref().map(|file| mirrors.authorise(file)).transpose()?;
        let peers = (!repository.peers.is_empty())
            .then(|| Mirrors::new(&repository.peers, &network()?).map(Mirrors::optional))
            .transpose()?;
        let clock = Clock { at: None, may_step_back: settings.accept_clock };
        // A damaged index stops the start, and not just the first poll.
        repository.store.tree()?;
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            map: None,
            clock,
            signer,
            mirrors,
            peers,
            root,
        })
    }

    pub fn store(&self) -> &Store {
        &self.repository.store
    }

    pub fn settings(&self) -> &Settings {
        &self.repository.settings
    }

    pub fn auditor_keys(&self) -> KeySet {
        let head = self.store().head();
        &head.own_keys() | &head.co_auditors.configured(&self.settings().co_auditors)
    }

    pub fn start_progress(&self, what: impl Into<Cow<'static, str>>, total: Option<usize>) -> &ProgressBar {
        self.progress.reset();
        self.progress.set_message(what);
        total.map_or_else(|| self.progress.unset_length(), |total| self.progress.set_length(total as u64));
        &self.progress
    }

    pub fn upstream(&self) -> Upstream<'_> {
        Upstream {
            mirrors: &self.mirrors,
            root: &self.root,
            settings: self.settings(),
            progress: &self.progress,
        }
    }

    /// How long the repository has asked not to be disturbed.
    pub fn pause(&self) -> Duration {
        self.mirrors.pause()
    }

    pub fn sign_statement(&self, statement: &impl Statement) -> Result<Envelope> {
        let mut envelope = statement.to_envelope()?;
        envelope.add_signature(self.signer.sign(&envelope, &self.root)?);
        Ok(envelope)
    }
}
