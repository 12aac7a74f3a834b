//! The flags for reaching a repository, for the commands that take no config file.

use std::path::PathBuf;

use anyhow::Result;
use tuf_auditor_client::fetch::SecretFile;

use super::options::Span;
use crate::node::Settings;

#[derive(clap::Args)]
pub struct Access {
    /// How long a download may stall
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    pub timeout: Span,
    /// PEM certificates to trust beside the system's
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// A bearer token for the origin of the first metadata URL
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// USER:PASSWORD for that origin, in place of a token
    #[arg(long, value_name = "FILE")]
    basic_auth_file: Option<PathBuf>,
}

impl Access {
    pub fn secret(&self) -> Result<Option<SecretFile>> {
        SecretFile::one_of(self.token_file.clone(), self.basic_auth_file.clone())
    }

    pub fn applied_to(&self, settings: Settings) -> Result<Settings> {
        Ok(Settings {
            timeout: self.timeout.0,
            ca_file: self.ca_file.clone(),
            secret: self.secret()?,
            ..settings
        })
    }
}
