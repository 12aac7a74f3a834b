//! Asks whether a staged release may follow the served one.
//!
//! The real auditor audits one and then the other, with a history and a key that are thrown away.

mod roots;

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::{
    audit::{Contents, Finding, Findings, Kind, Report, Validity, Verdict, WarningKind, strands},
    changes::Change,
    fault::Cause,
    fetch::{Location, checkout_in},
    limits::DEEPEST_JSON,
    local,
    node::{Repository, Settings, open},
    round::PollOptions,
    store::{Histories, StateDir, Store},
    tuf::{self, Envelope, Header, Targets},
};

pub struct ReleaseCheck<'a> {
    /// Its URL is the served repository's.
    pub settings: Settings,
    pub staged: &'a Path,
    pub at: jiff::Timestamp,
    pub valid_for: Validity,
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
    #[serde(skip)]
    pub advice: Option<&'static str>,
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
            advice: served.advice(),
        };
        if served.countersignature.is_none() {
            return Ok(conclusion);
        }
        let (store, head) = (&repository.store, repository.store.head());
        let served_roots = roots::ServedRoots::new(&self.settings, store, served.root_version)?;
        served_roots.check_that_the_given_one_is_not_ahead()?;
        let served_files = last_passed_release(store)?;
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

            let staged_files = last_passed_release(&alone.store)?;
            if staged.epoch == served.epoch {
                problems.findings.extend(&staged_files.versions_reused_since(&served_files));
            } else {
                let (certain, doubts) = staged_files.compare_across_a_rotation(&served_files);
                problems.findings.extend(&certain);
                problems.warnings.extend(doubts.listed);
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
    let report = auditor.audit(PollOptions { ask_for_missing_roles: true, ..PollOptions::default() })?;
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

fn last_passed_release(store: &Store) -> Result<Contents> {
    let (head, root) = (store.head(), store.current_root()?);
    let mut roles = BTreeMap::from([("root".to_owned(), (root.header, root.envelope.digest()))]);
    let mut envelope = None;
    if let Some(passed) = &head.history.passed {
        let timestamp = tuf::Timestamp::parse(store.seen_timestamp(passed.digest)?.as_bytes(), DEEPEST_JSON)?;
        roles.insert("timestamp".into(), (timestamp.header, passed.digest));
        envelope = Some(timestamp.envelope);
        if let Some(snapshot) = &passed.snapshot {
            let header = Header { version: snapshot.version(), expires: snapshot.expires() };
            roles.insert("snapshot".into(), (header, snapshot.digest()));
        }
    }
    for file in store.last_role_files()?.all().iter().filter(|file| file.delegate.is_some()) {
        let envelope = Envelope::parse(&store.blob(&file.file.blob)?, DEEPEST_JSON)?;
        roles.insert(file.role.clone(), (Targets::from_envelope(&envelope)?.header, envelope.digest()));
    }
    Ok(Contents { roles, root, timestamp: envelope })
}
