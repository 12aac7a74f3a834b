//! A peer in the settings: its URL alone, or a table that also has its login.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
};

use serde::{Deserialize, Deserializer, de};
use tuf_auditor_client::fetch::{Endpoint, Location};

#[derive(Clone)]
pub struct Peer(PeerTable);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct PeerTable {
    url: Location,
    token_file: Option<PathBuf>,
    basic_auth_file: Option<PathBuf>,
}

impl FromStr for Peer {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let advice = |why| format!("{why}; in a config, a peer may be {{ url = \"…\", token_file = \"…\" }}");
        Ok(Self(PeerTable { url: url.parse().map_err(advice)?, token_file: None, basic_auth_file: None }))
    }
}

impl<'de> Deserialize<'de> for Peer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(url) => url.parse().map_err(de::Error::custom),
            table => {
                PeerTable::deserialize(table).map(Self).map_err(|error| de::Error::custom(error.message()))
            }
        }
    }
}

impl Peer {
    pub fn move_to(&mut self, folder: &Path) {
        let PeerTable { url, token_file, basic_auth_file } = &mut self.0;
        *url = url.clone().relative_to(folder);
        token_file.iter_mut().chain(basic_auth_file).for_each(|file| *file = folder.join(&*file));
    }

    pub fn into_an_endpoint(self) -> anyhow::Result<Endpoint> {
        Endpoint::new(self.0.url, self.0.token_file, self.0.basic_auth_file)
    }
}
