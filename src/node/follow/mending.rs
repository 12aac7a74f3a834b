//! Reports stored files that are damaged, and fetches them again by their hashes.

use std::sync::Arc;

use anyhow::{Context, Result};
use tuf_auditor_core::{
    digest::Digest,
    fault::{Cause, Quoted},
    limits::Limit,
    serving::{Blob, StoredFile},
    tuf::{Content, FileName},
};

use super::{
    step::{Done, Follower, Step},
    targets::{mend_a_target, targets_server},
};
use crate::{
    mirrors::Mirrors,
    node::{Job, Repository},
    store::Head,
};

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

pub(super) struct Mender {
    pub repository: Arc<Repository>,
}

impl Follower for Mender {
    fn step(&mut self, _: &Step) -> Result<Done> {
        if self.repository.store.has_suspect_pages() {
            fetch_again(&self.repository)?;
        }
        Ok(Done::default())
    }
}

fn fetch_again(repository: &Repository) -> Result<()> {
    let store = &repository.store;
    let _held = store.hold_all_pages();
    let head = store.head();
    let files = damaged_files(repository, &head)?;
    let served = Vec::from_iter(files.iter().map(Damaged::pages));
    if store.confirm_the_damage(&served).is_ok() {
        return Ok(());
    }
    // Clients lack the file from now on, however long it takes to fetch.
    repository.live().failing_jobs.insert(Job::Mend);
    let mirrors = Mirrors::new(repository.background_sources()?)?;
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
    match file {
        Damaged::Metadata(name, file) => {
            let is_the_same = |bytes: Vec<u8>| match Digest::of(&bytes) == file.sha256 {
                true => Ok(bytes),
                false => Err(Cause::HashMismatch.because("the repository serves other bytes now")),
            };
            store.mend_a_blob(&file.blob, &mirrors.get(name, Limit::signed_length(file.length), is_the_same)?)
        }
        Damaged::Target(name, content, pages) => {
            mend_a_target(&targets_server(repository)?, store, name.clone(), content, pages)
        }
    }
}

/// The files that clients may get, and that have a suspect page.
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
