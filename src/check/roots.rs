//! Compares the staged roots with the served ones. An auditor reads only the next root, but a client may start at any.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tuf_auditor_client::local;
use tuf_auditor_core::{
    audit::{Finding, Findings, strands},
    fault::{Cause, Checked},
    limits::DEEPEST_JSON,
    tuf::{FileName, Root, Verified},
};

use super::Problems;
use crate::{mirrors::Mirrors, node::Settings, store::Store};

type RootsByVersion = BTreeMap<u64, PathBuf>;

/// The roots that the server has, whatever root was given.
pub(super) struct ServedRoots<'a> {
    mirrors: Mirrors,
    settings: &'a Settings,
    /// A history that has followed the served roots from version `given` to version `newest`. It may later go on to the
    /// staged roots too.
    store: &'a Store,
    given: u64,
    newest: u64,
}

impl<'a> ServedRoots<'a> {
    pub fn new(settings: &'a Settings, store: &'a Store, newest: u64) -> Result<Self> {
        let mirrors = Mirrors::new(settings.sources()?)?;
        let mut given = newest;
        while given > 1 && store.root_text(given - 1)?.is_some() {
            given -= 1;
        }
        Ok(Self { mirrors, settings, store, given, newest })
    }

    fn get(&self, version: u64) -> Result<Checked<Vec<u8>>> {
        Ok(match self.store.root_text(version)? {
            Some(text) if version > self.given => Ok(text.into_bytes()),
            _ => self.mirrors.get(&FileName::root(version), self.settings.limits.root, Ok),
        })
    }

    /// Gives the served root of this version, or the given root if the server has no such file. A repository need not
    /// serve the root that its clients start from.
    fn served_or_given(&self, version: u64) -> Result<Checked<Vec<u8>>> {
        Ok(match (self.get(version)?, self.store.root_text(version)?) {
            (Err(problem), Some(text)) if problem.cause == Cause::MissingFile => Ok(text.into_bytes()),
            (served, _) => served,
        })
    }

    /// Fails if the server has an earlier root, but not the one given as `--root`. The given root is then only staged,
    /// and trusting it would let the staged release vouch for itself.
    pub fn check_that_the_given_one_is_not_ahead(&self) -> Result<()> {
        if self.given == self.newest && self.given > 1 && self.get(self.given)?.is_err() {
            for earlier in [self.given - 1, 1] {
                ensure!(
                    self.get(earlier)?.is_err(),
                    "--root is version {}, which is not served; give a root that is, such as {earlier}.root.json",
                    self.given
                );
            }
        }
        Ok(())
    }

    pub fn compare_with(&self, folder: &Path, problems: &mut Problems) -> Result<()> {
        let numbered = numbered_roots(folder)?;
        self.find_rewritten(&numbered, &mut problems.findings)?;
        self.find_missing(&numbered, problems)?;
        self.check_the_unversioned(&folder.join("root.json"), &numbered, &mut problems.findings)
    }

    fn find_rewritten(&self, numbered: &RootsByVersion, findings: &mut Findings) -> Result<()> {
        let mut copies = Vec::new();
        for (&version, path) in numbered.range(..=self.newest) {
            let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            copies.push((version, path.display().to_string(), bytes));
        }
        let given = self.store.root_text(self.given)?.unwrap_or_default().into_bytes();
        if copies.iter().all(|(.., bytes)| *bytes != given) {
            copies.push((self.given, "--root".to_owned(), given));
        }
        for (version, name, copy) in copies {
            let served = match self.served_or_given(version)? {
                Ok(served) => served,
                Err(problem) if problem.cause == Cause::MissingFile => continue,
                Err(problem) => {
                    findings.add(Finding::unverifiable(&problem, None));
                    continue;
                }
            };
            if copy != served
                && !is_as_good(&copy, &served, trusted(self.served_or_given(version.saturating_sub(1))?))
            {
                let message = format!(
                    "{name} is not the served root of that version; a published root must never change"
                );
                findings.add(strands("root", message));
            }
        }
        Ok(())
    }

    fn find_missing(&self, numbered: &RootsByVersion, problems: &mut Problems) -> Result<()> {
        let newest_served = self.newest;
        let newest = self.store.current_root()?.version();
        let Some((&last, path)) = numbered.last_key_value() else {
            let message = "no numbered root is staged, so the upload must leave the served ones in place";
            problems.warnings.push(strands("root", message.to_owned()));
            return Ok(());
        };
        if last < newest_served {
            let message = format!(
                "the staged roots end at version {last}, but {newest_served} is served; stage from the newest"
            );
            problems.findings.add(strands("root", message));
        } else if last > newest {
            let message = format!("no chain leads from root {newest} to {}", path.display());
            problems.findings.add(Finding::unverifiable(&Cause::MissingFile.because(message), None));
        }
        if let Some(gap) = (2..=newest_served.min(last)).rev().find(|version| !numbered.contains_key(version))
        {
            let is_the_newest_alone = numbered.range(..gap).next().is_none();
            match self.get(gap)? {
                // tuftool writes only the newest root, so a folder without the earlier ones gets just a warning.
                Ok(_) if is_the_newest_alone => {
                    let message = format!(
                        "the roots up to version {gap} are not staged, so the upload must leave the served ones in place"
                    );
                    problems.warnings.push(strands("root", message));
                }
                Ok(_) => {
                    let message = format!(
                        "{gap}.root.json is served but not staged; clients with an older root need it"
                    );
                    problems.fail(strands("root", message));
                }
                Err(problem) if problem.cause == Cause::MissingFile => {}
                Err(problem) => problems.fail(Finding::unverifiable(&problem, None)),
            }
        }
        Ok(())
    }

    /// Checks the staged `root.json`. It need not be the newest root, since a repository may keep its first root under
    /// this name for new clients to start from.
    fn check_the_unversioned(
        &self,
        path: &Path,
        numbered: &RootsByVersion,
        findings: &mut Findings,
    ) -> Result<()> {
        let Some(bytes) = local::if_present(fs::read(path), path)? else { return Ok(()) };
        let root = match Root::trust(&bytes, DEEPEST_JSON) {
            Ok(root) => root,
            Err(problem) => {
                let problem = problem.at(path.display());
                findings.add(Finding::unverifiable(&problem, None));
                return Ok(());
            }
        };
        let version = root.version();
        let path = path.display();
        if version > self.store.current_root()?.version() && !numbered.contains_key(&version) {
            let message =
                format!("{path} is version {version}, but clients can find it only as {version}.root.json");
            findings.add(strands("root", message));
        } else if trusted(self.served_or_given(version)?)
            .is_some_and(|other| other.envelope.digest() != root.envelope.digest())
        {
            let message = format!("{path} differs from {version}.root.json; a change needs a new version");
            findings.add(strands("root", message));
        }
        Ok(())
    }
}

fn trusted(bytes: Checked<Vec<u8>>) -> Option<Verified<Root>> {
    Root::trust(&bytes.ok()?, DEEPEST_JSON).ok()
}

/// Whether the staged root can stand in for the served one. It may be indented in another way or have other signatures,
/// as long as the signed part is the same and the signatures satisfy both itself and `previous`.
fn is_as_good(staged: &[u8], served: &[u8], previous: Option<Verified<Root>>) -> bool {
    let digest = |bytes| Root::trust(bytes, DEEPEST_JSON).map(|root| root.envelope.digest()).ok();
    digest(staged).is_some_and(|it| Some(it) == digest(served))
        && previous.is_none_or(|previous| previous.next(staged, DEEPEST_JSON).is_ok())
}

fn numbered_roots(folder: &Path) -> Result<RootsByVersion> {
    let mut roots = BTreeMap::new();
    for folder in [folder.join("root_history"), folder.to_owned()] {
        for entry in local::if_present(fs::read_dir(&folder), &folder)?.into_iter().flatten() {
            let entry = entry.with_context(|| format!("cannot list {}", folder.display()))?;
            let name = entry.file_name();
            if let Some(version) =
                name.to_str().and_then(|name| name.strip_suffix(".root.json")?.parse().ok())
            {
                roots.insert(version, entry.path());
            }
        }
    }
    Ok(roots)
}
