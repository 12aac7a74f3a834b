//! What the commands print for people.

use std::{
    fmt::{Display, Write as _},
    io::Write,
    time::Duration,
};

use indicatif::{MultiProgress, ProgressBar, ProgressState, ProgressStyle};
use tuf_auditor_core::audit::{Finding, Report, Verdict};

pub use tuf_auditor_core::names::counted;

const FINDINGS_SHOWN: usize = 5;

/// Unlike `println!`, does not panic when the reader has gone.
pub fn say(line: impl Display) {
    _ = writeln!(std::io::stdout(), "{line}");
}

/// Serializes the value with every character outside ASCII escaped, since JSON would otherwise let some of a terminal's
/// control characters through.
pub fn as_json(value: &impl serde::Serialize) -> anyhow::Result<String> {
    Ok(in_ascii(&serde_json::to_string(value)?))
}

pub fn in_ascii(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => text.push(byte.into()),
            _ => _ = write!(text, "\\u{unit:04x}"),
        }
    }
    text
}

pub fn complain(error: &anyhow::Error) {
    _ = writeln!(std::io::stderr(), "error: {error:#}");
}

/// Shown on stderr, and only if that is a terminal.
pub fn progress_bar(bars: &MultiProgress, label: &str) -> ProgressBar {
    if bars.is_hidden() {
        return ProgressBar::hidden();
    }
    let count = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        _ = match (state.pos(), state.len()) {
            (0, _) => Ok(()),
            (done, Some(total)) => write!(out, "{}/{total}", done.min(total)),
            (done, None) => write!(out, "{done}"),
        };
    };
    let style = ProgressStyle::with_template("{spinner} {prefix}: {msg} {wide_bar} {count}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_spinner()).with_key("count", count);
    let bar = bars.add(
        ProgressBar::no_length().with_style(style).with_prefix(label.to_owned()).with_message("polling"),
    );
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

/// Describes a report for a person: what was checked, what failed and what to do. `place` is the `--state` or
/// `--database` flag to put in the commands that the text suggests.
pub fn describe(report: &Report, open_incidents: Option<u64>, place: &str) -> String {
    let version =
        report.timestamp_version.map_or("no timestamp".into(), |version| format!("timestamp {version}"));
    let outcome = match (&report.countersignature, report.timestamp_version) {
        (Some(_), _) => "is counter-signed",
        (None, Some(_)) if report.findings.iter().any(Finding::is_about_two_snapshots) => {
            "is now served with another snapshot"
        }
        (None, Some(_)) => "is not signed",
        (None, None) => "could be verified",
    };
    let verdict = if report.verdict == Verdict::Violation { "VIOLATION" } else { report.verdict.name() };
    let mut text = format!("{}: {verdict}, {version} {outcome}", report.repository);
    _ = write!(text, "\n  checked  root {} (epoch {})", report.root_version, report.epoch);
    if report.timestamp_version.is_some() && report.leaves > 0 {
        let source = if report.merkle_root.is_some() { "Merkle tree" } else { "snapshot" };
        _ = write!(text, ", {source} of {}", counted(report.leaves, "role", "roles"));
    }
    match report.audited[..] {
        [] if report.countersignature.is_some() => text.push_str(", nothing new"),
        [] | [_] => {}
        [first, .., last] => _ = write!(text, ", {} timestamps from {first} to {last}", report.audited.len()),
    }
    if let Some(version) = report.history_from {
        _ = write!(text, "\n  history  from timestamp {version}");
    }
    if let Some(advice) = &report.history_advice {
        _ = write!(text, "; to audit earlier ones, {advice}");
    }
    if report.skipped > 0 {
        _ = write!(
            text,
            "\n  skipped  {} in this epoch",
            counted(report.skipped, "timestamp version", "timestamp versions")
        );
    }
    list(&mut text, "failed ", &report.findings, report.finding_count);
    list(&mut text, "warning", &report.warnings, report.warning_count);
    if let Some(time) = report.polled_at.filter(|_| open_incidents.is_some()) {
        _ = write!(text, "\n  polled   {time}");
    }
    if let Some(open) = open_incidents.filter(|&open| open > 0) {
        _ = write!(text, "\n  open     {}", counted(open, "incident", "incidents"));
    }
    if report.verdict == Verdict::Violation || open_incidents.is_some_and(|open| open > 0) {
        _ = write!(
            text,
            "\n  next     tell the repository's operators; `tuf-auditor incidents list {place}` leads to the proof"
        );
    }
    if let Some(advice) = report.advice() {
        _ = write!(text, "\n  next     {advice}");
    }
    text
}

pub fn list(text: &mut String, label: &str, findings: &[Finding], total: u64) {
    for finding in findings.iter().take(FINDINGS_SHOWN) {
        let version =
            finding.timestamp_version.map(|version| format!(" in timestamp {version}")).unwrap_or_default();
        _ = write!(text, "\n  {label}  {}{version}: {}", finding.kind, finding.message);
    }
    if let Some(more) = total.checked_sub(FINDINGS_SHOWN as u64).filter(|&more| more > 0) {
        _ = write!(text, "\n  {label}  and {more} more; --json lists up to 100 of a kind");
    }
}
