//! `client`. Its arguments are those of the tuf-conformance suite.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::{options::Span, output::say, verify::Patience};
use crate::{
    client::{Download, MappedClient, Options, TrustStore, Updater, download},
    fault::Quoted,
    fetch::{Location, SecretFile, read_map},
};

#[derive(clap::Args)]
pub struct Client {
    /// Where trusted metadata is kept; with --map, in a folder per repository
    #[arg(long, value_name = "DIR")]
    metadata_dir: PathBuf,
    /// The metadata base URL; repeat it for mirrors
    #[arg(long, value_name = "URL")]
    metadata_url: Vec<Location>,
    /// The targets base URL; repeat it for mirrors
    #[arg(long, value_name = "URL")]
    target_base_url: Vec<Location>,
    /// A TAP 4 map, in place of the two URLs
    #[arg(long, value_name = "FILE", conflicts_with_all = ["metadata_url", "target_base_url", "token_file", "basic_auth_file"])]
    map: Option<PathBuf>,
    /// A target to download; may be repeated
    #[arg(long, value_name = "PATH")]
    target_name: Vec<String>,
    /// Where verified targets go
    #[arg(long, value_name = "DIR")]
    target_dir: Option<PathBuf>,
    /// Trust nothing short of the quorum of the auditors in this file
    #[arg(long, value_name = "FILE")]
    auditors: Option<PathBuf>,
    #[command(flatten)]
    patience: Patience,
    /// Compare each role used with this many earlier trees of the epoch. A server can withhold them; only auditors stop that
    #[arg(long, value_name = "N", default_value_t = 0)]
    check_history: usize,
    /// How long a download may stall
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    timeout: Span,
    /// PEM certificates to trust beside the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A bearer token for the origin of the first metadata URL
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// USER:PASSWORD for that origin, in place of a token
    #[arg(long, value_name = "FILE")]
    basic_auth_file: Option<PathBuf>,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand, PartialEq)]
enum Action {
    /// Trust a root that was obtained out of band
    Init { root_file: PathBuf },
    /// Update the top-level metadata
    Refresh,
    /// Refresh, then download and verify each target
    Download,
}

impl Client {
    pub fn execute(self) -> Result<()> {
        let requests = match &self.action {
            Action::Init { root_file } => return TrustStore::init(&self.metadata_dir, root_file),
            Action::Refresh => Vec::new(),
            Action::Download => {
                let into = self.target_dir.as_deref().filter(|_| !self.target_name.is_empty());
                let into = into.context("download needs --target-name and --target-dir")?;
                self.target_name.iter().map(|target| Download { target, into }).collect()
            }
        };
        let options = Options {
            auditors: self.auditors.as_deref().map(|file| self.patience.auditors_in(file)).transpose()?,
            check_history: self.check_history,
            timeout: self.timeout.0,
            ca_file: self.ca_file.clone(),
            secret: SecretFile::one_of(self.token_file.clone(), self.basic_auth_file.clone())?,
            tap4_layout: false,
        };
        let saved = |path: PathBuf| say(format_args!("verified {}", Quoted(&path.to_string_lossy())));
        if let Some(file) = &self.map {
            let map = read_map(file)?;
            let mut client = MappedClient::new(&map, &self.metadata_dir, options);
            if self.action == Action::Refresh {
                map.repositories.keys().try_for_each(|name| client.refresh(name).map(drop))?;
            }
            return Ok(requests.iter().try_for_each(|request| client.download(request).map(saved))?);
        }
        ensure!(!self.metadata_url.is_empty(), "give --metadata-url or --map");
        ensure!(requests.is_empty() || !self.target_base_url.is_empty(), "download needs --target-base-url");
        let mut updater =
            Updater::refresh(TrustStore::open(&self.metadata_dir)?, &self.metadata_url, options)?;
        Ok(requests
            .iter()
            .try_for_each(|request| download(&mut updater, &self.target_base_url, request).map(saved))?)
    }
}
