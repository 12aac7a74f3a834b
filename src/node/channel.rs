//! Where messages go: to a webhook, or to a command.

use std::{fmt, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use serde_json::Value;

use tuf_auditor_client::{fetch::Network, local};
use url::Url;

use crate::{command, runtime::runtime};

#[derive(Clone, PartialEq)]
pub enum Channel {
    Webhook(Webhook),
    Command(String),
}

#[derive(Clone, PartialEq)]
pub enum Webhook {
    Url(String),
    /// A file that holds the URL. It is read for each message, so it may be replaced at any time.
    File(PathBuf),
}

/// Shows only the channel's name, since its URL or command may be a secret.
impl fmt::Debug for Channel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl Channel {
    /// The name of the channel's setting, which identifies the channel in messages, in metrics and in the store.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Webhook(_) => "notify_url",
            Self::Command(_) => "notify_command",
        }
    }

    pub fn check(&self) -> Result<()> {
        match self {
            Self::Webhook(webhook) => webhook.url().map(drop),
            Self::Command(line) if line.trim().is_empty() => {
                bail!("notify_command is empty; give a command, or leave it out")
            }
            Self::Command(_) => Ok(()),
        }
    }

    /// Sends one message. `timeout` applies only to a command, since `network` has its own for a webhook.
    pub fn send(&self, message: &Value, network: &Network, timeout: Duration) -> Result<()> {
        let line = format!("{message}\n").into_bytes();
        let outcome = match self {
            Self::Webhook(webhook) => webhook.post(line, network),
            Self::Command(command) => command::run(command, &line, timeout),
        };
        outcome.with_context(|| format!("{} has failed", self.name()))
    }
}

impl Webhook {
    fn post(&self, body: Vec<u8>, network: &Network) -> Result<()> {
        Ok(runtime()?.block_on(network.post_json(self.url()?, body))?)
    }

    fn url(&self) -> Result<Url> {
        let (text, place) = match self {
            Self::Url(text) => (text.clone(), "notify_url".to_owned()),
            Self::File(file) if file.to_string_lossy().contains("://") => {
                bail!("notify_url_file names a file that holds the URL; give the URL itself as notify_url")
            }
            Self::File(file) => (local::read_text(file)?, file.display().to_string()),
        };
        let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.filter(|_| !text.trim().contains(char::is_whitespace));
        url.with_context(|| format!("{place} must be one URL that starts with https:// or http://"))
    }
}
