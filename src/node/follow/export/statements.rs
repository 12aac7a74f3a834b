//! Keeps the auditor's own statements in the export up to date: its key, log, signatures, evidence and checkpoint.
//!
//! A deposed leader's late upload can put back a signature that was withdrawn meanwhile. The leader removes it again
//! after its next survey.

use std::{
    ops::RangeInclusive,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use tuf_auditor_core::digest::Digest;

use super::{
    TIME_BETWEEN_SURVEYS,
    changing_files::ChangingFiles,
    log::{self, DEFAULT_LOG_PAGE, Entries, LogFile},
};
use crate::{
    blobs::{Changed, Condition},
    node::{
        Repository, Settings,
        follow::step::{Done, Follower, Step, Wake},
        site::Site,
    },
    runtime::runtime,
    store::Claim,
};

const UPLOADS_AT_ONCE: usize = 8;

pub(in crate::node::follow) struct StatementExporter {
    site: Site,
    survey_is_due: Instant,
    files: ChangingFiles,
    /// The incidents up to this number have their evidence there, and their withdrawn signatures removed.
    incidents_applied: u64,
    /// The generation of the head, and the checkpoint, that the export is up to date with.
    copied: Option<(u64, Option<String>)>,
}

impl Follower for StatementExporter {
    fn step(&mut self, step: &Step) -> Result<Done> {
        // The stored checkpoint may be older than the export's, so the first copy waits for a poll.
        if !step.has_polled {
            return Ok(Done::default());
        }
        step.head.check_that_it_is_no_old_copy()?;
        runtime()?.block_on(self.export()).map(Done::waking)
    }
}

impl StatementExporter {
    pub fn new(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        Ok(Self {
            site: Site::open(repository, claim)?,
            survey_is_due: Instant::now(),
            files: ChangingFiles::default(),
            incidents_applied: 0,
            copied: None,
        })
    }

    async fn export(&mut self) -> Result<Wake> {
        if self.survey_is_due <= Instant::now() {
            self.survey().await?;
        }
        match self.copy().await {
            // The export is not as the last survey found it.
            Err(error) if error.is::<Changed>() => {
                self.survey().await?;
                self.copy().await
            }
            copied => copied,
        }
    }

    /// Finds out what the export holds. Nothing is changed there before this has passed.
    async fn survey(&mut self) -> Result<()> {
        let site = &self.site;
        site.check_whose_it_is().await?;
        self.files = ChangingFiles::default();
        self.copied = None;
        if site.store().is_shared() {
            self.incidents_applied = 0;
        }
        let exported = site.repository.exported.load(Relaxed);
        if exported > 0 && !(has_the_entry(site, 1).await? && has_the_entry(site, exported).await?) {
            note_exported(site, 0)?;
            self.incidents_applied = 0;
        }
        self.survey_is_due = Instant::now() + TIME_BETWEEN_SURVEYS;
        Ok(())
    }

    /// Copies a page of the log, and all the rest if that was the last page.
    ///
    /// The checkpoint goes last, so that a reader never sees one whose entries are not there.
    async fn copy(&mut self) -> Result<Wake> {
        let site = &self.site;
        let repository = &site.repository;
        let store = site.store();
        let checkpoint = store.status().checkpoint.clone();
        let head = store.head();
        head.check_that_it_is_no_old_copy()?;
        let present = Some((head.generation, checkpoint.clone()));
        if self.copied == present {
            return Ok(Wake::By(self.survey_is_due));
        }
        let from = repository.exported.load(Relaxed) + 1;
        if from <= head.sequence() {
            let Entries { attestations, signatures, last } = log::entries(store, from, DEFAULT_LOG_PAGE)?;
            write_all(site, attestations).await?;
            write_all(site, signatures.into_iter().collect()).await?;
            note_exported(site, last)?;
            if last < head.sequence() {
                return Ok(Wake::AtOnce);
            }
        }
        self.files.update(site, "key", repository.describe_key().to_string()).await?;
        // A removal has no condition, so it waits until the export is known to be readable. Its error is held back,
        // since a bucket may refuse removals and take all the rest.
        let incidents = apply_the_incidents(site, self.incidents_applied + 1..=head.incident_count()).await;
        self.files.update(site, "log", serde_json::to_string(&store.log(1, DEFAULT_LOG_PAGE)?)?).await?;
        // In a full export, the timestamp goes after its files.
        if !repository.settings.full_export {
            self.files
                .put_the_timestamp(site, repository.served(&head).map(|served| served.timestamp.clone()))
                .await?;
        }
        if let Some(checkpoint) = checkpoint {
            self.files.update(site, "checkpoint", checkpoint).await?;
        }
        incidents?;
        self.incidents_applied = head.incident_count();
        self.copied = present;
        Ok(Wake::By(self.survey_is_due))
    }
}

async fn apply_the_incidents(site: &Site, numbers: RangeInclusive<u64>) -> Result<()> {
    for timestamp in log::accused(site.store(), numbers)? {
        put_the_evidence_against(site, timestamp).await?;
        if site.store().is_withdrawn(timestamp)? {
            site.withdraw(&format!("signatures/{timestamp}")).await?;
        }
    }
    Ok(())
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
