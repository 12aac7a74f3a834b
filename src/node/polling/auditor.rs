//! What an auditor keeps between polls: its key, its connections, and the root that it trusts.

use std::{borrow::Cow, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use jiff::SignedDuration;

use crate::{
    audit::Statement,
    fetch::{Mirrors, Network},
    node::{MapAudit, Repository, Settings, upstream::Upstream},
    signer::Signer,
    store::Store,
    tuf::{Envelope, KeySet, Root, Verified},
};

/// Smaller steps back are ordinary time synchronisation.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(5);

/// Polls one repository, on one thread.
pub struct Auditor {
    pub repository: Arc<Repository>,
    pub progress: ProgressBar,
    pub map: Option<MapAudit>,
    /// Judge expiry at this time instead of now.
    pub at: Option<jiff::Timestamp>,
    pub signer: Signer,
    pub mirrors: Mirrors,
    pub peers: Option<Mirrors>,
    pub root: Verified<Root>,
    pub accept_clock: bool,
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
        let accept_clock = settings.accept_clock;
        // A damaged index stops the start, and not just the first poll.
        repository.store.tree()?;
        Ok(Self {
            repository,
            progress: ProgressBar::hidden(),
            map: None,
            at: None,
            signer,
            mirrors,
            peers,
            root,
            accept_clock,
        })
    }

    pub fn store(&self) -> &Store {
        &self.repository.store
    }

    pub fn settings(&self) -> &Settings {
        &self.repository.settings
    }

    pub fn expiry_time(&self) -> jiff::Timestamp {
        self.at.unwrap_or_else(jiff::Timestamp::now)
    }

    /// The time in whole seconds. A clock that was set back would revive expired metadata.
    pub fn clock(&self) -> Result<jiff::Timestamp> {
        let now = crate::time::whole_seconds(jiff::Timestamp::now());
        let signed = self.store().head().latest.as_ref().map(|latest| latest.issued_at);
        // Once a poll has been ok, its time is the later one, or the one that the operator accepted.
        let Some(floor) = self.store().status().last_ok.or(signed).filter(|_| !self.accept_clock) else {
            return Ok(now);
        };
        ensure!(
            floor.duration_since(now) <= CLOCK_TOLERANCE,
            "the clock has stepped back: it says {now}, and this auditor signed at {floor}, so nothing is signed; \
             correct the clock, or pass --accept-clock once if it was wrong before"
        );
        Ok(now.max(floor))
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
