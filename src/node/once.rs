//! A single audit: one poll, and then each job's steps until it has nothing left to do.

use std::sync::Arc;

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_core::round::PollOptions;

use super::{Auditor, Job, Repository, Runner, review::review_after_a_poll, site::open_the_export};
use crate::store::OldCopy;

pub struct EndedAudit {
    /// Clients would find a full export that is out of date, so its failure is an error. The report is still good.
    pub full_export: Result<()>,
}

/// An error is this machine's fault. What is wrong with the repository is in its report.
pub fn audit_once(auditor: &mut Auditor) -> Result<EndedAudit> {
    let repository = auditor.repository.clone();
    let outcome = poll_and_follow(auditor);
    if !repository.store.has_suspect_pages() {
        return outcome;
    }
    match finish(&repository, Job::Mend, &auditor.progress) {
        Ok(()) => poll_and_follow(auditor),
        Err(error) => {
            tracing::error!(repository = repository.name(), "{error:#}");
            outcome
        }
    }
}

/// It reads the role files of other repositories, so it must come after all their audits.
pub fn compare_across_the_map(repository: &Arc<Repository>) -> Result<()> {
    finish(repository, Job::CompareAcrossTheMap, &ProgressBar::hidden())
}

fn poll_and_follow(auditor: &mut Auditor) -> Result<EndedAudit> {
    let repository = &auditor.repository.clone();
    let progress = &auditor.progress.clone();
    let mut poll_and_store = || {
        // Nothing is signed that is sure not to get out.
        open_the_export(&repository.settings)?;
        auditor.poll(PollOptions { ask_for_missing_roles: true, ..PollOptions::default() })?;
        finish(repository, Job::DeepAudit, progress)?;
        finish(repository, Job::KeepTargets, progress)
    };
    let stored = poll_and_store();

    let reviewed = review_after_a_poll(repository, Some(auditor.clock.expiry_time()));
    for channel in &repository.settings.channels {
        leave_for_the_next_run(repository, finish(repository, Job::Send(channel.name()), progress));
    }
    stored.and(reviewed)?;

    // The export's readers need not wait for the targets to be checked.
    match finish(repository, Job::Export, progress) {
        // If the export only now shows that this is an old copy, the signature must not get out.
        Err(error) if error.is::<OldCopy>() => return Err(error),
        exported => leave_for_the_next_run(repository, exported),
    }
    let full_export = match finish(repository, Job::FullExport, progress) {
        Err(error) if error.is::<OldCopy>() => return Err(error),
        Ok(()) if repository.settings.full_export => {
            say_if_it_is_behind(repository);
            Ok(())
        }
        exported => exported,
    };
    finish(repository, Job::CheckTargets, progress)?;
    Ok(EndedAudit { full_export })
}

/// Does nothing if the repository has no such job.
fn finish(repository: &Arc<Repository>, job: Job, progress: &ProgressBar) -> Result<()> {
    if !repository.jobs().contains(&job) {
        return Ok(());
    }
    Runner::new(repository.clone(), job).run_until_idle(progress)
}

/// The runner has put the failure among the report's warnings.
fn leave_for_the_next_run(repository: &Repository, outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!(repository = repository.name(), "{error:#}; the next run will try again");
    }
}

fn say_if_it_is_behind(repository: &Repository) {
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
}
