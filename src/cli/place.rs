//! Where the operator's commands find the histories: in a state directory, or in a database.

use std::{io::Write, path::PathBuf};

use anyhow::{Result, bail};

use crate::{
    command::shell_word,
    server::admin::{self, AdminRequest},
    store::{Database, DatabaseAddress, DatabaseUrl, Histories, StateDir},
};

pub const DATABASE_VARIABLE: &str = "TUF_AUDITOR_DATABASE";
pub const STATE_VARIABLE: &str = "TUF_AUDITOR_STATE";

/// The variables are not left to clap, because either flag must outrank both.
#[derive(clap::Args)]
pub struct PlaceFlags {
    /// The node's state directory [env: TUF_AUDITOR_STATE]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// The nodes' database, as postgres://USER@HOST/NAME, in place of --state [env: TUF_AUDITOR_DATABASE]
    #[arg(long, value_name = "URL")]
    database: Option<DatabaseUrl>,
    /// A file with the database's password [default: that of the URL, or PGPASSWORD]
    #[arg(long, value_name = "FILE")]
    database_password_file: Option<PathBuf>,
}

pub enum HistoryLocation {
    Directory(PathBuf),
    Database(Box<DatabaseAddress>),
}

/// Reads the database's URL from its environment variable. An empty variable counts as not set.
pub fn database_from_the_environment() -> Option<DatabaseUrl> {
    let url = std::env::var_os(DATABASE_VARIABLE).filter(|url| !url.is_empty())?;
    Some(url.to_string_lossy().into_owned().into())
}

impl PlaceFlags {
    pub fn resolve(self) -> Result<HistoryLocation> {
        let (database, state) = match (self.database, self.state) {
            (None, None) => {
                let state = std::env::var_os(STATE_VARIABLE).filter(|state| !state.is_empty());
                (database_from_the_environment(), state.map(PathBuf::from))
            }
            flags => flags,
        };
        match (database, state) {
            (Some(url), _) => Ok(HistoryLocation::Database(Box::new(DatabaseAddress::new(
                &url,
                self.database_password_file.as_deref(),
            )?))),
            (None, Some(state)) => Ok(HistoryLocation::Directory(state)),
            (None, None) => {
                bail!("give the node's state directory with --state DIR, or its database with --database URL")
            }
        }
    }
}

impl HistoryLocation {
    /// The flag that names this location, for a command that a message suggests. A database's URL may hold a password,
    /// so a placeholder stands in for it.
    pub fn flag(&self) -> String {
        match self {
            Self::Directory(state) => format!("--state {}", shell_word(&state.to_string_lossy())),
            Self::Database(_) => "--database URL".into(),
        }
    }

    pub fn ask(&self, request: &AdminRequest, out: &mut dyn Write) -> Result<()> {
        match self {
            Self::Directory(state) => admin::ask(state, request, out),
            Self::Database(address) => admin::execute(
                &Histories::in_database(Database::existing(DatabaseAddress::clone(address))?),
                request,
                out,
            ),
        }
    }

    /// Creates the directory or the tables if need be.
    pub fn open_for_a_restore(self) -> Result<Histories> {
        match self {
            Self::Directory(state) => StateDir::lock(&state).map(Histories::in_directory),
            Self::Database(address) => Database::for_a_restore(*address).map(Histories::in_database),
        }
    }
}
