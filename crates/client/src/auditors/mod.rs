//! The auditors that a client trusts: their file, what they are asked, and their logs.

mod asking;
mod auditor;
mod log;
mod outcome;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use ed25519_dalek::VerifyingKey;
pub use log::verify_log;
pub use outcome::{Answer, Outcome, Reply};
use serde::{Deserialize, Deserializer, de};
use tuf_auditor_core::time::parse_positive_duration;

use crate::{
    Error,
    audit::{key_fingerprint, parse_key},
    fetch::{Endpoint, Location},
    local,
    quorum::{Demands, Quorum},
};

/// Pinned auditors, and how many of them must vouch for a timestamp.
#[derive(Clone, Debug, PartialEq)]
pub struct Auditors {
    quorum: usize,
    pinned: Vec<Pinned>,
    wait: Duration,
    max_age: Option<Duration>,
    ca_file: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    quorum: std::num::NonZeroUsize,
    #[serde(default, deserialize_with = "duration")]
    max_age: Option<Duration>,
    ca_file: Option<PathBuf>,
    auditor: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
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
    /// Its name in a TAP 4 map, where that is not the last part of the URL.
    repository: Option<String>,
}

impl Pinned {
    fn new(entry: Entry, folder: &Path) -> anyhow::Result<Self> {
        let [token, login] =
            [entry.token_file, entry.basic_auth_file].map(|file| file.map(|file| folder.join(file)));
        let endpoint = Endpoint::new(entry.url.relative_to(folder), token, login)?;
        Ok(Self { endpoint, key: entry.key, repository: entry.repository })
    }
}

fn hex_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<VerifyingKey, D::Error> {
    parse_key(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let text = String::deserialize(deserializer).unwrap_or_default();
    parse_positive_duration(&text).map(Some).map_err(de::Error::custom)
}

impl Auditors {
    /// Reads the text of an auditors file: a `quorum`, perhaps a `max_age` such as `"1h"`, and an `[[auditor]]` with
    /// `url` and `key` for each. One that is behind a login also has a `token_file` or a `basic_auth_file`.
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

    /// The same for two files that differ only in order and in URLs.
    #[doc(hidden)]
    pub fn describe_the_quorum(&self) -> String {
        let mut keys = Vec::from_iter(self.pinned.iter().map(|pinned| const_hex::encode(pinned.key)));
        keys.sort();
        let max_age = self.max_age.map(|age| format!(" within {}s", age.as_secs_f64())).unwrap_or_default();
        format!("{} of {}{max_age}", self.quorum, keys.join(" "))
    }

    fn parse(text: &str, folder: &Path) -> anyhow::Result<Self> {
        let File { quorum, max_age, ca_file, auditor } = local::parse_toml(text)?;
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
            max_age,
            ca_file: ca_file.map(|file| folder.join(file)),
        })
    }

    /// Sets how long to wait for an auditor that is down or has not seen the timestamp yet. The default is 5 seconds.
    #[must_use]
    pub fn with_wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Counts an auditor only if its checkpoint is at most this old, and it has not known a newer timestamp
    /// for longer than this. It replaces the file's `max_age`. Without either, an old signature holds until
    /// the timestamp expires.
    #[must_use]
    pub fn with_max_age(self, max_age: Duration) -> Self {
        Self { max_age: Some(max_age), ..self }
    }

    #[doc(hidden)]
    pub fn quorum(&self) -> Quorum {
        Quorum {
            keys: self.pinned.iter().map(|pinned| key_fingerprint(&pinned.key)).collect(),
            needed: self.quorum,
        }
    }

    #[doc(hidden)]
    pub fn demands(&self) -> Demands {
        Demands { max_age: self.max_age, ..Demands::default() }
    }

    /// One file may list the auditors of several repositories.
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
