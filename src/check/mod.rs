//! Asks whether a staged release may follow the served one.
//!
//! The real auditor audits one and then the other, with a history and a key that are thrown away.

mod clients;
mod roots;

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::{
    audit::{Finding, Findings, Kind, Report, Verdict, WarningKind},
    changes::Change,
    fault::Cause,
    fetch::{Location, checkout_in},
    local,
    node::{Repository, Settings, open},
    round::PollOptions,
    store::{Histories, StateDir},
};

pub struct ReleaseCheck<'a> {
    /// Its URL is the served repository's.
    pub settings: Settings,
    pub staged: &'a Path,
    pub at: jiff::Timestamp,
    pub valid_for: Validity,
}

/// How long each role must stay valid.
#[derive(Default)]
pub struct Validity {
    pub of_the_rest: Duration,
    pub by_role: BTreeMap<String, Duration>,
}

#[derive(Serialize)]
pub struct Conclusion {
    pub verdict: Verdict,
    pub served: Versions,
    /// None if the served release could not be verified.
    pub staged: Option<Versions>,
    pub findings: Vec<Finding>,
    pub finding_count: u64,
    pub warnings: Vec<Finding>,
    pub changes: Vec<Change>,
}

#[derive(Serialize)]
pub struct Versions {
    pub root_version: u64,
    pub timestamp_version: Option<u64>,
}

impl Versions {
    fn of(report: &Report) -> Self {
        Self { root_version: report.root_version, timestamp_version: report.timestamp_version }
    }
}

/// What is wrong with the staged release so far.
#[derive(Default)]
struct Problems {
    findings: Findings,
    warnings: Vec<Finding>,
}

fn findings_of(report: &Report) -> Findings {
    let mut findings = Findings::default();
    report.findings.iter().cloned().for_each(|finding| findings.add(finding));
    if let Some(first) = report.findings.first() {
        findings.add_unlisted(first.kind, report.finding_count.saturating_sub(findings.total()));
    }
    findings
}

fn strands(role: &str, message: String) -> Finding {
    Finding { role: Some(role.to_owned()), ..Finding::new(Kind::StrandsClients, None, message) }
}

impl ReleaseCheck<'_> {
    pub fn run(&self) -> Result<Conclusion> {
        let scratch = tempfile::Builder::new().prefix("tuf-auditor-check-").tempdir();
        let scratch = scratch.context("cannot make a temporary directory; set TMPDIR to a writable one")?;
        let histories = Histories::in_directory(StateDir::lock(scratch.path())?);
        // The staged release may be the one that mends an expiry.
        let (repository, served) = audit(&histories, self.settings.clone(), jiff::Timestamp::UNIX_EPOCH)?;
        let mut conclusion = Conclusion {
            verdict: Verdict::Unverifiable,
            served: Versions::of(&served),
            staged: None,
            findings: served.findings.clone(),
            finding_count: served.finding_count,
            warnings: Vec::new(),
            changes: Vec::new(),
        };
        if served.countersignature.is_none() {
            return Ok(conclusion);
        }
        let (store, head) = (&repository.store, repository.store.head());
        let served_roots = roots::ServedRoots::new(&self.settings, store, served.root_version)?;
        served_roots.check_that_the_given_one_is_not_ahead()?;
        let served_files = clients::Contents::of(store)?;
        let folder = checkout_in(self.staged).unwrap_or_else(|| self.staged.to_owned());
        let on_staged = Settings { urls: vec![Location::Directory(folder.clone())], ..self.settings.clone() };
        let (_, staged) = audit(&histories, on_staged.clone(), self.at)?;

        let mut problems = Problems::default();
        served_roots.compare_with(&folder, &mut problems)?;
        problems.findings.extend(&as_clients_see_it(&staged, &served));
        if staged.countersignature.is_some() {
            // A new history, so that no role is taken from the served release.
            let root = scratch.path().join("root.json");
            let text = store.root_text(staged.root_version)?.context("the newest root is not stored")?;
            local::write_atomically(&root, text.as_bytes(), local::PUBLIC)?;
            let settings = Settings { name: "staged".into(), root: Some(root), ..on_staged };
            let (alone, report) = audit(&histories, settings, self.at)?;
            problems.findings.extend(&findings_of(&report));
            let (faults, warnings): (Vec<_>, Vec<_>) =
                report.warnings.into_iter().partition(keeps_clients_from_a_role);
            faults.into_iter().for_each(|fault| problems.findings.add(fault));
            problems.warnings.extend(warnings);

            let staged_files = clients::Contents::of(&alone.store)?;
            if staged.epoch == served.epoch {
                problems.findings.extend(&staged_files.versions_reused_since(&served_files));
            } else {
                staged_files.compare_across_a_rotation(&served_files, &mut problems);
            }
            problems.findings.extend(&staged_files.near_expiry(self.at, &self.valid_for));
        }
        let Problems { findings, warnings } = problems;
        conclusion.warnings = warnings;
        conclusion.verdict = findings.verdict();
        conclusion.staged = Some(Versions::of(&staged));
        (conclusion.finding_count, conclusion.findings) = (findings.total(), findings.listed);
        conclusion.changes = store.changes(head.changes.last + 1, usize::MAX)?;
        Ok(conclusion)
    }
}

fn audit(
    histories: &Histories,
    settings: Settings,
    at: jiff::Timestamp,
) -> Result<(Arc<Repository>, Report)> {
    let mut auditor = open(histories, settings)?;
    (auditor.clock.at, auditor.clock.may_step_back) = (Some(at), true);
    let report = auditor.poll(PollOptions { ask_for_missing_roles: true, ..PollOptions::default() })?;
    Ok((auditor.repository, report))
}

/// An auditor must allow for a cache that lags, and so only waits. A staged release has no such excuse.
fn as_clients_see_it(staged: &Report, served: &Report) -> Findings {
    let findings = findings_of(staged);
    let Some(stale) = findings.of_kind(Cause::Stale).next() else { return findings };
    let why = match staged.timestamp_version.zip(served.timestamp_version) {
        Some((staged_version, passed)) if staged.epoch == served.epoch && staged_version <= passed => {
            format!("timestamp version {staged_version} is not above version {passed}, which has passed")
        }
        _ => stale.message.clone(),
    };
    let mut seen = Findings::default();
    findings.listed.iter().filter(|&finding| finding != stale).for_each(|finding| seen.add(finding.clone()));
    seen.add(strands("timestamp", format!("{why}; whoever has the served release would refuse this one")));
    seen
}

fn keeps_clients_from_a_role(warning: &Finding) -> bool {
    matches!(warning.kind, Kind::Warning(WarningKind::MissingRole | WarningKind::BadRole))
}
