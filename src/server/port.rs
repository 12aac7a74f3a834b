//! The settings of the public port.

use std::{str::FromStr, time::Duration};

use tuf_auditor_client::fetch::Location;
use url::Url;

#[derive(Clone, Debug)]
pub struct Port {
    pub max_connections: usize,
    /// How long an idle connection stays open. It should outlast a load balancer's own timeout, which is mostly 60 s,
    /// or the balancer may send a request into a connection that the node is closing.
    pub idle_timeout: Duration,
    pub public_url: Option<PublicUrl>,
    pub cors_origins: Vec<Origin>,
}

impl Default for Port {
    fn default() -> Self {
        Self {
            max_connections: 4096,
            idle_timeout: Duration::from_secs(75),
            public_url: None,
            cors_origins: Vec::new(),
        }
    }
}

/// Where clients reach the node's `/`. It has no slash at its end.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl(pub(super) String);

impl FromStr for PublicUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(Location::Http(url)) => Ok(Self(url.as_str().trim_end_matches('/').to_owned())),
            _ => Err("expected a URL such as https://example.org/auditor, without credentials or a query"),
        }
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// A site whose scripts may read the answers, as a browser names it, or `*` for any.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Origin(pub(super) String);

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_an_origin = |url: &Url| url.origin().is_tuple() && url.path() == "/" && url.query().is_none();
        match Url::parse(text).ok().filter(is_an_origin) {
            Some(url) => Ok(Self(url.origin().ascii_serialization())),
            None if text == "*" => Ok(Self(text.into())),
            None => Err("expected an origin such as https://app.example.org, or *"),
        }
    }
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
