//! Where an export goes.

use std::{fmt, str::FromStr};

use url::Url;

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Destination(pub(super) Url);

impl FromStr for Destination {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let usable = |url: &Url| match url.scheme() {
            "file" => url.to_file_path().is_ok(),
            "s3" => url.has_host() && url.username().is_empty() && url.password().is_none(),
            _ => false,
        };
        Url::parse(text)
            .ok()
            .filter(usable)
            .map(Self)
            .ok_or("expected file:///absolute/path or s3://bucket/prefix")
    }
}

impl TryFrom<String> for Destination {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
