//! Compares each staged file with the served one that it would replace, also if neither release names it.

use std::{
    collections::BTreeSet,
    fs,
    ops::ControlFlow,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use percent_encoding::percent_decode_str;
use tuf_auditor_core::{
    audit::{Contents, Finding, strands},
    digest::Digest,
    fault::{Cause, Checked, Quoted},
    limits::DEEPEST_JSON,
    tuf::{Canonical, Envelope, FileName, Json, Timestamp},
};

use super::Problems;
use crate::{mirrors::Mirrors, node::Settings};

struct Staged {
    path: PathBuf,
    name: String,
}

impl Staged {
    /// Splits the file's name into the version in front, if it has one, and the role.
    fn version_and_role(&self) -> (Option<u64>, &str) {
        let stem = self.name.strip_suffix(".json").unwrap_or(&self.name);
        let numbered =
            stem.split_once('.').and_then(|(number, role)| Some((Some(number.parse().ok()?), role)));
        numbered.unwrap_or((None, stem))
    }
}

/// What a file says, in a form that can be compared without regard to its indentation or its signatures.
#[derive(PartialEq)]
struct Meaning {
    /// The version inside the file. None if the file is not signed metadata with a version.
    version: Option<u64>,
    digest: Digest,
}

impl Meaning {
    fn of(bytes: &[u8]) -> Self {
        let Ok(envelope) = Envelope::parse(bytes, DEEPEST_JSON) else {
            let digest = Canonical::parse(bytes, DEEPEST_JSON)
                .map_or_else(|_| Digest::of(bytes), |json| json.digest());
            return Self { version: None, digest };
        };
        let version =
            envelope.signed().object().and_then(|signed| signed.required("version", Json::unsigned));
        Self { version: version.ok(), digest: envelope.digest() }
    }
}

pub(super) struct Overwrites<'a> {
    pub settings: &'a Settings,
    pub served: &'a Contents,
    pub staged: &'a Contents,
    /// The served roles that could not be verified.
    pub unverified: BTreeSet<&'a str>,
    /// Whether the staged release opens a new epoch, in which versions may start again.
    pub has_a_new_epoch: bool,
}

impl Overwrites<'_> {
    pub fn compare(&self, folder: &Path, problems: &mut Problems) -> Result<()> {
        let mut files = Vec::new();
        list(folder, "", &mut files)?;
        files.retain(|file| self.needs_a_comparison(file));
        let mut outcome = Ok(());
        Mirrors::new(self.settings.sources()?)?.get_many(
            files.iter(),
            |file| FileName::changing(&file.name),
            (self.settings.limits.snapshot, self.settings.concurrency),
            |_, bytes| Ok(Meaning::of(&bytes)),
            |file, served| {
                let is_down = served.as_ref().is_err_and(|problem| problem.cause == Cause::Unreachable);
                outcome = self.judge(file, served, problems);
                if is_down || outcome.is_err() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            },
        );
        outcome
    }

    /// Leaves out the roots, which the `roots` module compares, and the role files that were already compared as part
    /// of the served and the staged release.
    fn needs_a_comparison(&self, file: &Staged) -> bool {
        let version_in =
            |release: &Contents, role: &str| release.roles.get(role).map(|(header, _)| header.version);
        match file.version_and_role() {
            (_, "root") => false,
            (None, role) => {
                self.unverified.contains(role)
                    || (self.served.listed.contains_key(role) && !self.served.roles.contains_key(role))
            }
            (Some(_), "timestamp") => true,
            (version, role) => {
                version != version_in(self.served, role) || version != version_in(self.staged, role)
            }
        }
    }

    /// Whether a served release may have named this version of the role. If none did, the served file is left over from
    /// an upload that broke off, or from an earlier epoch.
    fn was_released(&self, version: u64, role: &str) -> bool {
        let of_the_role = self.served.roles.get(role).map(|(header, _)| header.version);
        let of_its_tree = || {
            let timestamp =
                Timestamp::parse(self.served.timestamp.as_ref()?.to_json().as_bytes(), DEEPEST_JSON).ok()?;
            let belongs_to_a_tree = role.ends_with("-snapshot") || role.ends_with(".jsonl");
            belongs_to_a_tree.then(|| timestamp.tree_version())
        };
        let newest = of_the_role.or(self.served.listed.get(role).copied()).or_else(of_its_tree);
        newest.map_or(self.unverified.contains(role), |newest| version <= newest)
    }

    fn judge(&self, file: &Staged, served: Checked<Meaning>, problems: &mut Problems) -> Result<()> {
        let served = match served {
            Ok(served) => served,
            Err(problem) if problem.cause == Cause::MissingFile => return Ok(()),
            Err(problem) => {
                problems.fail(Finding::unverifiable(&problem.at("a served file cannot be compared"), None));
                return Ok(());
            }
        };
        let bytes = fs::read(&file.path).with_context(|| format!("cannot read {}", file.path.display()))?;
        let staged = Meaning::of(&bytes);
        let (number, role) = file.version_and_role();
        let name = Quoted(&file.name);
        let has_a_new_version =
            number.is_none() && served.version.is_some() && staged.version != served.version;
        if staged == served || has_a_new_version {
            return Ok(());
        }
        let is_released = number.or(staged.version).is_some_and(|version| self.was_released(version, role));
        if self.has_a_new_epoch {
            let message =
                format!("{name} would replace a served file of the epoch before; purge it from every cache");
            problems.warnings.push(strands(role, message));
        } else if !is_released {
            let message = format!(
                "{name} would replace another served file, which no release names but a cache may keep"
            );
            problems.warnings.push(strands(role, message));
        } else if staged.version.is_some() && served.version.is_none() {
            let message = format!(
                "the served {name} is no metadata, so it cannot be compared; raise the role's version"
            );
            problems.fail(Finding::unverifiable(&Cause::Malformed.because(message), None));
        } else {
            let message = format!(
                "{name} would replace a released file with other contents; stage from the served release, and raise the version"
            );
            problems.fail(strands(role, message));
        }
        Ok(())
    }
}

/// Adds the metadata files in `folder` to `files`. A role with a slash in its name may lie in a subfolder, whose name
/// then begins with the role's version, so only such subfolders are entered.
fn list(folder: &Path, prefix: &str, files: &mut Vec<Staged>) -> Result<()> {
    for entry in fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))? {
        let entry = entry.with_context(|| format!("cannot list {}", folder.display()))?;
        let on_disk = entry.file_name();
        let name = format!("{prefix}{}", percent_decode_str(&on_disk.to_string_lossy()).decode_utf8_lossy());
        let file = Staged { path: entry.path(), name };
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            if file.version_and_role().0.is_some() {
                list(&file.path, &format!("{}/", file.name), files)?;
            }
        } else if file.name.ends_with(".json") || file.name.ends_with(".jsonl") {
            files.push(file);
        }
    }
    Ok(())
}
