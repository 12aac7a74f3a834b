//! The auditors that a client trusts: their file, what they are asked, and their logs.

mod auditor;
mod choosing;
mod hearing;
mod log;
mod outcome;
mod verifying;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use auditor::PinnedAuditor;
pub(crate) use choosing::{Chooser, Patience};
use ed25519_dalek::VerifyingKey;
use futures_util::{Stream, StreamExt, stream::FuturesUnordered};
pub use hearing::Hearing;
pub use log::verify_log;
pub use outcome::{Answer, Outcome, Reply};
use serde::{Deserialize, Deserializer, de};
use tuf_auditor_core::time::{LONGEST, parse_duration, parse_positive_duration};
use tuf_auditor_core::{
    audit::{Checkpoint, key_fingerprint, parse_key},
    quorum::{Quorum, Recency},
    tuf::Fingerprint,
};
pub use verifying::Metadata;

use crate::{
    Error,
    fetch::{Endpoint, Location, Network, Sources},
    local,
};

/// How long an auditor may take to reply, on top of the `wait` that it is given to poll the repository.
const REPLY_TIME: Duration = Duration::from_secs(5);

/// Pinned auditors, and how many of them must vouch for a timestamp.
#[derive(Clone, Debug, PartialEq)]
pub struct Auditors {
    quorum: usize,
    pinned: Vec<Pinned>,
    wait: Duration,
    recency: Recency,
    ca_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AuditorsFile {
    quorum: std::num::NonZeroUsize,
    #[serde(default, deserialize_with = "positive_duration")]
    max_age: Option<Duration>,
    #[serde(default, deserialize_with = "duration")]
    max_lag: Option<Duration>,
    ca_file: Option<PathBuf>,
    auditor: Vec<AuditorTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AuditorTable {
    url: Location,
    #[serde(deserialize_with = "hex_key")]
    key: VerifyingKey,
    repository: Option<String>,
    token_file: Option<PathBuf>,
    basic_auth_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
struct Pinned {
    pub endpoint: Endpoint,
    pub key: VerifyingKey,
    /// The repository's name in a TAP 4 map. It is needed only where that is not the last part of the URL.
    repository: Option<String>,
}

impl Pinned {
    fn new(entry: AuditorTable, folder: &Path) -> anyhow::Result<Self> {
        let [token, login] =
            [entry.token_file, entry.basic_auth_file].map(|file| file.map(|file| folder.join(file)));
        let endpoint = Endpoint::new(entry.url.relative_to(folder), token, login)?;
        Ok(Self { endpoint, key: entry.key, repository: entry.repository })
    }

    fn fingerprint(&self) -> Fingerprint {
        key_fingerprint(&self.key)
    }

    fn url(&self) -> String {
        self.endpoint.url.to_string().trim_end_matches('/').to_owned()
    }
}

fn hex_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<VerifyingKey, D::Error> {
    parse_key(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let text = String::deserialize(deserializer).unwrap_or_default();
    parse_duration(&text).map(Some).map_err(de::Error::custom)
}

fn positive_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let text = String::deserialize(deserializer).unwrap_or_default();
    parse_positive_duration(&text).map(Some).map_err(de::Error::custom)
}

impl Auditors {
    /// Reads the text of an auditors file: a `quorum`, perhaps a `max_age` and a `max_lag` such as `"1h"`, and an
    /// `[[auditor]]` with `url` and `key` for each. An auditor that is behind a login also has a `token_file` or a
    /// `basic_auth_file`.
    ///
    /// # Errors
    /// If the text is not such a file, or lists fewer auditors than its quorum.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        Self::parse(text, Path::new("")).map_err(Error::new)
    }

    /// Reads an auditors file.
    ///
    /// # Errors
    /// As [`Self::from_toml`], or if the file cannot be read.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let text = local::read_text(path).map_err(Error::new)?;
        Self::parse(&text, local::folder_of(path))
            .with_context(|| path.display().to_string())
            .map_err(Error::new)
    }

    /// Describes the quorum, the keys and the limits on age and lag. Two files that differ only in the order and the
    /// URLs of their auditors get the same text.
    #[doc(hidden)]
    pub fn describe_the_quorum(&self) -> String {
        let mut keys = Vec::from_iter(self.pinned.iter().map(|pinned| const_hex::encode(pinned.key)));
        keys.sort();
        let limit = |words: &str, limit: Option<Duration>| {
            limit.map(|limit| format!(" {words} {}s", limit.as_secs_f64())).unwrap_or_default()
        };
        let Recency { max_age, max_lag } = self.recency;
        format!(
            "{} of {}{}{}",
            self.quorum,
            keys.join(" "),
            limit("within", max_age),
            limit("lagging", max_lag)
        )
    }

    fn parse(text: &str, folder: &Path) -> anyhow::Result<Self> {
        let AuditorsFile { quorum, max_age, max_lag, ca_file, auditor } = local::parse_toml(text)?;
        ensure!(
            quorum.get() <= auditor.len(),
            "a quorum of {quorum} can never be met by {} auditors; lower it or add some",
            auditor.len()
        );
        Ok(Self {
            quorum: quorum.get(),
            pinned: auditor
                .into_iter()
                .map(|entry| Pinned::new(entry, folder))
                .collect::<anyhow::Result<_>>()?,
            wait: Duration::from_secs(5),
            recency: Recency { max_age, max_lag },
            ca_file: ca_file.map(|file| folder.join(file)),
        })
    }

    /// Sets how long to wait for an auditor that is down or has not seen the timestamp yet, while no release counts. The
    /// default is 5 seconds.
    #[must_use]
    pub fn with_wait(self, wait: Duration) -> Self {
        Self { wait: wait.min(LONGEST), ..self }
    }

    /// Counts an auditor only if its checkpoint is younger than this. It replaces the file's `max_age`, whose default is
    /// an hour.
    #[must_use]
    pub fn with_max_age(self, max_age: Duration) -> Self {
        Self { recency: Recency { max_age: Some(max_age), ..self.recency }, ..self }
    }

    /// Counts an auditor only if it has known a newer release for less than this. It replaces the file's `max_lag`,
    /// whose default is 10 minutes, or `max_age` if that is less.
    #[must_use]
    pub fn with_max_lag(self, max_lag: Duration) -> Self {
        Self { recency: Recency { max_lag: Some(max_lag), ..self.recency }, ..self }
    }

    #[doc(hidden)]
    pub fn quorum(&self) -> Quorum {
        let entries = self.pinned.iter().map(|pinned| (pinned.url(), pinned.fingerprint()));
        Quorum::new(&Vec::from_iter(entries), self.quorum)
    }

    #[doc(hidden)]
    pub fn recency(&self) -> Recency {
        self.recency
    }

    #[doc(hidden)]
    pub fn network(&self) -> anyhow::Result<Network> {
        Network::new(REPLY_TIME, self.ca_file.as_deref())
    }

    /// Where the auditors serve the repository as they have audited it.
    #[doc(hidden)]
    pub fn metadata(&self, network: &Network) -> Sources {
        let urls = Vec::from_iter(self.pinned.iter().map(|pinned| pinned.endpoint.url.below("metadata")));
        Sources::at(&urls, network).of_auditors(self.pinned.iter().map(|pinned| &pinned.endpoint))
    }

    /// Streams each auditor's key and checkpoint as they come in. An auditor that gives no valid checkpoint within
    /// `time` is left out.
    #[doc(hidden)]
    pub fn checkpoints<'a>(
        &'a self,
        network: &'a Network,
        time: Duration,
    ) -> impl Stream<Item = (Fingerprint, Checkpoint)> {
        let read = move |pinned: &'a Pinned| async move {
            let auditor = PinnedAuditor { network, endpoint: &pinned.endpoint, wait: Duration::ZERO };
            let (checkpoint, _) =
                tokio::time::timeout(time, auditor.checkpoint(&pinned.key)).await.ok()?.ok()?;
            Some((pinned.fingerprint(), checkpoint))
        };
        FuturesUnordered::from_iter(self.pinned.iter().map(read)).filter_map(std::future::ready)
    }

    /// Keeps only this repository's auditors if the file names several repositories, and otherwise keeps all.
    #[doc(hidden)]
    pub fn narrowed_to(self, repository: &str) -> anyhow::Result<Self> {
        match self.require_one_repository() {
            Ok(()) => Ok(self),
            Err(_) => self.of_repository(repository, false),
        }
    }

    fn require_one_repository(&self) -> anyhow::Result<()> {
        let mut names = self.pinned.iter().filter_map(|pinned| pinned.repository.as_ref());
        let first = names.next();
        ensure!(
            names.all(|name| Some(name) == first),
            "the auditors file is for several repositories; list only this one's auditors"
        );
        Ok(())
    }

    /// The auditors of one repository of a map. Another repository's key must not count, since a timestamp
    /// does not name its repository.
    pub(crate) fn of_repository(&self, name: &str, is_the_only_one: bool) -> anyhow::Result<Self> {
        let audits = |pinned: &&Pinned| match &pinned.repository {
            Some(repository) => repository == name,
            None => is_the_only_one || pinned.endpoint.url.to_string().ends_with(&format!("/{name}/")),
        };
        let pinned: Vec<_> = self.pinned.iter().filter(audits).cloned().collect();
        ensure!(
            pinned.len() >= self.quorum,
            "the auditors file has {} auditors for repository {name}, short of its quorum; add repository = \"{name}\" to them",
            pinned.len()
        );
        Ok(Self { pinned, ..self.clone() })
    }
}
