//! Copies what the node has signed to a directory or a bucket, under the paths of the HTTP API.

mod changes;
mod destination;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    Attribute, Attributes, ObjectStore, ObjectStoreExt, RetryConfig, aws::AmazonS3Builder,
    local::LocalFileSystem, path::Path,
};

pub use destination::Destination;

use super::Repository;
use crate::{digest::Digest, store::Store};

/// How many entries `log` gives when no limit is asked for.
pub const DEFAULT_LOG_PAGE: usize = 100;
const UPLOADS_AT_ONCE: usize = 8;
/// A leader that was slow or paused in an upload may finish it after its successor's.
const TIME_BETWEEN_REWRITES: Duration = Duration::from_secs(60);
const SERVED_TIMESTAMP: &str = "metadata/timestamp.json";

pub struct Exporter {
    repository: Arc<Repository>,
    destination: Destination,
    bucket: Box<dyn ObjectStore>,
    base: String,
    /// What was last written of the files that change.
    written: [Option<Digest>; 4],
    /// The incidents up to this number have had their withdrawn signatures removed.
    incidents_applied: u64,
    rewritten_at: Instant,
}

type File = (String, Vec<u8>);

impl Exporter {
    /// None if the repository is not exported.
    pub fn new(repository: &Arc<Repository>) -> Result<Option<Self>> {
        let Some(destination) = repository.settings.export.clone() else { return Ok(None) };
        let url = &destination.0;
        let bucket: Box<dyn ObjectStore> = if url.scheme() == "s3" {
            let retry = RetryConfig {
                max_retries: 2,
                retry_timeout: Duration::from_secs(30),
                ..RetryConfig::default()
            };
            let builder = AmazonS3Builder::from_env()
                .with_bucket_name(url.host_str().unwrap_or_default())
                .with_retry(retry);
            Box::new(
                builder
                    .build()
                    .with_context(|| format!("cannot export to {url}; check the AWS_* variables"))?,
            )
        } else {
            Box::new(LocalFileSystem::new().with_fsync(true))
        };
        let prefix = Path::from_url_path(url.path()).with_context(|| format!("cannot export to {url}"))?;
        let base = format!("{prefix}/v1/repositories/{}", repository.name());
        Ok(Some(Self {
            repository: repository.clone(),
            destination,
            bucket,
            base,
            written: [None; 4],
            incidents_applied: 0,
            rewritten_at: Instant::now(),
        }))
    }

    /// Exports after every poll, and keeps trying after a failure.
    pub async fn keep_exporting(mut self) {
        let backoff = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(250))
            .without_max_times()
            .with_jitter();
        let mut delays = backoff.build();
        loop {
            let outcome = if self.repository.store.is_claimed() {
                self.export().await
            } else {
                self.written = [None; 4];
                Ok(())
            };
            let was_failing = std::mem::replace(&mut self.repository.live().export_failing, outcome.is_err());
            match outcome {
                Ok(()) => {
                    delays = backoff.build();
                    self.repository.polled.notified().await;
                }
                Err(error) => {
                    if !was_failing {
                        tracing::warn!(repository = self.repository.name(), "{error:#}; trying again");
                    }
                    tokio::time::sleep(delays.next().unwrap_or_default()).await;
                }
            }
        }
    }

    /// The checkpoint goes last, so that a reader never sees one whose entries are not there.
    pub async fn export(&mut self) -> Result<()> {
        if self.repository.store.is_shared() && self.rewritten_at.elapsed() >= TIME_BETWEEN_REWRITES {
            (self.written, self.rewritten_at) = ([None; 4], Instant::now());
        }
        let (status, head) = (self.repository.store.status(), self.repository.store.head());
        let last = format!("attestations/{}", self.repository.exported.load(Relaxed));
        if self.written == [None; 4]
            && matches!(self.get(&last).await, Err(object_store::Error::NotFound { .. }))
        {
            self.repository.exported.store(0, Relaxed);
        }
        // A bucket that allows no removal still gets the rest.
        let removed = self.remove_withdrawn_signatures(head.incident_count()).await;
        while let from = self.repository.exported.load(Relaxed) + 1
            && from <= head.sequence()
        {
            let (files, last) = self.with_store(move |store| changes::entries(store, from)).await?;
            stream::iter(files.clone())
                .map(|file| self.refuse_to_rewrite(file))
                .buffer_unordered(UPLOADS_AT_ONCE)
                .try_collect::<()>()
                .await?;
            self.confirm_the_lead().await?;
            stream::iter(files)
                .map(|file| self.put(file))
                .buffer_unordered(UPLOADS_AT_ONCE)
                .try_collect::<()>()
                .await?;
            let destination = self.destination.to_string();
            self.with_store(move |store| store.note_exported(&destination, last)).await?;
            self.repository.exported.store(last, Relaxed);
        }
        let log =
            self.with_store(|store| Ok(serde_json::to_string(&store.log(1, DEFAULT_LOG_PAGE)?)?)).await?;
        let changing = [
            ("key", Some(self.repository.describe_key().to_string())),
            ("log", Some(log)),
            (SERVED_TIMESTAMP, head.releases.served().map(|served| served.timestamp.clone())),
            ("checkpoint", status.checkpoint.clone()),
        ];
        for (index, (path, text)) in changing.into_iter().enumerate() {
            if let Some(text) = text.filter(|text| self.written[index] != Some(Digest::of(text))) {
                let digest = Digest::of(&text);
                self.confirm_the_lead().await?;
                self.put((path.to_owned(), text.into_bytes())).await?;
                self.written[index] = Some(digest);
            }
        }
        // Without a log of its own, the node has not checked whose export this is.
        if head.releases.served().is_none() && head.sequence() > 0 && self.get(SERVED_TIMESTAMP).await.is_ok()
        {
            self.confirm_the_lead().await?;
            self.remove(SERVED_TIMESTAMP).await?;
            self.written = [None; 4];
        }
        removed
    }

    /// Another node may have exported something newer since this export began.
    async fn confirm_the_lead(&self) -> Result<()> {
        let leads = self.with_store(|store| store.catch_up().map(|()| store.is_claimed())).await?;
        ensure!(leads, "another node exports the repository now");
        Ok(())
    }

    async fn remove_withdrawn_signatures(&mut self, last_incident: u64) -> Result<()> {
        let incidents = self.incidents_applied + 1..=last_incident;
        for path in self.with_store(|store| changes::withdrawn(store, incidents)).await? {
            self.remove(&path).await?;
        }
        self.incidents_applied = last_incident;
        Ok(())
    }

    async fn remove(&self, path: &str) -> Result<()> {
        match self.bucket.delete(&Path::parse(format!("{}/{path}", self.base))?).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => bail!(
                "cannot remove the withdrawn {path} from {}: {}; allow the auditor to delete there",
                self.destination,
                error.to_string().escape_debug()
            ),
        }
    }

    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.repository.store.clone();
        tokio::task::spawn_blocking(move || work(&store)).await?
    }

    async fn get(&self, path: &str) -> object_store::Result<bytes::Bytes> {
        self.bucket
            .get_opts(&Path::parse(format!("{}/{path}", self.base))?, Default::default())
            .await?
            .bytes()
            .await
    }

    /// After a restore, the export may be the only record of what was signed since the backup.
    async fn refuse_to_rewrite(&self, (path, bytes): File) -> Result<()> {
        let differs =
            path.starts_with("attestations/") && self.get(&path).await.is_ok_and(|there| there != bytes);
        ensure!(
            !differs,
            "{} holds another log, which differs at {path}; export to a new place",
            self.destination
        );
        Ok(())
    }

    async fn put(&self, (path, bytes): File) -> Result<()> {
        let mut attributes = Attributes::new();
        if self.destination.0.scheme() == "s3" {
            let lasting = path.starts_with("signatures/") || path.starts_with("attestations/");
            attributes.insert(Attribute::ContentType, "application/json".into());
            attributes.insert(
                Attribute::CacheControl,
                if lasting { "public, max-age=60" } else { "no-cache" }.into(),
            );
        }
        let location = Path::parse(format!("{}/{path}", self.base))?;
        let stored = self.bucket.put_opts(&location, bytes.into(), attributes.into()).await;
        stored.map(drop).map_err(|error| {
            anyhow::anyhow!(
                "cannot export {path} to {}: {}",
                self.destination,
                error.to_string().escape_debug()
            )
        })
    }
}
