//! `notify test`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use tuf_auditor_client::fetch::Location;
use tuf_auditor_core::messages::Message;

use super::{
    config::Config,
    options::AuditorOptions,
    output::{complain, say},
};
use crate::node::Channel;

#[derive(clap::Subcommand)]
pub enum Notify {
    /// Send a test message through each channel of a config, or of these flags: exit 0 if all have taken it
    Test {
        /// Try the channels of this TOML file
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        #[command(flatten)]
        options: AuditorOptions,
    },
}

impl Notify {
    pub fn execute(self) -> Result<u8> {
        let Self::Test { config, mut options } = self;
        let repositories = match config {
            Some(file) => Config::resolve(Some(&file), options)?.lineup.repositories,
            None => {
                // Nothing is read from the repository.
                options.url.get_or_insert(Location::Directory(PathBuf::new()));
                vec![options.into_settings()?]
            }
        };
        let mut tried = Vec::<&Channel>::new();
        let mut code = 0;
        for settings in &repositories {
            for channel in &settings.channels {
                if tried.contains(&channel) {
                    continue;
                }
                tried.push(channel);
                let message = Message::test().to_json(&settings.name, 0, jiff::Timestamp::now());
                match channel.send(&message, &settings.network()?, settings.timeout) {
                    Ok(()) => {
                        say(format_args!("{}: {} has taken the test message", settings.name, channel.name()))
                    }
                    Err(error) => {
                        complain(&error.context(format!("repository {}", settings.name)));
                        code = 1;
                    }
                }
            }
        }
        ensure!(
            !tried.is_empty(),
            "there is nothing to try; set notify_url, notify_url_file or notify_command"
        );
        Ok(code)
    }
}
