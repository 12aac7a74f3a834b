//! `client`. Its arguments are those of the tuf-conformance suite.

use std::{collections::BTreeMap, io::Write, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::value::RawValue;
use tuf_auditor_client::{
    Lookup, Options,
    fetch::{Location, SecretFile},
};
use tuf_auditor_core::fault::Quoted;

use super::{access::Access, output::say, verify::PatienceFlags};
use crate::runtime::runtime;

#[derive(clap::Args)]
pub struct ClientCommand {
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
    /// A target to download or look up; may be repeated
    #[arg(long, value_name = "PATH")]
    target_name: Vec<String>,
    /// Targets have no hash in their names, although root has consistent snapshots
    #[arg(long)]
    plain_target_names: bool,
    /// Where verified targets go
    #[arg(long, value_name = "DIR")]
    target_dir: Option<PathBuf>,
    /// Take the newest release that the quorum of the auditors in this file has signed
    #[arg(long, value_name = "FILE")]
    auditors: Option<PathBuf>,
    #[command(flatten)]
    patience: PatienceFlags,
    /// Compare each role used with this many earlier trees of the epoch. A server can withhold them; only auditors stop that
    #[arg(long, value_name = "N", default_value_t = 0)]
    check_history: usize,
    #[command(flatten)]
    access: Access,
    #[command(subcommand)]
    action: ClientAction,
}

#[derive(clap::Subcommand, PartialEq)]
enum ClientAction {
    /// Trust a root that was obtained out of band
    Init { root_file: PathBuf },
    /// Update the top-level metadata
    Refresh,
    /// Refresh, then download and verify each target
    Download,
    /// Refresh, then print a line of JSON for each target, and download none: exit 4 if one is not listed
    Lookup,
}

/// Verified metadata shows that a target is not listed.
const NOT_LISTED: u8 = 4;

/// What `lookup` prints.
#[derive(serde::Serialize)]
struct Line<'a> {
    path: &'a str,
    length: u64,
    hashes: &'a BTreeMap<String, String>,
    custom: Option<&'a RawValue>,
    role: &'a str,
}

impl ClientCommand {
    pub fn execute(self) -> Result<u8> {
        runtime()?.block_on(self.run())
    }

    async fn run(&self) -> Result<u8> {
        match &self.action {
            ClientAction::Init { root_file } => {
                tuf_auditor_client::init(&self.metadata_dir, root_file).await?
            }
            ClientAction::Refresh => self.open().await?.refresh().await?,
            ClientAction::Download => self.download().await?,
            ClientAction::Lookup => return self.look_up().await,
        }
        Ok(0)
    }

    async fn look_up(&self) -> Result<u8> {
        ensure!(!self.target_name.is_empty(), "lookup needs --target-name");
        let client = self.open().await?;
        let mut code = 0;
        for (path, lookup) in self.target_name.iter().zip(client.lookup_each(&self.paths()).await?) {
            let Lookup::Found(target) = lookup? else {
                tracing::warn!("no trusted role lists the target {}", Quoted(path));
                code = NOT_LISTED;
                continue;
            };
            let custom = target.custom().map(serde_json::from_str).transpose()?;
            let line =
                Line { path, length: target.length(), hashes: target.hashes(), custom, role: target.role() };
            // A caller would take a lost line for a target that is not listed.
            writeln!(std::io::stdout(), "{}", super::output::as_json(&line)?)
                .context("cannot print the result")?;
        }
        Ok(code)
    }

    async fn download(&self) -> Result<()> {
        let folder = self.target_dir.as_deref().filter(|_| !self.target_name.is_empty());
        let folder = folder.context("download needs --target-name and --target-dir")?;
        ensure!(
            self.metadata_url.is_empty() || !self.target_base_url.is_empty(),
            "download needs --target-base-url"
        );
        let client = self.open().await?;
        for (path, lookup) in self.target_name.iter().zip(client.lookup_each(&self.paths()).await?) {
            let Lookup::Found(target) = lookup? else {
                bail!("no trusted role lists the target {}", Quoted(path));
            };
            let saved = client.download(&target, folder).await?;
            say(format_args!("verified {}", Quoted(&saved.to_string_lossy())));
        }
        Ok(())
    }

    fn paths(&self) -> Vec<&str> {
        self.target_name.iter().map(String::as_str).collect()
    }

    async fn open(&self) -> Result<tuf_auditor_client::Client> {
        ensure!(self.map.is_some() || !self.metadata_url.is_empty(), "give --metadata-url or --map");
        let mut options = Options::new(&self.metadata_dir)
            .with_history_check(self.check_history)
            .with_timeout(self.access.timeout.0);
        for url in &self.metadata_url {
            options = options.with_metadata_url(url.to_string());
        }
        for url in &self.target_base_url {
            options = options.with_targets_url(url.to_string());
        }
        if self.plain_target_names {
            options = options.with_plain_target_names();
        }
        if let Some(file) = &self.map {
            options = options.with_map_file(file);
        }
        if let Some(file) = &self.auditors {
            options = options.with_auditors(self.patience.auditors_in(file)?);
        }
        if let Some(file) = &self.access.ca_file {
            options = options.with_ca_file(file);
        }
        options = match self.access.secret()? {
            Some(SecretFile::Bearer(file)) => options.with_token_file(file),
            Some(SecretFile::Basic(file)) => options.with_basic_auth_file(file),
            None => options,
        };
        Ok(tuf_auditor_client::Client::open(options).await?)
    }
}
