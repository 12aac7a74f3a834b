//! Commands for a node's operator, whether it is running or stopped.

use std::{
    fs::File,
    io::{BufReader, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use tuf_auditor_client::local::{self, Named};
use tuf_auditor_core::audit::Incident;

use super::{
    output::{as_json, describe, in_ascii, say},
    place::{HistoryLocation, PlaceFlags},
};
use crate::{
    server::admin::{AdminRequest, RepositorySummary},
    signer::{self, Signer},
    store::{self, Original},
};

impl HistoryLocation {
    /// Sends the request and parses the JSON reply. A reply leaves out any history that cannot be read, and the second
    /// value is then the error about it.
    pub(super) fn ask_for<T: DeserializeOwned>(&self, request: &AdminRequest) -> Result<(T, Result<()>)> {
        let mut reply = Vec::new();
        let outcome = self.ask(request, &mut reply);
        match serde_json::from_slice(&reply) {
            Ok(reply) => Ok((reply, outcome)),
            Err(_) => outcome.and(Err(anyhow!("the running node is another version; use its binary"))),
        }
    }

    /// Writes the reply to `path`, or to stdout if that is `-`. A file appears whole or not at all.
    fn save(&self, request: &AdminRequest, path: &Path, mode: u32) -> Result<()> {
        if path == Path::new("-") {
            return self.ask(request, &mut Named(std::io::stdout().lock(), Path::new("stdout")));
        }
        let file = local::scratch_file(local::folder_of(path), mode)?;
        let mut out = BufWriter::new(Named(file.as_file(), path));
        self.ask(request, &mut out)?;
        out.flush()?;
        drop(out);
        local::install(file, path)
    }
}

#[derive(clap::Args)]
pub struct StatusCommand {
    #[command(flatten)]
    place: PlaceFlags,
    /// Print each report as a line of JSON, with open_incidents added
    #[arg(long)]
    json: bool,
}

impl StatusCommand {
    pub fn execute(self) -> Result<()> {
        let place = self.place.resolve()?;
        let (summaries, outcome) = place.ask_for::<Vec<RepositorySummary>>(&AdminRequest::Status)?;
        for RepositorySummary { name, report, open_incidents } in summaries {
            if self.json {
                let mut line =
                    report.map_or(Ok(serde_json::json!({"repository": name})), serde_json::to_value)?;
                line["open_incidents"] = open_incidents.into();
                say(as_json(&line)?);
            } else {
                say(report.map_or(format!("{name}: no poll has ended yet"), |it| {
                    describe(&it, Some(open_incidents), &place.flag())
                }));
            }
        }
        outcome
    }
}

#[derive(clap::Subcommand)]
pub enum Incidents {
    /// List every incident, oldest first
    List {
        #[command(flatten)]
        place: PlaceFlags,
        /// Print a line of JSON per incident
        #[arg(long)]
        json: bool,
    },
    /// Acknowledge incidents, which ends their alert. The timestamps stay refused
    Ack {
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<String>,
        /// Every open incident
        #[arg(long, conflicts_with = "ids")]
        all: bool,
        #[command(flatten)]
        place: PlaceFlags,
    },
    /// Write an incident's evidence, which anyone can check with `evidence verify`
    Export {
        id: String,
        /// Where to write it; - is stdout
        #[arg(long, short, value_name = "FILE", default_value = "-")]
        output: PathBuf,
        #[command(flatten)]
        place: PlaceFlags,
    },
}

impl Incidents {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::List { place, json } => {
                let place = place.resolve()?;
                let (incidents, outcome) = place.ask_for::<Vec<Incident>>(&AdminRequest::Incidents)?;
                for incident in &incidents {
                    say(if json { as_json(incident)? } else { incident_line(incident) });
                }
                outcome?;
                match incidents.iter().find(|incident| !incident.acknowledged) {
                    _ if json => {}
                    Some(Incident { id, .. }) => say(format_args!(
                        "Save a proof with `tuf-auditor incidents export {id} {0} --output proof.json`,\n\
                         and end its alert with `tuf-auditor incidents ack {id} {0}`.",
                        place.flag()
                    )),
                    None => say("No open incidents."),
                }
            }
            Self::Ack { ids, all, place } => {
                let place = place.resolve()?;
                let (listed, outcome) = if all {
                    place.ask_for::<Vec<Incident>>(&AdminRequest::Incidents)?
                } else {
                    (Vec::new(), Ok(()))
                };
                let open =
                    listed.into_iter().filter(|incident| !incident.acknowledged).map(|incident| incident.id);
                for id in ids.into_iter().chain(open) {
                    let (was_open, _) = place.ask_for::<bool>(&AdminRequest::Acknowledge(id.clone()))?;
                    say(format_args!("{id} {} acknowledged", if was_open { "is" } else { "was already" }));
                }
                outcome?;
            }
            Self::Export { id, output, place }
                if output == Path::new("-") && std::io::stdout().is_terminal() =>
            {
                let mut evidence = Vec::new();
                place.resolve()?.ask(&AdminRequest::Evidence(id), &mut evidence)?;
                say(in_ascii(&String::from_utf8_lossy(&evidence)));
            }
            Self::Export { id, output, place } => {
                place.resolve()?.save(&AdminRequest::Evidence(id), &output, local::PUBLIC)?
            }
        }
        Ok(())
    }
}

fn incident_line(incident: &Incident) -> String {
    let Incident { id, kind, opened_at, timestamp_version, message, .. } = incident;
    let standing = if incident.acknowledged { "acknowledged" } else { "OPEN" };
    let place = if incident.is_about_a_timestamp() {
        format!(" in timestamp {timestamp_version}")
    } else {
        String::new()
    };
    format!("{id}  {standing:12}  {opened_at}  {kind}{place}: {message}")
}

#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// Write a new Ed25519 key as PKCS#8 PEM with mode 0600, and show it
    Generate { file: PathBuf },
    /// Print a key's keyid and public half, as root.json wants them
    Show { file: PathBuf },
}

impl KeyCommand {
    pub fn execute(self) -> Result<()> {
        let key = match self {
            Self::Generate { file } => Signer::generate(&file)?.public,
            Self::Show { file } => Signer::public_key_in(&file)?,
        };
        say(format_args!("{:#}", signer::describe(&key, &signer::keyid(&key, None))));
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct BackupFlags {
    /// The backup; - is stdout or stdin
    file: PathBuf,
    #[command(flatten)]
    place: PlaceFlags,
}

impl BackupFlags {
    pub fn back_up(self) -> Result<()> {
        let replaces_something_else =
            self.file != Path::new("-") && self.file.exists() && !store::is_backup(&self.file);
        ensure!(
            !replaces_something_else,
            "{} exists and is not a backup; choose another name",
            self.file.display()
        );
        self.place.resolve()?.save(&AdminRequest::Backup, &self.file, local::PRIVATE)
    }
}

#[derive(clap::Args)]
pub struct Restore {
    #[command(flatten)]
    archive: BackupFlags,
    /// State that the auditor signed nothing after the backup, and never will, so that its key may go on signing
    #[arg(long)]
    keep_key: bool,
}

impl Restore {
    pub fn execute(self) -> Result<()> {
        let BackupFlags { file, place } = self.archive;
        let original =
            if self.keep_key { Original::SignedNothingLater } else { Original::MayHaveSignedSince };
        let source = if file == Path::new("-") { Path::new("/dev/stdin") } else { &file };
        let file = File::open(source).with_context(|| format!("cannot read {}", source.display()))?;
        let histories = place.resolve()?.open_for_a_restore()?;
        let names = store::restore(&histories, BufReader::new(file), original)
            .with_context(|| format!("cannot restore {}", source.display()))?;
        let advice = match original {
            Original::SignedNothingLater => {
                "Give the auditor its old key, and never start the original again"
            }
            Original::MayHaveSignedSince => {
                "A backup does not know what was signed after it, so its key signs nothing more. Start with a new \
                 one, as in docs/operations.md#backup-and-restore"
            }
        };
        say(format_args!("Restored {} into {histories}.\n{advice}.", names.join(", ")));
        Ok(())
    }
}
