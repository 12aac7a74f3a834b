//! Copies what the node has signed to a directory or a bucket, under the paths of the HTTP API.

pub(in crate::node) mod bucket;
mod changes;
mod copier;
mod directory;
mod full;

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use backon::{BackoffBuilder, ConstantBuilder, ExponentialBuilder, Retryable};
use copier::Copier;
use full::FullExporter;
use futures_util::FutureExt;
use indicatif::ProgressBar;

use crate::node::{
    Repository,
    site::{AnotherLog, Site},
};
use crate::store::OldCopy;

/// How many entries `log` gives when no limit is asked for.
pub const DEFAULT_LOG_PAGE: usize = 100;

/// How long an export that is down holds up the first poll.
const LONGEST_LOOK: Duration = Duration::from_secs(5);

type File = (String, Vec<u8>);

/// Fails only if the export proves that the history is an old copy. Its other faults are the exporter's to report.
pub fn look_for_a_later_log(repository: &Arc<Repository>) -> Result<()> {
    if repository.settings.export.is_none() {
        return Ok(());
    }
    let look = async {
        let Some(site) = Site::of(repository)? else { return Ok(()) };
        let ask = || site.check_whose_it_is();
        let delays = ConstantBuilder::new().with_delay(Duration::from_millis(250)).without_max_times();
        let answer = ask.retry(delays).when(|error| !error.is::<OldCopy>() && !error.is::<AnotherLog>());
        tokio::time::timeout(LONGEST_LOOK, answer).await.context("it cannot be read")?
    };
    let runtime = crate::runtime::runtime()?;
    let outcome = runtime.block_on(without_a_panic(look));

    match outcome {
        Err(error) if error.is::<OldCopy>() => Err(error),
        Err(error) if !error.is::<AnotherLog>() => {
            tracing::warn!("signing without a look at the export, which could show a later log: {error:#}");
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Contacts nobody.
pub fn check_the_export(repository: &Arc<Repository>) -> Result<()> {
    Site::of(repository).map(drop)
}

/// The next run resumes after a failure, so only an old copy is an error.
pub fn export_once(repository: &Arc<Repository>) -> Result<()> {
    let Some(site) = Site::of(repository)? else { return Ok(()) };
    match crate::runtime::runtime()?.block_on(without_a_panic(Copier::new(site).copy())) {
        Err(error) if error.is::<OldCopy>() => return Err(error),
        Err(error) => tracing::warn!("{error:#}; the next run will try again"),
        Ok(()) => {}
    }
    Ok(())
}

/// Exports after every poll, and keeps trying after a failure. A fault of the export never stops the node.
pub async fn keep_exporting(repository: Arc<Repository>) {
    let mut copier = match without_a_panic(async { Site::of(&repository) }).await {
        Ok(Some(site)) => Copier::new(site),
        Ok(None) => return,
        Err(error) => {
            repository.live().export_failing = true;
            tracing::error!(repository = repository.name(), "{error:#}; nothing is exported until a restart");
            return;
        }
    };
    loop {
        // The stored checkpoint may be older than the export's, so the first copy waits for a poll too.
        repository.polled.notified().await;
        let delays = ExponentialBuilder::new().with_min_delay(Duration::from_millis(250)).without_max_times();
        for delay in delays.with_max_delay(Duration::from_secs(10)).with_jitter().build() {
            if export_as_the_leader(&repository, &mut copier).await {
                break;
            }
            tokio::time::sleep(delay).await;
        }
    }
}

/// Until the repository is stopped.
pub fn keep_exporting_in_full(repository: &Arc<Repository>) {
    let mut exporter = None;
    let progress = ProgressBar::hidden();
    repository.keep_working(|| {
        if exporter.is_none() {
            exporter = FullExporter::of(repository)?;
        }
        exporter.as_mut().map_or(Ok(()), |exporter| exporter.work(&progress))
    });
}

/// Clients would find a copy that is out of date, so any failure is an error.
pub fn export_in_full_once(repository: &Arc<Repository>, progress: &ProgressBar) -> Result<()> {
    let Some(mut exporter) = FullExporter::of(repository)? else { return Ok(()) };
    exporter.work(progress)?;
    let head = repository.store.head();
    let exported = repository.served(&head).map(|release| release.timestamp_version);
    if let Some(newest) = head.serving.newest().filter(|newest| Some(newest.timestamp_version) != exported) {
        let has = exported.map_or("no timestamp".into(), |version| format!("timestamp {version}"));
        tracing::warn!(
            repository = repository.name(),
            "the export has {has}, as clients do not get timestamp {} yet; see the warnings, and run this again",
            newest.timestamp_version
        );
    }
    Ok(())
}

/// False after a failure.
async fn export_as_the_leader(repository: &Repository, copier: &mut Copier) -> bool {
    let outcome = if repository.store.is_claimed() {
        without_a_panic(copier.copy()).await
    } else {
        copier.forget();
        Ok(())
    };
    let was_failing = std::mem::replace(&mut repository.live().export_failing, outcome.is_err());
    if let (Err(error), false) = (&outcome, was_failing) {
        tracing::warn!(repository = repository.name(), "{error:#}; trying again");
    }
    outcome.is_ok()
}

/// object_store panics on some bad input, such as credentials that a service has given it.
async fn without_a_panic<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|_| {
        Err(anyhow!("the export stopped on an internal error; check its credentials and URL"))
    })
}
