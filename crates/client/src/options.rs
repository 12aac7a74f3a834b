//! How a client is set up.

use std::{path::PathBuf, time::Duration};

use crate::{Auditors, fetch::SecretFile};

/// What [`Client::open`](crate::Client::open) needs. Nothing is checked before then.
///
/// A URL is `https://`, `http://`, `file://` or the path of a directory.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) metadata_dir: PathBuf,
    pub(crate) trusted_root: Option<Vec<u8>>,
    pub(crate) metadata_urls: Vec<String>,
    pub(crate) targets_urls: Vec<String>,
    pub(crate) plain_target_names: bool,
    pub(crate) map_file: Option<PathBuf>,
    pub(crate) auditors: Option<Auditors>,
    pub(crate) check_history: usize,
    pub(crate) timeout: Duration,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) secret: Option<SecretFile>,
}

impl Options {
    /// Trusted metadata is kept in `metadata_dir`, which must be for this repository alone.
    pub fn new(metadata_dir: impl Into<PathBuf>) -> Self {
        Self {
            metadata_dir: metadata_dir.into(),
            trusted_root: None,
            metadata_urls: Vec::new(),
            targets_urls: Vec::new(),
            plain_target_names: false,
            map_file: None,
            auditors: None,
            check_history: 0,
            timeout: Duration::from_secs(30),
            ca_file: None,
            secret: None,
        }
    }

    /// The `root.json` that your program ships with. It is used unless the directory has a newer one.
    pub fn with_trusted_root(self, root: impl Into<Vec<u8>>) -> Self {
        Self { trusted_root: Some(root.into()), ..self }
    }

    /// Adds a base URL of the metadata. Later ones are mirrors.
    pub fn with_metadata_url(mut self, url: impl Into<String>) -> Self {
        self.metadata_urls.push(url.into());
        self
    }

    /// Adds a base URL of the targets. Later ones are mirrors. Only downloads need one.
    pub fn with_targets_url(mut self, url: impl Into<String>) -> Self {
        self.targets_urls.push(url.into());
        self
    }

    /// For a repository with consistent snapshots whose targets have no hash in their names.
    pub fn with_plain_target_names(self) -> Self {
        Self { plain_target_names: true, ..self }
    }

    /// A TAP 4 map, in place of the URLs and the trusted root. Each of its repositories has a folder of its name in
    /// the metadata directory, with its `root.json`.
    pub fn with_map_file(self, file: impl Into<PathBuf>) -> Self {
        Self { map_file: Some(file.into()), ..self }
    }

    /// Takes the newest release that this quorum has signed, from the repository or from the auditors. So even a first
    /// install gets no rollback.
    pub fn with_auditors(self, auditors: Auditors) -> Self {
        Self { auditors: Some(auditors), ..self }
    }

    /// Compares each role with this many earlier Merkle trees (TAP 16). That catches mistakes, but a server can
    /// withhold the trees. The default is none.
    pub fn with_history_check(self, trees: usize) -> Self {
        Self { check_history: trees, ..self }
    }

    /// How long a download may stall. The default is 30 seconds.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// PEM certificates to trust beside the system's.
    pub fn with_ca_file(self, file: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(file.into()), ..self }
    }

    /// A file with a bearer token. It is sent only to the origin of the first metadata URL, and may be replaced at
    /// any time.
    pub fn with_token_file(self, file: impl Into<PathBuf>) -> Self {
        Self { secret: Some(SecretFile::Bearer(file.into())), ..self }
    }

    /// A file with `USER:PASSWORD`, in place of a token.
    pub fn with_basic_auth_file(self, file: impl Into<PathBuf>) -> Self {
        Self { secret: Some(SecretFile::Basic(file.into())), ..self }
    }
}
