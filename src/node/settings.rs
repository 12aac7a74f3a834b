//! How one repository is audited.

use std::{path::PathBuf, time::Duration};

use tuf_auditor_client::{
    Auditors,
    fetch::{Endpoint, Location, Network, SecretFile, Sources},
};
use tuf_auditor_core::{
    audit::Policy,
    changes::WatchPattern,
    limits::Limits,
    tuf::{Naming, Root},
};

use super::{Channel, Destination};
use crate::{descriptors::pool, signer::Signer};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: String,
    /// The first URL is the repository's own, and the rest are mirrors.
    pub urls: Vec<Location>,
    pub root: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// A command that signs in place of a private key. `key` then names the file of the public key.
    pub signer: Option<String>,
    pub new_history: bool,
    /// The setting `settings_version`. Among nodes that share a database, the key and the policy of a higher version
    /// replace those of a lower one.
    pub version: u32,
    pub accept_clock: bool,
    pub peers: Vec<Endpoint>,
    pub co_auditors: Vec<String>,
    /// The quorum that must sign a timestamp too before clients get it.
    pub auditors: Option<Auditors>,
    pub policy: Policy,
    pub deep: bool,
    /// The targets whose changes someone wants to be told of.
    pub watch: Vec<WatchPattern>,
    pub targets_url: Option<Location>,
    pub check_targets: bool,
    pub keep_targets: Vec<WatchPattern>,
    pub max_kept_size: u64,
    /// Whether targets have no hash in their names, even with consistent snapshots.
    pub plain_target_names: bool,
    pub max_target_size: u64,
    pub concurrency: usize,
    pub timeout: Duration,
    pub interval: Duration,
    pub ca_file: Option<PathBuf>,
    pub secret: Option<SecretFile>,
    pub export: Option<Destination>,
    pub full_export: bool,
    pub channels: Vec<Channel>,
    /// How long a failure must last before a message is sent about it.
    pub notify_after: Duration,
    pub limits: Limits,
}

impl Settings {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

    pub fn new(name: String, urls: Vec<Location>) -> Self {
        Self {
            name,
            urls,
            root: None,
            key: None,
            signer: None,
            new_history: false,
            version: 1,
            accept_clock: false,
            peers: Vec::new(),
            co_auditors: Vec::new(),
            auditors: None,
            policy: Policy::default(),
            deep: false,
            watch: Vec::new(),
            targets_url: None,
            check_targets: false,
            keep_targets: Vec::new(),
            max_kept_size: 10 << 30,
            plain_target_names: false,
            max_target_size: 1 << 30,
            concurrency: 64,
            timeout: Self::DEFAULT_TIMEOUT,
            interval: Duration::from_secs(30),
            ca_file: None,
            secret: None,
            export: None,
            full_export: false,
            channels: Vec::new(),
            notify_after: Duration::from_secs(600),
            limits: Limits::DEFAULT,
        }
    }

    /// Loads the signer that `key` names. None if `key` is not set, and so the key is in the state directory.
    pub fn own_key(&self) -> anyhow::Result<Option<Signer>> {
        let load = |file: &PathBuf| match &self.signer {
            Some(line) => Signer::behind_a_command(line, file, self.timeout),
            None => Signer::load(file),
        };
        self.key.as_ref().map(load).transpose()
    }

    pub fn network(&self) -> anyhow::Result<Network> {
        Ok(Network::new(self.timeout, self.ca_file.as_deref())?.in_pool(pool()))
    }

    /// The repository's URLs, with its secret.
    pub fn sources(&self) -> anyhow::Result<Sources> {
        Sources::at(&self.urls, &self.network()?).with_secret(self.secret.as_ref())
    }

    pub fn naming_of_targets(&self, root: &Root) -> Naming {
        Naming { consistent: root.naming.consistent && !self.plain_target_names }
    }

    pub fn watches(&self, target: &str) -> bool {
        self.watch.iter().any(|pattern| pattern.matches(target))
    }
}
