//! Commands that check what others signed: `verify`, `evidence verify` and `log verify`.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use ed25519_dalek::VerifyingKey;
use tuf_auditor_client::{
    Auditors, Metadata,
    fetch::{Endpoint, Location, Network, read_root},
    local, verify_log,
};
use tuf_auditor_core::{
    audit::{self, parse_key},
    fault::{Cause, Quoted, malformed},
    limits::Limits,
    time::{parse_duration, parse_positive_duration},
    tuf::Envelope,
};

use super::output::{counted, say};
use crate::{node::Settings, runtime::runtime};

#[derive(clap::Args)]
pub struct PatienceFlags {
    /// How long to wait for an auditor that is down or has not seen the timestamp yet, while no release counts [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "auditors")]
    wait: Option<Duration>,
    /// How old an auditor's checkpoint may be [default: max_age in the auditors file, or 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_positive_duration, requires = "auditors")]
    max_age: Option<Duration>,
    /// How long ago the release may have been superseded [default: max_lag in the auditors file, or 10m, or the maximum age if that is less]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "auditors")]
    max_lag: Option<Duration>,
}

impl PatienceFlags {
    pub fn auditors_in(&self, file: &std::path::Path) -> Result<Auditors> {
        let auditors = self.wait.into_iter().fold(Auditors::from_file(file)?, Auditors::with_wait);
        let auditors = self.max_age.into_iter().fold(auditors, Auditors::with_max_age);
        Ok(self.max_lag.into_iter().fold(auditors, Auditors::with_max_lag))
    }
}

#[derive(clap::Args)]
pub struct Verify {
    timestamp_file: PathBuf,
    /// A TOML file with the quorum, and each auditor's URL and pinned key
    #[arg(long, value_name = "FILE")]
    auditors: PathBuf,
    /// The snapshot in use, where the timestamp has no hash of it [default: snapshot.json or N.snapshot.json beside the timestamp]
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    /// The newest root that your TUF client has [default: root.json beside the timestamp, if targets.json is there too]
    #[arg(long, value_name = "FILE")]
    root: Option<PathBuf>,
    /// Count only the counter-signatures in the file, which do not show that it is the newest
    #[arg(long, conflicts_with_all = ["wait", "max_age", "max_lag", "snapshot", "root"])]
    offline: bool,
    #[command(flatten)]
    patience: PatienceFlags,
}

impl Verify {
    pub fn execute(self) -> Result<u8> {
        let auditors = self.patience.auditors_in(&self.auditors)?;
        let outcome = if self.offline {
            auditors.verify_offline(local::read_text(&self.timestamp_file)?.as_bytes())
        } else {
            runtime()?.block_on(auditors.verify_metadata(&self.metadata()?))
        };
        let outcome = outcome.with_context(|| self.timestamp_file.display().to_string())?;
        say(&outcome);
        Ok((!outcome.has_quorum()).into())
    }

    fn metadata(&self) -> Result<Metadata> {
        let mut metadata = Metadata::from_file(&self.timestamp_file)?;
        if let Some(file) = &self.snapshot {
            let text = local::read_text(file)?;
            metadata = metadata.with_snapshot(text.as_bytes()).with_context(|| file.display().to_string())?;
        }
        if let Some(file) = &self.root {
            let text = local::read_text(file)?;
            metadata = metadata.with_root(text.as_bytes()).with_context(|| file.display().to_string())?;
        }
        Ok(metadata)
    }
}

#[derive(clap::Subcommand)]
pub enum EvidenceCommand {
    /// Check a proof offline, without trusting the auditor: exit 0 if it holds, 1 if not
    Verify {
        file: PathBuf,
        /// A root.json of the repository that you trust, from before the incident
        #[arg(long, value_name = "FILE")]
        root: PathBuf,
        /// A newer root, in case the file leaves out a key rotation; repeat it for each, in order
        #[arg(long = "later-root", value_name = "FILE")]
        later_roots: Vec<PathBuf>,
        /// A key in root's timestamp role that you know to be an auditor's; may be repeated
        #[arg(long = "auditor", value_name = "KEYID")]
        auditors: Vec<String>,
    },
}

impl EvidenceCommand {
    pub fn execute(self) -> Result<u8> {
        let Self::Verify { file, root, later_roots, auditors } = self;
        let later_roots =
            later_roots.iter().map(|file| local::read_text(file)).collect::<Result<Vec<_>>>()?;
        let (root, _) = read_root(&root, &Limits::DEFAULT)?;
        let evidence = serde_json::from_str::<audit::Evidence>(&local::read_text(&file)?);
        let evidence = evidence
            .map_err(|error| malformed(format!("not an evidence file: {}", Quoted(&error.to_string()))));
        let verdict = evidence.and_then(|mut evidence| {
            evidence.roots.extend(later_roots);
            evidence.verify(root, &auditors)
        });
        match &verdict {
            Ok(proved) => say(format_args!("The evidence holds: {proved}.")),
            Err(problem) => say(format_args!("The evidence in {} does not hold: {problem}.", file.display())),
        }
        Ok(verdict.is_err().into())
    }
}

#[derive(clap::Subcommand)]
pub enum Log {
    /// Check the whole chain of attestations against the checkpoint: exit 0 or 1
    Verify {
        /// The auditor's /v1/repositories/NAME, or the same path in its export
        url: Location,
        /// The auditor's present public key
        #[arg(long, value_name = "HEX", value_parser = parse_key)]
        key: VerifyingKey,
        /// A checkpoint saved earlier, which the log must still contain
        #[arg(long, value_name = "FILE")]
        checkpoint: Option<PathBuf>,
        /// Save the verified checkpoint here, for the next check
        #[arg(long, value_name = "FILE")]
        save: Option<PathBuf>,
        /// PEM certificates to trust beside the system's
        #[arg(long, value_name = "FILE")]
        ca_file: Option<PathBuf>,
        /// A bearer token for the auditor
        #[arg(long, value_name = "FILE")]
        token_file: Option<PathBuf>,
        /// USER:PASSWORD for the auditor, in place of a token
        #[arg(long, value_name = "FILE")]
        basic_auth_file: Option<PathBuf>,
        /// How long to keep asking an auditor that is down
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "5s")]
        wait: Duration,
    },
}

impl Log {
    pub fn execute(self) -> Result<()> {
        let Self::Verify { url, key, checkpoint, save, ca_file, token_file, basic_auth_file, wait } = self;
        let auditor = Endpoint::new(url, token_file, basic_auth_file)?;
        let read = |file: &PathBuf| {
            Envelope::parse(local::read_text(file)?.as_bytes(), Limits::DEFAULT.json_depth)
                .with_context(|| file.display().to_string())
        };
        // The first of a series of checks has nothing saved yet.
        let checkpoint = checkpoint.filter(|file| Some(file) != save.as_ref() || file.exists());
        let saved = checkpoint.as_ref().map(read).transpose()?;
        let network = Network::new(Settings::DEFAULT_TIMEOUT, ca_file.as_deref())?;
        let (checkpoint, envelope) = match runtime()?.block_on(verify_log(
            &network,
            &auditor,
            key,
            saved.as_ref(),
            wait,
        )) {
            Err(problem) if problem.cause == Cause::Unreachable => {
                bail!(
                    "the auditor is unreachable, so its log was not checked: {problem}; try again, or raise --wait"
                )
            }
            outcome => outcome.context("the log does not verify")?,
        };
        save.map(|file| local::write_atomically(&file, envelope.to_json().as_bytes(), local::PUBLIC))
            .transpose()?;
        say(format_args!(
            "The log of {} verifies: {}{}, with a checkpoint from {}.",
            Quoted(&checkpoint.repository),
            counted(checkpoint.sequence, "attestation", "attestations"),
            if saved.is_some() { ", none changed since the saved checkpoint" } else { "" },
            checkpoint.issued_at
        ));
        Ok(())
    }
}
