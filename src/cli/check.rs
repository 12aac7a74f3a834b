//! The `check` command, which says whether a staged release may follow the served one.

use std::{fmt::Write, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use tuf_auditor_client::fetch::{Location, read_root};
use tuf_auditor_core::{
    audit::{LeafMode, Validity, Verdict},
    changes::WatchPattern,
    time::parse_duration,
};

use super::{
    access::Access,
    audit::exit_code,
    changes,
    options::leaf_mode,
    output::{list, say},
};
use crate::{
    check::{Conclusion, ReleaseCheck},
    node::Settings,
    runtime::expect_only_downloads_from,
};

#[derive(clap::Args)]
pub struct Check {
    /// The metadata that is about to be uploaded, or a git checkout of tuf-on-ci
    staged: PathBuf,
    /// The metadata that is served now
    #[arg(long, value_name = "URL_OR_DIR")]
    against: Location,
    /// A trusted root.json that is served now, or an earlier one
    #[arg(long, value_name = "FILE")]
    root: PathBuf,
    /// Fail if a role expires within this time, such as 7d. As ROLE=DURATION it is for one role; may be repeated
    #[arg(long, value_name = "DURATION", value_parser = parse_validity)]
    valid_for: Vec<(Option<String>, Duration)>,
    /// Print the result as one line of JSON
    #[arg(long)]
    json: bool,
    /// List the changes of the targets that match first; may be repeated
    #[arg(long, value_name = "PATTERN")]
    watch: Vec<WatchPattern>,
    /// Judge expiry at this RFC 3339 time instead of now
    #[arg(long, value_name = "TIME")]
    at: Option<jiff::Timestamp>,
    /// An auditor's key in root's timestamp role, whose signature comes later; may be repeated
    #[arg(long = "co-auditor", value_name = "KEYID")]
    co_auditors: Vec<String>,
    /// Where a tree's leaves come from
    #[arg(long, default_value = "files", value_parser = leaf_mode())]
    leaves: LeafMode,
    #[command(flatten)]
    access: Access,
}

fn parse_validity(text: &str) -> Result<(Option<String>, Duration), String> {
    match text.rsplit_once('=') {
        Some((role, duration)) => Ok((Some(role.to_owned()), parse_duration(duration)?)),
        None => Ok((None, parse_duration(text)?)),
    }
}

impl Check {
    pub fn execute(self) -> Result<u8> {
        expect_only_downloads_from(1);
        if let Location::Directory(served) = &self.against {
            std::fs::read_dir(served).with_context(|| {
                format!("cannot read {}; give --against a URL or a directory", served.display())
            })?;
        }
        let mut settings = self.access.applied_to(Settings::new("default".into(), vec![self.against]))?;
        read_root(&self.root, &settings.limits)?;
        std::fs::read_dir(&self.staged).with_context(|| {
            format!("cannot read {}; give the directory of the staged metadata", self.staged.display())
        })?;
        settings.root = Some(self.root);
        settings.deep = true;
        settings.watch = self.watch;
        settings.co_auditors = self.co_auditors;
        settings.policy.leaves = self.leaves;
        let mut valid_for = Validity::default();
        for (role, duration) in self.valid_for {
            match role {
                Some(role) => _ = valid_for.by_role.insert(role, duration),
                None => valid_for.of_the_rest = duration,
            }
        }
        let at = self.at.unwrap_or_else(jiff::Timestamp::now);
        let conclusion = ReleaseCheck { settings, staged: &self.staged, at, valid_for }.run()?;
        say(if self.json { super::output::as_json(&conclusion)? } else { describe(&conclusion) });
        Ok(exit_code(conclusion.verdict))
    }
}

fn describe(conclusion: &Conclusion) -> String {
    let name = |which: &str, version: Option<u64>| match version {
        Some(version) => format!("the {which} timestamp {version}"),
        None => format!("the {which} release"),
    };
    let served = name("served", conclusion.served.timestamp_version);
    let staged = conclusion.staged.as_ref().map(|staged| name("staged", staged.timestamp_version));
    let mut text = match (staged, conclusion.verdict) {
        (None, _) => format!("unverifiable: {served} cannot be verified, so nothing was compared"),
        (Some(staged), Verdict::Ok) if conclusion.changes.is_empty() => {
            format!("ok: {staged} is the served one")
        }
        (Some(staged), Verdict::Ok) => format!("ok: {staged} may follow {served}"),
        (Some(staged), Verdict::Violation) => format!("REFUSED: {staged} must not follow {served}"),
        (Some(staged), Verdict::Unverifiable) => format!("unverifiable: {staged} is not fit to upload"),
    };
    list(&mut text, "failed ", &conclusion.findings, conclusion.finding_count);
    list(&mut text, "warning", &conclusion.warnings, conclusion.warnings.len() as u64);
    for change in &conclusion.changes {
        _ = write!(text, "\n  {}", changes::describe(change));
    }
    if let Some(advice) = conclusion.advice {
        _ = write!(text, "\n  next     {advice}");
    }
    text
}
