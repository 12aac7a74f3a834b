//! Asks whether a staged release may follow the served one.
//!
//! The real auditor audits the served release and then the staged one, with a history and a key that are thrown away.

mod contents;
mod overwritten;
mod roots;
mod scratch;

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use contents::{last_passed_release, read_a_root};
use overwritten::Overwrites;
use serde::Serialize;
use tuf_auditor_client::{
    fetch::{Location, checkout_in},
    local,
};
use tuf_auditor_core::{
    audit::{Contents, Finding, Findings, Kind, Objections, Report, Validity, Verdict, WarningKind, strands},
    changes::Change,
    fault::Cause,
};

use crate::{
    mirrors::Mirrors,
    node::{Repository, Settings, audit_once, open},
    store::{Histories, Repeat, StateDir},
};

/// The served release is judged at this time, so that it passes even if it has expired. The staged release may be the
/// one that renews it.
const BEFORE_ANY_EXPIRY: jiff::Timestamp = jiff::Timestamp::UNIX_EPOCH;

pub struct ReleaseCheck<'a> {
    /// The settings for the audits, whose URL is that of the served repository.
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

impl Problems {
    /// Adds a finding unless it is listed already, since several audits may find the same problem.
    fn fail(&mut self, finding: Finding) {
        if self.findings.of_kind(finding.kind).all(|known| known.message != finding.message) {
            self.findings.add(finding);
        }
    }

    fn fail_with_all(&mut self, findings: &Findings) {
        let before = self.findings.clone();
        findings.listed.iter().for_each(|finding| self.fail(finding.clone()));
        for kind in std::collections::BTreeSet::from_iter(findings.listed.iter().map(|finding| finding.kind))
        {
            let at_least = findings.count(kind).max(before.count(kind));
            self.findings.add_unlisted(kind, at_least.saturating_sub(self.findings.count(kind)));
        }
    }
}

fn findings_of(report: &Report) -> Findings {
    let mut findings = Findings::default();
    report.findings.iter().cloned().for_each(|finding| findings.add(finding));
    if let Some(first) = report.findings.first() {
        findings.add_unlisted(first.kind, report.finding_count.saturating_sub(findings.total()));
    }
    findings
}

/// One auditor's history, and what its last poll found.
struct Rehearsal {
    repository: Arc<Repository>,
    report: Report,
}

impl Rehearsal {
    fn run(histories: &Histories, settings: Settings, at: jiff::Timestamp) -> Result<Self> {
        let mut auditor = open(histories, settings)?;
        auditor.clock.at = Some(at);
        auditor.clock.may_step_back = true;
        audit_once(&mut auditor)?;
        let report = auditor.repository.report();
        Ok(Self { repository: auditor.repository, report })
    }

    fn is_signed(&self) -> bool {
        self.report.countersignature.is_some()
    }
}

/// Settings for an auditor with a new history that audits no earlier timestamps, and so sees only the current release,
/// as a new client does.
fn without_a_past(name: &str, mut settings: Settings) -> Settings {
    settings.name = name.to_owned();
    settings.policy.max_catch_up = 0;
    settings
}

impl ReleaseCheck<'_> {
    pub fn run(&self) -> Result<Conclusion> {
        let scratch = scratch::create()?;
        let histories = Histories::in_directory(StateDir::lock(scratch.path())?);
        let served = Rehearsal::run(&histories, self.settings.clone(), BEFORE_ANY_EXPIRY)?;
        let mut conclusion = Conclusion {
            verdict: Verdict::Unverifiable,
            served: Versions::of(&served.report),
            staged: None,
            findings: served.report.findings.clone(),
            finding_count: served.report.finding_count,
            warnings: Vec::new(),
            changes: Vec::new(),
            advice: served.report.advice(),
        };
        let mut problems = Problems::default();
        // If the served release is a violation, the staged one may be its cure. It must then follow both the last good
        // release, which auditors have, and the served one, which new clients have.
        let mut for_new_clients = None;
        if !served.is_signed() {
            if served.report.verdict != Verdict::Violation {
                return Ok(conclusion);
            }
            problems.warnings.extend(served.report.findings.iter().map(of_the_served_release));
            let alone = Rehearsal::run(
                &histories,
                without_a_past("served", self.settings.clone()),
                BEFORE_ANY_EXPIRY,
            )?;
            if alone.report.verdict == Verdict::Unverifiable {
                return Ok(conclusion);
            }
            for_new_clients = Some(alone).filter(Rehearsal::is_signed);
        }
        let current = for_new_clients.as_ref().unwrap_or(&served);
        let served_files =
            current.is_signed().then(|| read_what_is_served(current, &mut problems)).transpose()?;
        let served_roots =
            roots::ServedRoots::new(&self.settings, &served.repository.store, served.report.root_version)?;
        served_roots.check_that_the_given_one_is_not_ahead()?;

        let folder = checkout_in(self.staged);
        let last_change = current.repository.store.head().changes.last;
        let folder = folder.unwrap_or_else(|| self.staged.to_owned());
        let go_on_from = |before: &Rehearsal, problems: &mut Problems| {
            let settings = Settings {
                urls: vec![Location::Directory(folder.clone())],
                ..before.repository.settings.clone()
            };
            let after = Rehearsal::run(&histories, settings, self.at)?;
            problems.fail_with_all(&as_clients_see_it(&after.report, &before.report));
            anyhow::Ok(after)
        };
        let mut staged = go_on_from(&served, &mut problems)?;
        if let Some(current) = for_new_clients.as_ref().filter(|_| staged.is_signed()) {
            staged = go_on_from(current, &mut problems)?;
        }
        served_roots.compare_with(&folder, &mut problems)?;
        if staged.is_signed()
            && let Some(mut staged_files) =
                self.read_what_is_staged(&histories, scratch.path(), &staged, &mut problems)?
        {
            if let Some(served_files) = &served_files {
                self.compare((current, served_files), (&staged, &staged_files), &folder, &mut problems)?;
            }
            self.ask_the_clients(served_files.as_ref(), &staged, &mut staged_files, &mut problems)?;
        }
        let Problems { findings, warnings } = problems;
        conclusion.warnings = warnings;
        conclusion.verdict = findings.verdict();
        conclusion.advice = None;
        conclusion.staged = Some(Versions::of(&staged.report));
        conclusion.finding_count = findings.total();
        conclusion.findings = findings.listed;
        conclusion.changes = current.repository.store.changes(last_change + 1, usize::MAX)?;
        Ok(conclusion)
    }

    /// Audits the staged release on its own, and returns its contents if it is signed. The audit has a new history, so
    /// that no role file is taken over from the served release.
    fn read_what_is_staged(
        &self,
        histories: &Histories,
        scratch: &Path,
        staged: &Rehearsal,
        problems: &mut Problems,
    ) -> Result<Option<Contents>> {
        let Rehearsal { repository, report } = staged;
        let root = scratch.join("root.json");
        let text = repository.store.root_text(report.root_version)?;
        local::write_atomically(
            &root,
            text.context("the newest root is not stored")?.as_bytes(),
            local::PUBLIC,
        )?;
        let settings = without_a_past("staged", Settings { root: Some(root), ..repository.settings.clone() });
        let files = Mirrors::new(settings.sources()?)?;
        let alone = Rehearsal::run(histories, settings, self.at)?;
        problems.fail_with_all(&findings_of(&alone.report));
        let (faults, warnings): (Vec<_>, Vec<_>) =
            alone.report.warnings.iter().cloned().partition(keeps_clients_from_a_role);
        faults.into_iter().for_each(|fault| problems.fail(fault));
        problems.warnings.extend(warnings);
        if !alone.is_signed() {
            return Ok(None);
        }
        let contents = last_passed_release(&alone.repository, &alone.report, Some(&files))?;
        problems.fail_with_all(&contents.near_expiry(self.at, &self.valid_for));
        Ok(Some(contents))
    }

    fn compare(
        &self,
        (before, served): (&Rehearsal, &Contents),
        (after, staged): (&Rehearsal, &Contents),
        folder: &Path,
        problems: &mut Problems,
    ) -> Result<()> {
        let has_a_new_epoch = after.report.epoch != before.report.epoch;
        let (certain, doubts) = match has_a_new_epoch {
            true => staged.compare_across_a_rotation(served),
            false => (staged.versions_reused_since(served), staged.entries_lost_since(served)),
        };
        problems.fail_with_all(&certain);
        problems.warnings.extend(doubts.listed);
        let unverified = before.report.warnings.iter().filter(|it| keeps_clients_from_a_role(it));
        let unverified = unverified.filter_map(|warning| warning.role.as_deref()).collect();
        Overwrites { settings: &self.settings, served, staged, unverified, has_a_new_epoch }
            .compare(folder, problems)
    }

    fn ask_the_clients(
        &self,
        served: Option<&Contents>,
        after: &Rehearsal,
        staged: &mut Contents,
        problems: &mut Problems,
    ) -> Result<()> {
        let is_the_first_upload = matches!(&self.settings.urls[..], [Location::Directory(served)]
            if served.canonicalize().ok() == self.staged.canonicalize().ok());
        let Some(served) = served.filter(|_| !is_the_first_upload) else {
            problems.warnings.extend(staged.objections.warnings_since(&Objections::default(), |_| false));
            return Ok(());
        };
        // A client reads every root between the served and the staged one, so each of them is checked.
        for version in served.root.version() + 1..=staged.root.version() {
            let text = after.repository.store.root_text(version)?.context("a staged root is not stored")?;
            let root = read_a_root(&mut staged.objections, &text)?;
            staged.objections.compare_the_keys(&served.root, &root);
        }
        problems.warnings.extend(
            staged.objections.warnings_since(&served.objections, |role| !served.roles.contains_key(role)),
        );
        Ok(())
    }
}

/// Returns the contents of the served release. A role that is missing or bad there is only a warning, since the staged
/// release may mend it. After an outage such roles fail the check, since they could not be compared.
fn read_what_is_served(
    Rehearsal { repository, report }: &Rehearsal,
    problems: &mut Problems,
) -> Result<Contents> {
    let had_an_outage =
        repository.store.status().deep.as_ref().is_some_and(|deep| deep.repeat == Repeat::AfterAnOutage);
    for fault in report.warnings.iter().filter(|it| keeps_clients_from_a_role(it)).map(of_the_served_release)
    {
        match had_an_outage {
            true => problems.fail(Finding { kind: Cause::Unreachable.into(), ..fault }),
            false => problems.warnings.push(fault),
        }
    }
    last_passed_release(repository, report, None)
}

fn of_the_served_release(finding: &Finding) -> Finding {
    Finding { message: format!("in the served release, {}", finding.message), ..finding.clone() }
}

/// The staged release's findings, with a stale timestamp turned into a release that strands clients. An auditor only
/// waits on a stale timestamp, since a cache may lag, but a staged release is read from a folder and cannot lag.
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
