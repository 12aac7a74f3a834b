//! Compares the staged roots with the served ones. An auditor reads only the next root, but a client may start at any.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use super::strands;
use crate::{
    audit::{Finding, Findings},
    fault::{Cause, Checked},
    fetch::{Mirrors, Network},
    limits::DEEPEST_JSON,
    local,
    node::Settings,
    store::Store,
    tuf::{FileName, Root, Verified},
};

/// `store` has followed the served roots up to `newest_served`, and then the staged ones.
pub(super) fn compare(
    folder: &Path,
    settings: &Settings,
    store: &Store,
    newest_served: u64,
) -> Result<Findings> {
    let (mut findings, numbered) = (Findings::default(), numbered_roots(folder)?);
    let mut mirrors =
        Mirrors::at(&settings.urls, &Network::new(settings.timeout, settings.ca_file.as_deref())?)?;
    settings.secret.as_ref().map(|secret| mirrors.authorise(secret)).transpose()?;
    let known = |version: u64| -> Result<Checked<Vec<u8>>> {
        match store.root_text(version)? {
            Some(text) => Ok(Ok(text.into_bytes())),
            // It is from before the root that was given.
            None => Ok(mirrors.get(&FileName::root(version), settings.limits.root, Ok)),
        }
    };
    for (&version, path) in numbered.range(..=newest_served) {
        let staged = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let served = match known(version)? {
            Ok(served) => served,
            Err(problem) if problem.cause == Cause::MissingFile => continue,
            Err(problem) => {
                findings.add(Finding::unverifiable(&problem, None));
                continue;
            }
        };
        if staged != served && !is_as_good(&staged, &served, trusted(known(version.saturating_sub(1))?)) {
            let message = format!(
                "{} is not the served root of that version; a published root must never change",
                path.display()
            );
            findings.add(strands("root", message));
        }
    }

    let newest = store.current_root()?;
    match numbered.last_key_value() {
        Some((&version, _)) if version < newest_served => {
            let message = format!(
                "the staged roots end at version {version}, but {newest_served} is served; stage from the newest"
            );
            findings.add(strands("root", message));
        }
        Some((&version, path)) if version > newest.version() => {
            let problem = Cause::MissingFile.because(format!(
                "no chain leads from root {} to {}",
                newest.version(),
                path.display()
            ));
            findings.add(Finding::unverifiable(&problem, None));
        }
        _ => {}
    }
    // A repository may keep its first root under this name, for new clients to start from.
    let path = folder.join("root.json");
    if let Some(bytes) = local::if_present(fs::read(&path), &path)?
        && let Ok(root) = Root::trust(&bytes, DEEPEST_JSON)
    {
        let version = root.version();
        if version > newest.version() {
            let message = format!(
                "{} is version {version}, but clients can find it only as {version}.root.json",
                path.display()
            );
            findings.add(strands("root", message));
        } else if trusted(known(version)?)
            .is_some_and(|other| other.envelope.digest() != root.envelope.digest())
        {
            let message =
                format!("{} differs from {version}.root.json; a change needs a new version", path.display());
            findings.add(strands("root", message));
        }
    }
    Ok(findings)
}

fn trusted(bytes: Checked<Vec<u8>>) -> Option<Verified<Root>> {
    Root::trust(&bytes.ok()?, DEEPEST_JSON).ok()
}

/// The same root may be indented in another way, or have other signatures, as long as they suffice.
fn is_as_good(staged: &[u8], served: &[u8], previous: Option<Verified<Root>>) -> bool {
    let digest = |bytes| Root::trust(bytes, DEEPEST_JSON).map(|root| root.envelope.digest()).ok();
    digest(staged).is_some_and(|it| Some(it) == digest(served))
        && previous.is_none_or(|previous| previous.next(staged, DEEPEST_JSON).is_ok())
}

fn numbered_roots(folder: &Path) -> Result<BTreeMap<u64, PathBuf>> {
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
