//! Keeps the auditor's own statements in the export up to date: its key, log, signatures, evidence and checkpoint.
//!
//! These writes are conditional, so a deposed leader's late upload does not replace its successor's. It can put back a
//! signature that was withdrawn meanwhile, which the leader removes again after its next survey.

use std::{collections::HashMap, sync::atomic::Ordering::Relaxed};

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use tuf_auditor_core::digest::Digest;

use super::log::{self, DEFAULT_LOG_PAGE, Entries, LogFile};
use crate::{
    blobs::{Changed, Condition, Durability, Version},
    node::{Settings, site::Site},
};

const UPLOADS_AT_ONCE: usize = 8;
const SERVED_TIMESTAMP: &str = "metadata/timestamp.json";

#[derive(Default)]
pub(super) struct Statements {
    /// The digest and the version that each of the files that change has in the export.
    known: HashMap<&'static str, (Digest, Version)>,
    /// The incidents up to this number have their evidence there, and their withdrawn signatures removed.
    incidents_applied: u64,
    /// The generation of the head, and the checkpoint, that the export is up to date with.
    copied: Option<(u64, Option<String>)>,
}

impl Statements {
    pub async fn survey(&mut self, site: &Site) -> Result<()> {
        self.known.clear();
        self.copied = None;
        if site.store().is_shared() {
            self.incidents_applied = 0;
        }
        let exported = site.repository.exported.load(Relaxed);
        if exported > 0 && !(has_the_entry(site, 1).await? && has_the_entry(site, exported).await?) {
            note_exported(site, 0)?;
            self.incidents_applied = 0;
        }
        Ok(())
    }

    /// Gives None if a page of the log was copied and more are left. The inner error is that of the incidents, whose
    /// files a bucket may refuse to remove while it takes all the rest.
    ///
    /// The checkpoint goes last, so that a reader never sees one whose entries are not there.
    pub async fn copy(&mut self, site: &Site) -> Result<Option<Result<()>>> {
        let repository = &site.repository;
        let store = site.store();
        let checkpoint = store.status().checkpoint.clone();
        let head = store.head();
        head.check_that_it_is_no_old_copy()?;
        let present = Some((head.generation, checkpoint.clone()));
        if self.copied == present {
            return Ok(Some(Ok(())));
        }
        let from = repository.exported.load(Relaxed) + 1;
        if from <= head.sequence() {
            let Entries { attestations, signatures, last } = log::entries(store, from, DEFAULT_LOG_PAGE)?;
            write_all(site, attestations).await?;
            write_all(site, signatures.into_iter().collect()).await?;
            note_exported(site, last)?;
            if last < head.sequence() {
                return Ok(None);
            }
        }
        self.update(site, "key", repository.describe_key().to_string()).await?;
        // A removal has no condition, so it waits until the export is known to be readable.
        let incidents = self.apply_the_incidents(site, head.incident_count()).await;
        self.update(site, "log", serde_json::to_string(&store.log(1, DEFAULT_LOG_PAGE)?)?).await?;
        // In a full export, the timestamp goes after its files.
        if !repository.settings.full_export {
            self.put_the_timestamp(site, repository.served(&head).map(|served| served.timestamp.clone()))
                .await?;
        }
        if let Some(checkpoint) = checkpoint {
            self.update(site, "checkpoint", checkpoint).await?;
        }
        self.copied = present.filter(|_| incidents.is_ok());
        Ok(Some(incidents))
    }

    /// None removes the timestamp, for when clients get none.
    pub async fn put_the_timestamp(&mut self, site: &Site, timestamp: Option<String>) -> Result<()> {
        if let Some(text) = timestamp {
            return self.update(site, SERVED_TIMESTAMP, text).await;
        }
        self.known.remove(SERVED_TIMESTAMP);
        if site.read(SERVED_TIMESTAMP).await?.is_some() {
            site.confirm_the_lead()?;
            withdraw(site, SERVED_TIMESTAMP).await?;
        }
        Ok(())
    }

    async fn update(&mut self, site: &Site, path: &'static str, text: String) -> Result<()> {
        let there = match self.known.remove(path) {
            None => site.read(path).await?.map(|stored| (Digest::of(&stored.bytes), stored.version())),
            known => known,
        };
        let digest = Digest::of(&text);
        let version = match there {
            Some((there, version)) if there == digest => version,
            there => {
                site.confirm_the_lead()?;
                let condition =
                    there.map_or(Condition::Missing, |(_, version)| Condition::Unchanged(version));
                site.put(path, text.into_bytes(), condition).await?
            }
        };
        self.known.insert(path, (digest, version));
        Ok(())
    }

    async fn apply_the_incidents(&mut self, site: &Site, last_incident: u64) -> Result<()> {
        for timestamp in log::accused(site.store(), self.incidents_applied + 1..=last_incident)? {
            put_the_evidence_against(site, timestamp).await?;
            if site.store().is_withdrawn(timestamp)? {
                withdraw(site, &format!("signatures/{timestamp}")).await?;
            }
        }
        self.incidents_applied = last_incident;
        Ok(())
    }
}

async fn has_the_entry(site: &Site, sequence: u64) -> Result<bool> {
    let entry = log::entries(site.store(), sequence, 1)?;
    for (path, _) in entry.attestations.into_iter().chain(entry.signatures) {
        if site.read(&path).await?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn note_exported(site: &Site, sequence: u64) -> Result<()> {
    site.claim.note_exported(&site.destination, sequence)?;
    site.repository.exported.store(sequence, Relaxed);
    Ok(())
}

/// All files are read before any is written, so that nothing is added to a log that differs.
async fn write_all(site: &Site, files: Vec<LogFile>) -> Result<()> {
    let unless_it_is_there = async |(path, bytes): LogFile| {
        let found = site.read(&path).await?;
        let is_there = found.as_ref().is_some_and(|found| found.bytes == bytes);
        anyhow::Ok((!is_there).then(|| (path, bytes, Condition::as_found(found.as_ref()))))
    };
    let write =
        async |(path, bytes, condition): (String, _, _)| site.put(&path, bytes, condition).await.map(drop);
    let reads = stream::iter(files).map(unless_it_is_there).buffered(UPLOADS_AT_ONCE);
    let mut writes = reads.try_collect::<Vec<_>>().await?.into_iter().flatten();
    // The first goes alone, in case the files are there but cannot be read.
    let Some(first) = writes.next() else { return Ok(()) };
    site.confirm_the_lead()?;
    write(first).await?;
    stream::iter(writes).map(write).buffer_unordered(UPLOADS_AT_ONCE).try_collect().await
}

async fn withdraw(site: &Site, path: &str) -> Result<()> {
    site.blobs.remove(path, Durability::Now).await.with_context(|| {
        format!("the auditor must be allowed to delete the withdrawn {path} from {}", site.destination)
    })
}

async fn put_the_evidence_against(site: &Site, timestamp: Digest) -> Result<()> {
    let Settings { secret, full_export, .. } = &site.repository.settings;
    let path = format!("evidence/{timestamp}");
    // Evidence may hold whole snapshots, and only a full export is meant to show a private repository's files.
    if (secret.is_some() && !full_export) || site.has(&path).await? {
        return Ok(());
    }
    let Some(evidence) = site.store().evidence_against(timestamp)? else { return Ok(()) };
    match site.put(&path, site.store().blob(&evidence)?, Condition::Missing).await {
        Err(error) if error.is::<Changed>() => Ok(()),
        written => written.map(drop),
    }
}
