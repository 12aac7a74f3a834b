//! A secret for the `Authorization` header, from a file that may be replaced at any time.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::{Mutex, MutexGuard};
use reqwest::{
    Response, StatusCode,
    header::{HeaderMap, HeaderValue},
};
use url::Url;

use super::{Failure, Network};
use crate::local;

const TIME_BETWEEN_READS: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub enum SecretFile {
    Bearer(PathBuf),
    Basic(PathBuf),
}

impl SecretFile {
    pub fn one_of(token_file: Option<PathBuf>, basic_auth_file: Option<PathBuf>) -> Result<Option<Self>> {
        match (token_file, basic_auth_file) {
            (Some(_), Some(_)) => bail!("token_file and basic_auth_file exclude each other; remove one"),
            (token, basic) => Ok(token.map(Self::Bearer).or(basic.map(Self::Basic))),
        }
    }

    /// No error may quote the file's contents.
    fn read(&self) -> Result<HeaderValue> {
        let (Self::Bearer(path) | Self::Basic(path)) = self;
        let text = local::read_text(path)?;
        let secret = text.trim();
        let file = path.display();
        let value = match self {
            Self::Bearer(_) => {
                let is_a_token = !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic());
                ensure!(is_a_token, "{file} must hold the bearer token alone, on one line");
                format!("Bearer {secret}")
            }
            Self::Basic(_) => {
                let is_a_login = secret.contains(':') && !secret.contains(char::is_control);
                ensure!(is_a_login, "{file} must hold USER:PASSWORD alone, on one line");
                format!("Basic {}", BASE64_STANDARD.encode(secret))
            }
        };
        let mut header = HeaderValue::try_from(value).with_context(|| file.to_string())?;
        header.set_sensitive(true);
        Ok(header)
    }
}

#[derive(Debug)]
pub struct Credentials {
    file: SecretFile,
    last: Mutex<SecretReading>,
}

#[derive(Debug)]
struct SecretReading {
    header: HeaderValue,
    at: Instant,
    has_failed: bool,
}

impl Credentials {
    pub fn new(file: &SecretFile) -> Result<Self> {
        let reading = SecretReading { header: file.read()?, at: Instant::now(), has_failed: false };
        Ok(Self { file: file.clone(), last: Mutex::new(reading) })
    }

    fn header(&self) -> HeaderValue {
        let last = self.last();
        if last.at.elapsed() < TIME_BETWEEN_READS {
            return last.header.clone();
        }
        drop(last);
        self.read_again()
    }

    /// The last good secret stays in use while the file is gone or half written.
    fn read_again(&self) -> HeaderValue {
        let outcome = self.file.read();
        let mut last = self.last();
        let had_failed = std::mem::replace(&mut last.has_failed, outcome.is_err());
        match outcome {
            Ok(header) => last.header = header,
            Err(error) if !had_failed => {
                tracing::warn!("{error:#}; the secret that it held before stays in use")
            }
            Err(_) => {}
        }
        last.at = Instant::now();
        last.header.clone()
    }

    fn last(&self) -> MutexGuard<'_, SecretReading> {
        self.last.lock()
    }
}

impl Network {
    pub(super) async fn get_with(
        &self,
        credentials: Option<&Credentials>,
        url: Url,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        let Some(credentials) = credentials else { return self.get(url, None, headers).await };
        let sent = credentials.header();
        let response = self.get(url.clone(), Some(&sent), headers.clone()).await?;
        // Try again if the file has a new secret. It may have been rotated just now, and a 403 for the old one would
        // pass for a missing file.
        if matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
            && let newest = credentials.read_again()
            && newest != sent
        {
            drop(response);
            return self.get(url, Some(&newest), headers).await;
        }
        Ok(response)
    }
}
