//! Asks another auditor, or its export, for one route.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};
use reqwest::{StatusCode, header::HeaderMap};
use tuf_auditor_core::{
    fault::{Cause, Checked},
    limits::Limit,
};

use super::{
    Endpoint, Failure, Location, Network,
    download::{Body, below, revalidating},
};

pub enum Exchanged {
    Found(Vec<u8>),
    /// A 409, which is how an auditor says that it has refused a timestamp.
    Refused(Vec<u8>),
}

impl Network {
    /// Requests one route of the auditor. After a failure that may be temporary, it tries again until `wait` is over.
    pub async fn exchange(
        &self,
        auditor: &Endpoint,
        route: &str,
        limit: Limit,
        wait: Duration,
    ) -> Result<Exchanged, Failure> {
        let started = Instant::now();
        let delays = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(50))
            .with_max_delay(Duration::from_secs(1))
            .without_max_times();
        let mut delays = delays.build();
        loop {
            let failure = match self.exchange_once(auditor, route, limit).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            let left = wait.saturating_sub(started.elapsed());
            let Some(asked) = failure.pause().filter(|&asked| asked < left) else { return Err(failure) };
            tokio::time::sleep(delays.next().unwrap_or_default().clamp(asked, left)).await;
        }
    }

    async fn exchange_once(
        &self,
        auditor: &Endpoint,
        route: &str,
        limit: Limit,
    ) -> Result<Exchanged, Failure> {
        let download = match &auditor.url {
            // Like a bucket, a directory ignores the query.
            Location::Directory(folder) => {
                self.open_file(&[folder.join(route.split('?').next().unwrap_or(route))], limit)?
            }
            Location::Http(base) => {
                let response = self
                    .for_another_source()
                    .get_with(
                        auditor.credentials.as_deref(),
                        below(base, route)?,
                        revalidating(HeaderMap::new()),
                    )
                    .await?;
                if response.status() == StatusCode::CONFLICT {
                    return Ok(Exchanged::Refused(
                        self.download(Body::Http(response), limit).read_all().await?,
                    ));
                }
                self.accept(response, limit).await?
            }
        };
        Ok(Exchanged::Found(download.read_all().await?))
    }
}

impl Exchanged {
    pub fn found(self) -> Checked<Vec<u8>> {
        match self {
            Self::Found(body) => Ok(body),
            Self::Refused(_) => Err(Cause::Unreachable.because(format!("HTTP {}", StatusCode::CONFLICT))),
        }
    }
}
