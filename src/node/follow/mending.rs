//! Reports stored files that are damaged, and fetches them again by their hashes.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    digest::Digest,
    fault::{Cause, Quoted},
    limits::Limit,
    serving::{Blob, StoredFile},
    tuf::{Content, FileName},
};

use super::targets::{mend_a_target, server_at};
use crate::{
    mirrors::Mirrors,
    node::{Repository, Roster},
    store::Head,
};

const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(300);

enum Damaged {
    Metadata(FileName, StoredFile),
    Target(FileName, Content, Blob),
}

impl Damaged {
    fn pages(&self) -> &Blob {
        match self {
            Self::Metadata(_, file) => &file.blob,
            Self::Target(_, _, pages) => pages,
        }
    }
}

/// Until the process ends. Any node of a cluster may do it.
pub fn keep_mending(roster: &Roster) {
    let mut failures: HashMap<String, (Instant, Duration)> = HashMap::new();
    loop {
        std::thread::sleep(TIME_BETWEEN_LOOKS);
        let suspects =
            Vec::from_iter(roster.borrow().iter().filter(|it| it.store.has_suspect_pages()).cloned());
        failures.retain(|name, _| suspects.iter().any(|repository| repository.name() == name));
        for repository in suspects {
            let (at, wait) =
                failures.entry(repository.name().to_owned()).or_insert((Instant::now(), Duration::ZERO));
            if at.elapsed() < *wait {
                // A reload may have replaced the repository.
                repository.live().has_a_damaged_file = true;
            } else if !mend(&repository) {
                *at = Instant::now();
                *wait = (2 * *wait).clamp(Duration::from_secs(1), LONGEST_WAIT);
            }
        }
    }
}

/// False if some damage is left, which the log then names.
pub fn mend(repository: &Repository) -> bool {
    let outcome = fetch_again(repository);
    repository.live().has_a_damaged_file = outcome.is_err();
    outcome.inspect_err(|error| tracing::error!(repository = repository.name(), "{error:#}")).is_ok()
}

fn fetch_again(repository: &Repository) -> Result<()> {
    let store = &repository.store;
    let settings = &repository.settings;
    let _held = store.hold_all_pages();
    let head = store.head();
    let files = damaged_files(repository, &head)?;
    let served = Vec::from_iter(files.iter().map(Damaged::pages));
    if store.confirm_the_damage(&served).is_ok() {
        return Ok(());
    }
    repository.live().has_a_damaged_file = true;
    let mirrors = Mirrors::new(settings.sources()?)?;
    let mut outcome = Ok(());
    for file in files.iter().filter(|file| store.is_suspect(file.pages())) {
        let (Damaged::Metadata(name, _) | Damaged::Target(name, _, _)) = file;
        let mended = fetch_one(repository, &mirrors, file);
        let name = Quoted(&name.name);
        if mended.is_ok() {
            tracing::warn!(
                repository = repository.name(),
                "the stored {name} was damaged, and is fetched again; check the disk"
            );
        }
        outcome = outcome.and(
            mended.with_context(|| format!("the stored {name} is damaged, and cannot be fetched again")),
        );
    }
    outcome.and_then(|()| store.confirm_the_damage(&served))
}

fn fetch_one(repository: &Repository, mirrors: &Mirrors, file: &Damaged) -> Result<()> {
    let store = &repository.store;
    let settings = &repository.settings;
    match file {
        Damaged::Metadata(name, file) => {
            let is_the_same = |bytes: Vec<u8>| match Digest::of(&bytes) == file.sha256 {
                true => Ok(bytes),
                false => Err(Cause::HashMismatch.because("the repository serves other bytes now")),
            };
            store.mend_a_blob(&file.blob, &mirrors.get(name, Limit::signed_length(file.length), is_the_same)?)
        }
        Damaged::Target(name, content, pages) => {
            let url = settings.targets_url.as_ref().context("targets_url is not set")?;
            mend_a_target(
                &server_at(url, &settings.network()?, mirrors)?,
                store,
                name.clone(),
                content,
                pages,
            )
        }
    }
}

/// Of those that clients may get.
fn damaged_files(repository: &Repository, head: &Head) -> Result<Vec<Damaged>> {
    let store = &repository.store;
    let mut files = Vec::new();
    let root = store.current_root()?;
    let mut note = |version: u64, role: &str, file: &StoredFile| {
        if store.is_suspect(&file.blob) {
            files.push(Damaged::Metadata(root.naming.role(version, role), file.clone()));
        }
    };
    for snapshot in head.serving.releases().flat_map(|release| &release.snapshot) {
        note(snapshot.signed.version(), "snapshot", &snapshot.file);
    }
    for roles in head.verified_roles() {
        store.role_files(roles)?.all().iter().for_each(|role| note(role.version, &role.role, &role.file));
    }
    let contents = store.kept_contents(head)?;
    let naming = repository.settings.naming_of_targets(&root);
    for targets in head.targets_to_keep() {
        for target in &store.kept_names(targets)?.all {
            if let Some(file) = contents.get(&target.key).filter(|file| store.is_suspect(&file.pages)) {
                let name = naming.target(&target.path, &target.content)?;
                files.push(Damaged::Target(name, target.content.clone(), file.pages.clone()));
            }
        }
    }
    Ok(files)
}
