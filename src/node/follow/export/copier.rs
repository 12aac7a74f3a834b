//! Brings an export up to date with the history.
//!
//! The export's writes are conditional, so a deposed leader's late upload does not replace its successor's. It can
//! put back a signature that was withdrawn meanwhile, which the leader removes again at its next check of the export,
//! once a minute.

use std::{
    collections::HashMap,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use tuf_auditor_core::{digest::Digest, serving::Release};

use super::{
    DEFAULT_LOG_PAGE, File,
    changes::{self, Entries},
};
use crate::{
    node::{Settings, site::Site},
    s3::{Changed, Version},
    store::Store,
};

const UPLOADS_AT_ONCE: usize = 8;
/// Someone may empty the bucket, or a deposed leader's upload may put back a signature that was withdrawn.
const TIME_BETWEEN_SURVEYS: Duration = Duration::from_secs(60);
const SERVED_TIMESTAMP: &str = "metadata/timestamp.json";

pub(super) struct Copier {
    pub site: Site,
    /// None if nothing is known of the export.
    surveyed_at: Option<Instant>,
    /// What is there of the files that change.
    known: HashMap<&'static str, (Digest, Version)>,
    /// The incidents up to this number have their evidence there, and their withdrawn signatures removed.
    incidents_applied: u64,
}

impl Copier {
    pub fn new(site: Site) -> Self {
        Self { site, surveyed_at: None, known: HashMap::new(), incidents_applied: 0 }
    }

    pub fn forget(&mut self) {
        self.surveyed_at = None;
    }

    pub async fn copy(&mut self) -> Result<()> {
        match self.copy_once().await {
            Err(error) if error.is::<Changed>() => self.copy_once().await,
            outcome => outcome,
        }
    }

    /// The checkpoint goes last, so that a reader never sees one whose entries are not there.
    async fn copy_once(&mut self) -> Result<()> {
        self.site.repository.store.head().check_that_it_is_no_old_copy()?;
        let surveyed_at = match self.surveyed_at.take() {
            Some(time) if time.elapsed() < TIME_BETWEEN_SURVEYS => time,
            _ => self.survey().await?,
        };
        let repository = self.site.repository.clone();
        let status = repository.store.status();
        let head = repository.store.head();
        while let from = repository.exported.load(Relaxed) + 1
            && from <= head.sequence()
        {
            let Entries { attestations, signatures, last } =
                self.site.with_store(move |store| changes::entries(store, from, DEFAULT_LOG_PAGE)).await?;
            self.write_all(attestations).await?;
            self.write_all(signatures.into_iter().collect()).await?;
            self.note_exported(last).await?;
        }
        let log = self
            .site
            .with_store(|store| Ok(serde_json::to_string(&store.log(1, DEFAULT_LOG_PAGE)?)?))
            .await?;
        self.update("key", repository.describe_key().to_string()).await?;
        // A removal has no condition, so it waits until the export is known to be readable. A bucket that allows none
        // still gets the rest.
        let removed = self.apply_the_incidents(head.incident_count()).await;
        self.update("log", log).await?;
        // In a full export it goes after its files.
        if !repository.settings.full_export {
            self.put_the_timestamp(repository.served(&head)).await?;
        }
        if let Some(checkpoint) = status.checkpoint.clone() {
            self.update("checkpoint", checkpoint).await?;
        }
        self.surveyed_at = Some(surveyed_at);
        removed
    }

    pub async fn put_the_timestamp(&mut self, served: Option<&Release>) -> Result<()> {
        match served {
            Some(served) => self.update(SERVED_TIMESTAMP, served.timestamp.clone()).await,
            None => self.remove_the_timestamp().await,
        }
    }

    pub fn forget_the_files(&mut self) {
        self.known.clear();
    }

    /// Nothing is changed before this has passed.
    async fn survey(&mut self) -> Result<Instant> {
        self.forget_the_files();
        if self.site.repository.store.is_shared() {
            self.incidents_applied = 0;
        }
        self.site.check_whose_it_is().await?;
        let exported = self.site.repository.exported.load(Relaxed);
        if exported > 0 && !(self.has_the_entry(1).await? && self.has_the_entry(exported).await?) {
            self.note_exported(0).await?;
            self.incidents_applied = 0;
        }
        Ok(Instant::now())
    }

    async fn has_the_entry(&self, sequence: u64) -> Result<bool> {
        let entry = self.site.with_store(move |store| changes::entries(store, sequence, 1)).await?;
        for (path, _) in entry.attestations.into_iter().chain(entry.signatures) {
            if self.site.read(&path).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn note_exported(&self, sequence: u64) -> Result<()> {
        let destination = self.site.bucket.destination.to_string();
        self.site.with_store(move |store| store.note_exported(&destination, sequence)).await?;
        self.site.repository.exported.store(sequence, Relaxed);
        Ok(())
    }

    /// All are read before any is written, so that nothing is added to a log that differs.
    async fn write_all(&self, files: Vec<File>) -> Result<()> {
        let reads = stream::iter(files).map(|file| self.what_it_replaces(file)).buffered(UPLOADS_AT_ONCE);
        let mut writes = reads.try_collect::<Vec<_>>().await?.into_iter().flatten();
        // The first goes alone, in case the files are there but cannot be read.
        let Some(first) = writes.next() else { return Ok(()) };
        self.confirm_the_lead().await?;
        self.write(first).await?;
        stream::iter(Vec::from_iter(writes))
            .map(|it| self.write(it))
            .buffer_unordered(UPLOADS_AT_ONCE)
            .try_collect()
            .await
    }

    /// None if the file is there already.
    async fn what_it_replaces(&self, (path, bytes): File) -> Result<Option<(File, Option<Version>)>> {
        Ok(match self.site.read(&path).await? {
            Some(stored) if stored.bytes == bytes => None,
            stored => Some(((path, bytes), stored.map(|it| it.version))),
        })
    }

    async fn write(&self, ((path, bytes), replaces): (File, Option<Version>)) -> Result<()> {
        self.site.bucket.put(&path, bytes, replaces).await.map(drop)
    }

    async fn update(&mut self, path: &'static str, text: String) -> Result<()> {
        let there = match self.known.remove(path) {
            None => self.site.read(path).await?.map(|stored| (Digest::of(&stored.bytes), stored.version)),
            known => known,
        };
        let digest = Digest::of(&text);
        let version = match there {
            Some((there, version)) if there == digest => version,
            there => {
                self.confirm_the_lead().await?;
                self.site.bucket.put(path, text.into_bytes(), there.map(|(_, version)| version)).await?
            }
        };
        self.known.insert(path, (digest, version));
        Ok(())
    }

    /// Between a read and its write. A later leader's write then makes this one fail, however long it takes.
    pub async fn confirm_the_lead(&self) -> Result<()> {
        let leads = self.site.with_store(|store| store.catch_up().map(|()| store.is_claimed())).await?;
        ensure!(leads, "another node exports the repository now");
        Ok(())
    }

    async fn remove_the_timestamp(&mut self) -> Result<()> {
        self.known.remove(SERVED_TIMESTAMP);
        if self.site.read(SERVED_TIMESTAMP).await?.is_some() {
            self.confirm_the_lead().await?;
            self.site.bucket.remove(SERVED_TIMESTAMP).await?;
        }
        Ok(())
    }

    async fn apply_the_incidents(&mut self, last_incident: u64) -> Result<()> {
        let incidents = self.incidents_applied + 1..=last_incident;
        for timestamp in self.site.with_store(|store| changes::accused(store, incidents)).await? {
            self.put_the_evidence_against(timestamp).await?;
            if self.site.with_store(move |store| store.is_withdrawn(timestamp)).await? {
                self.site.bucket.remove(&format!("signatures/{timestamp}")).await?;
            }
        }
        self.incidents_applied = last_incident;
        Ok(())
    }

    async fn put_the_evidence_against(&self, timestamp: Digest) -> Result<()> {
        let Settings { secret, full_export, .. } = &self.site.repository.settings;
        let path = format!("evidence/{timestamp}");
        // It may hold whole snapshots, and only a full export is meant to show a private repository's files.
        if (secret.is_some() && !full_export) || self.site.bucket.has(&path).await? {
            return Ok(());
        }
        let read =
            move |store: &Store| store.evidence_against(timestamp)?.map(|it| store.blob(&it)).transpose();
        let Some(evidence) = self.site.with_store(read).await? else { return Ok(()) };
        match self.site.bucket.put(&path, evidence, None).await {
            Err(error) if error.is::<Changed>() => Ok(()),
            written => written.map(drop),
        }
    }
}
