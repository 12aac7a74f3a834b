//! The `changes` command, which prints what each recorded release changed.

use anyhow::Result;
use tuf_auditor_core::changes::Change;

use super::{
    output::{as_json, say},
    place::PlaceFlags,
};
use crate::server::admin::AdminRequest;

const LINES_OF_A_KIND: usize = 20;

#[derive(clap::Args)]
pub struct ChangesCommand {
    #[command(flatten)]
    place: PlaceFlags,
    /// Only this repository
    #[arg(long)]
    name: Option<String>,
    /// Also the releases that only renew the timestamp or the snapshot
    #[arg(long)]
    all: bool,
    /// Print every entry as a line of JSON
    #[arg(long)]
    json: bool,
}

impl ChangesCommand {
    pub fn execute(self) -> Result<()> {
        let (mut changes, outcome) =
            self.place.resolve()?.ask_for::<Vec<Change>>(&AdminRequest::Changes(self.name))?;
        changes.retain(|change| self.all || self.json || !change.is_a_refresh());
        for change in &changes {
            if self.json {
                say(as_json(change)?);
            } else {
                say(format_args!("{}  {}  {}", change.recorded_at, change.repository, describe(change)));
            }
        }
        if changes.is_empty() && !self.json && outcome.is_ok() {
            say("No changes are on record.");
        }
        outcome
    }
}

pub(super) fn describe(change: &Change) -> String {
    let heading = format!("{}: {}", change.heading(), change.summary());
    [vec![heading], change.lines(LINES_OF_A_KIND)].concat().join("\n    ")
}
