//! One server or directory: its credentials, its retries and its health.

use std::{
    cell::Cell,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Context;
use reqwest::{
    Response,
    header::{HeaderMap, HeaderValue},
};
use url::Url;

use super::{
    Failure, Location, Network,
    attempts::Attempts,
    download::{Download, below, revalidating},
    failure::Retry,
    location::paths_on_disk,
};
use crate::{fault::Checked, limits::Limit, local, tuf::FileName};

/// A longer Retry-After ends the poll, and the schedule honours it.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct SourceStats {
    pub location: Location,
    /// Whether all that it served in the last poll was good.
    pub up: AtomicBool,
    pub timestamp_version: AtomicU64,
    pub errors: AtomicU64,
    pub bytes: AtomicU64,
}

impl SourceStats {
    pub fn new(location: Location) -> Arc<Self> {
        let (timestamp_version, errors, bytes) = Default::default();
        Arc::new(Self { location, up: AtomicBool::new(true), timestamp_version, errors, bytes })
    }
}

pub struct Source {
    pub stats: Arc<SourceStats>,
    pub(super) network: Network,
    pub(super) token: Option<HeaderValue>,
    pub(super) query: Option<&'static str>,
    not_before: Cell<Instant>,
    /// Whether it failed in the poll before this one.
    pub(super) was_down: Cell<bool>,
    /// Whether it gave no answer at some point of this poll, so that asking again may cost a timeout.
    pub(super) had_an_outage: Cell<bool>,
}

impl Source {
    pub fn new(stats: Arc<SourceStats>, network: &Network) -> Self {
        Self {
            stats,
            network: network.with_its_own_connections(),
            token: None,
            query: None,
            not_before: Cell::new(Instant::now()),
            was_down: Cell::new(false),
            had_an_outage: Cell::new(false),
        }
    }

    /// No error may quote the file's contents.
    pub fn read_token(path: &Path) -> anyhow::Result<HeaderValue> {
        let text = local::read_text(path)?;
        let token = Some(text.trim())
            .filter(|token| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()));
        let header = token.and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
        let mut header = header
            .with_context(|| format!("{} must hold the bearer token alone, on one line", path.display()))?;
        header.set_sensitive(true);
        Ok(header)
    }

    pub(super) fn origin(&self) -> Option<url::Origin> {
        match &self.stats.location {
            Location::Http(url) => Some(url.origin()),
            Location::Directory(_) => None,
        }
    }

    /// The version of the last timestamp that it served.
    pub(super) fn freshness(&self) -> u64 {
        self.stats.timestamp_version.load(Relaxed)
    }

    /// How much of a Retry-After is left.
    pub(super) fn pause(&self) -> Duration {
        self.not_before.get().saturating_duration_since(Instant::now())
    }

    pub(super) async fn open(&self, file: &FileName, limit: Limit) -> Result<Download, Failure> {
        match self.pause() {
            Duration::ZERO => {}
            pause if pause <= PATIENCE => tokio::time::sleep(pause).await,
            pause => {
                return Err(Failure::unreachable(
                    format!("the server asked to wait; {}s are left", pause.as_secs()),
                    Retry::Never,
                ));
            }
        }
        match &self.stats.location {
            Location::Directory(base) => self.network.open_file(&paths_on_disk(base, file), limit),
            Location::Http(base) => {
                self.network.accept(self.request(base, file, HeaderMap::new()).await?, limit).await
            }
        }
    }

    pub(super) async fn request(
        &self,
        base: &Url,
        file: &FileName,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        let mut url = below(base, &file.url_path())?;
        url.set_query(self.query);
        let headers = if file.changes { revalidating(headers) } else { headers };
        self.network.get(url, self.token.as_ref(), headers).await
    }

    pub(super) async fn fetch(
        &self,
        file: &FileName,
        limit: Limit,
        mut attempts: Attempts,
    ) -> Checked<Vec<u8>> {
        loop {
            let outcome = async { self.open(file, limit).await?.read_all().await }.await;
            match outcome {
                Ok(bytes) => {
                    self.stats.bytes.fetch_add(bytes.len() as u64, Relaxed);
                    return Ok(bytes);
                }
                Err(failure) if self.wait_to_retry(failure.retry, &mut attempts).await => {}
                Err(failure) => return Err(failure.problem),
            }
        }
    }

    pub(super) async fn wait_to_retry(&self, retry: Retry, attempts: &mut Attempts) -> bool {
        let asked = match retry {
            Retry::Never => return false,
            Retry::Stalled if !std::mem::take(&mut attempts.forgive_a_stall) => return false,
            Retry::Soon | Retry::Stalled => Duration::ZERO,
            Retry::After(delay) => {
                self.not_before.set(self.not_before.get().max(Instant::now() + delay));
                delay
            }
        };
        attempts.asked_to_wait += asked;
        let Some(delay) = attempts.delays.next().filter(|_| attempts.asked_to_wait <= PATIENCE) else {
            return false;
        };
        tokio::time::sleep(delay).await;
        true
    }
}
