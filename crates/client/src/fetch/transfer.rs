//! Streams one file, and starts over after a broken download or a bad copy.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tuf_auditor_core::{
    fault::{Checked, Unverifiable},
    limits::Limit,
    tuf::FileName,
};

use super::{
    Failure, Source, Sources,
    attempts::Attempts,
    download::OpenDownload,
    failure::Retry,
    source::attempts_before,
    sources::{blame, most_telling, worth_asking},
};

pub struct Transfer<'a> {
    file: &'a FileName,
    limit: Limit,
    ranked: Vec<&'a Source>,
    /// The index in `ranked` of the source that is being tried.
    place: usize,
    /// The attempts made at that source. None until it has been asked.
    attempts: Option<Attempts>,
    problems: Vec<(&'a Source, Unverifiable)>,
}

/// One attempt at the file.
pub struct Incoming<'a> {
    source: &'a Source,
    download: OpenDownload,
    retry: Retry,
}

impl<'a> Transfer<'a> {
    pub fn new(sources: &'a Sources, file: &'a FileName, limit: Limit) -> Self {
        Self { file, limit, ranked: sources.ranked(), place: 0, attempts: None, problems: Vec::new() }
    }

    /// Opens the next download, from the same source or a later one. When no source is left, it fails with the most
    /// telling of their problems.
    pub async fn next_copy(&mut self) -> Checked<Incoming<'a>> {
        while let Some(&source) = self.ranked.get(self.place) {
            if self.attempts.is_none() && !worth_asking(source, self.ranked[0], &self.problems) {
                self.place += 1;
                continue;
            }
            let later_sources = &self.ranked[self.place + 1..];
            let attempts = self.attempts.get_or_insert_with(|| attempts_before(later_sources, false));
            match source.open(self.file, self.limit, attempts).await {
                Ok(download) => return Ok(Incoming { source, download, retry: Retry::Never }),
                Err(failure) => self.retry_or_move_on(source, failure).await,
            }
        }
        Err(most_telling(std::mem::take(&mut self.problems)))
    }

    pub async fn reject(&mut self, copy: Incoming<'a>, problem: Unverifiable) {
        let source = copy.source;
        let retry = copy.retry;
        drop(copy);
        self.retry_or_move_on(source, Failure { problem, retry }).await;
    }

    async fn retry_or_move_on(&mut self, source: &'a Source, failure: Failure) {
        if let Some(attempts) = &mut self.attempts
            && source.wait_to_retry(failure.retry, attempts).await
        {
            return;
        }
        self.problems.push(blame(source, self.file, failure.problem));
        self.place += 1;
        self.attempts = None;
    }
}

impl Incoming<'_> {
    /// None at the end of the file.
    pub async fn chunk(&mut self) -> Checked<Option<Bytes>> {
        self.download.chunk().await.map_err(|failure| {
            self.retry = failure.retry;
            failure.problem
        })
    }
}

impl Drop for Incoming<'_> {
    fn drop(&mut self) {
        self.source.stats.bytes.fetch_add(self.download.received, Relaxed);
    }
}
