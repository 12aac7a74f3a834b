//! With `full_export`: keeps the export's `metadata/` equal to the node's, so that a static server can stand in for it.

mod files;
mod inventory;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use files::{File, Files, Medium, Source};
use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use inventory::{Entry, Inventory};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tokio::runtime::Handle;
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::Quoted,
    prefix::Tiles,
    serving::Release,
};

use super::{bucket::Upload, copier::Copier, without_a_panic};
use crate::{
    node::{Repository, site::Site, upstream::start_progress},
    store::{Head, Store},
};

const UPLOADS_AT_ONCE: usize = 8;
const TIME_BETWEEN_SURVEYS: Duration = Duration::from_secs(60);
/// What an interruption can lose.
const SHORTEST_TIME_BETWEEN_SAVES: Duration = Duration::from_secs(2);
/// For clients that are halfway, and caches that still have the timestamp before.
const TIME_FOR_UNNEEDED_FILES: SignedDuration = SignedDuration::from_hours(1);

/// It has a thread of its own in a node, so a long upload holds up no signature in the export.
pub struct FullExporter {
    runtime: &'static Handle,
    export: Export,
}

struct Export {
    /// Only for the timestamp.
    copier: Copier,
    /// With when it was last compared with the export. None after a failure.
    inventory: Option<(Inventory, Instant)>,
    /// Stands for the files that were exported last.
    files: Option<Digest>,
    /// The generation of the head, and the last root, that the export follows.
    follows: Option<(u64, u64)>,
}

impl FullExporter {
    /// None without the setting.
    pub fn of(repository: &Arc<Repository>) -> Result<Option<Self>> {
        let Some(site) = Site::of(repository)?.filter(|_| repository.settings.full_export) else {
            return Ok(None);
        };
        let export = Export { copier: Copier::new(site), inventory: None, files: None, follows: None };
        Ok(Some(Self { runtime: crate::runtime::runtime()?, export }))
    }

    /// Does nothing unless there is news, or a survey is due.
    pub fn work(&mut self, progress: &ProgressBar) -> Result<()> {
        let outcome = self.runtime.block_on(without_a_panic(self.export.follow_the_node(progress)));
        self.export.copier.site.repository.live().full_export_failing = outcome.is_err();
        outcome
    }
}

impl Export {
    async fn follow_the_node(&mut self, progress: &ProgressBar) -> Result<()> {
        let repository = self.copier.site.repository.clone();
        let head = repository.store.head();
        let now = Timestamp::now();
        let last_root = head.serving.last_root(now).0.max(head.first_root);
        let is_fresh = |(_, at): &(Inventory, Instant)| at.elapsed() < TIME_BETWEEN_SURVEYS;
        if self.follows == Some((head.generation, last_root)) && self.inventory.as_ref().is_some_and(is_fresh)
        {
            return Ok(());
        }
        head.check_that_it_is_no_old_copy()?;
        let (mut inventory, surveyed_at) = match self.inventory.take() {
            Some(known) if is_fresh(&known) => known,
            known => (self.survey(known.map(|(inventory, _)| inventory)).await?, Instant::now()),
        };
        let served = repository.served(&head).filter(|_| !head.serving.strands_clients(now));
        // For what it is still downloading, the node redirects its clients, which a static server cannot.
        let keeps_targets = !repository.settings.keep_targets.is_empty();
        let is_stored = |release: &Release| {
            release.roles.is_some() && (!keeps_targets || head.serving.has_tried_the_targets_of(release))
        };
        if served.is_none_or(is_stored) {
            let subject = subject_of(&head, served, last_root);
            if self.files.take() != Some(subject) {
                let outcome = self.write_the_files(&head, served, last_root, &mut inventory, progress).await;
                // A release that is gone has lost its pages. What was written of it is not in vain.
                let later = repository.store.head();
                if outcome.is_err() && subject_of(&later, repository.served(&later), last_root) != subject {
                    self.inventory = Some((inventory, surveyed_at));
                    return Ok(());
                }
                outcome?;
            }
            self.files = Some(subject);
            self.copier.put_the_timestamp(served).await?;
            self.remove_unneeded_files(&mut inventory, now).await?;
        }
        self.inventory = Some((inventory, surveyed_at));
        self.follows = Some((head.generation, last_root));
        Ok(())
    }

    /// Nothing is changed before this has passed.
    async fn survey(&mut self, known: Option<Inventory>) -> Result<Inventory> {
        self.copier.forget_the_files();
        self.files = None;
        let site = &self.copier.site;
        site.check_whose_it_is().await?;
        site.bucket.remove_partial_files()?;
        let mut inventory = match known {
            Some(known) if known.is_up_to_date(site).await? => known,
            _ => Inventory::read(site).await?,
        };
        inventory.forget_what_is_gone(site).await?;
        Ok(inventory)
    }

    async fn write_the_files(
        &self,
        head: &Head,
        release: Option<&Release>,
        last_root: u64,
        inventory: &mut Inventory,
        progress: &ProgressBar,
    ) -> Result<()> {
        let site = &self.copier.site;
        let now = Timestamp::now();
        let files = Files::of(&site.repository, head, release, last_root, medium_of(site)?)?;
        let mut in_the_way = Vec::new();
        for (path, entry) in &mut inventory.entries {
            let needed = files.by_path.get(path);
            let since_before = entry.unneeded_since;
            entry.unneeded_since = since_before.or(Some(now)).filter(|_| needed.is_none());
            inventory.has_changed |= entry.unneeded_since != since_before;
            // If the upload is cut off and the release after it has the old file again, that must be written.
            if needed.is_some_and(|file| entry.digest.is_some_and(|there| there != file.digest)) {
                entry.digest = None;
                inventory.has_changed = true;
            }
            if needed.is_none() && files.conflicts_with(path) {
                in_the_way.push(path.clone());
            }
        }
        // If the upload is cut off, what it has left is removed in time.
        for path in files.by_path.keys() {
            if !inventory.entries.contains_key(path) {
                inventory.entries.insert(path.clone(), Entry { digest: None, unneeded_since: None });
                inventory.has_changed = true;
            }
        }
        warn_of(&files.left_out, release, site)?;
        self.copier.confirm_the_lead().await?;
        self.remove(in_the_way, inventory).await?;
        inventory.save(site).await?;

        let is_new = |(path, _): &(&String, &File)| {
            inventory.entries.get(*path).is_none_or(|entry| entry.digest.is_none())
        };
        let new = Vec::from_iter(files.by_path.iter().filter(is_new));
        start_progress(progress, "exporting", Some(new.len()));
        // A new root may refuse the timestamp that is there, so it goes just before the next.
        let (roots, others): (Vec<_>, Vec<_>) =
            new.into_iter().partition(|(_, file)| matches!(file.source, Source::Root(_)));
        let outcome = async {
            self.upload(others, inventory, progress).await?;
            self.upload(roots, inventory, progress).await
        };
        let outcome = outcome.await;
        outcome.and(inventory.save(site).await)
    }

    async fn upload(
        &self,
        files: Vec<(&String, &File)>,
        inventory: &mut Inventory,
        progress: &ProgressBar,
    ) -> Result<()> {
        let site = &self.copier.site;
        let upload = async |(path, file): (&String, &File)| {
            let outcome = site
                .bucket
                .overwrite(&format!("metadata/{path}"), upload_of(&site.repository.store, &file.source))
                .await;
            outcome.map(|()| (path.clone(), Entry { digest: Some(file.digest), unneeded_since: None }))
        };
        let mut save_at = Instant::now() + SHORTEST_TIME_BETWEEN_SAVES;
        let mut uploads = stream::iter(files).map(upload).buffer_unordered(UPLOADS_AT_ONCE);
        while let Some(uploaded) = uploads.next().await {
            let (path, entry) = uploaded?;
            inventory.entries.insert(path, entry);
            inventory.has_changed = true;
            progress.inc(1);
            ensure!(!site.repository.is_stopped(), "the settings have changed");
            if let started = Instant::now()
                && save_at <= started
            {
                inventory.save(site).await?;
                save_at = Instant::now() + SHORTEST_TIME_BETWEEN_SAVES.max(10 * started.elapsed());
            }
        }
        Ok(())
    }

    async fn remove_unneeded_files(&self, inventory: &mut Inventory, now: Timestamp) -> Result<()> {
        let is_old = |entry: &Entry| {
            entry.unneeded_since.is_some_and(|it| now.duration_since(it) >= TIME_FOR_UNNEEDED_FILES)
        };
        let old = Vec::from_iter(
            inventory.entries.iter().filter(|(_, entry)| is_old(entry)).map(|(path, _)| path.clone()),
        );
        self.remove(old, inventory).await?;
        inventory.save(&self.copier.site).await
    }

    /// The list forgets their contents first, so that it never has a file that is gone.
    async fn remove(&self, paths: Vec<String>, inventory: &mut Inventory) -> Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        for path in &paths {
            inventory.entries.entry(path.clone()).and_modify(|entry| entry.digest = None);
        }
        inventory.has_changed = true;
        inventory.save(&self.copier.site).await?;
        for path in paths {
            self.copier.site.bucket.remove_unneeded(&format!("metadata/{path}")).await?;
            inventory.entries.remove(&path);
        }
        inventory.has_changed = true;
        Ok(())
    }
}

fn warn_of(left_out: &[String], release: Option<&Release>, site: &Site) -> Result<()> {
    let kind = WarningKind::UnexportedFile;
    let mut warnings = Findings::default();
    for path in left_out {
        let message = || format!("the export lacks {}, as no file there can have that name", Quoted(path));
        let version = release.map_or(0, |release| release.timestamp_version);
        warnings.add_with(kind, || Finding::warning(kind, version, None, message()));
    }
    let repository = &site.repository;
    repository.replace_warnings(&repository.take_a_turn(), warnings, |status| &mut status.unexported_files)
}

/// All that [`Files::of`] goes by.
fn subject_of(head: &Head, release: Option<&Release>, last_root: u64) -> Digest {
    let of_the_release = release.map(|release| {
        let has_merkle_files = release.roles.as_ref().is_some_and(|roles| roles.has_merkle_files);
        json!([
            release.snapshot,
            release.tiles,
            release.roles,
            has_merkle_files.then_some(release.timestamp_version)
        ])
    });
    Digest::of(json!([of_the_release, head.kept_contents, last_root]).to_string())
}

fn medium_of(site: &Site) -> Result<Medium> {
    let Some(folder) = site.bucket.folder() else { return Ok(Medium::Bucket) };
    super::directory::create(&folder.join("metadata"))?;
    Ok(if folder.join("METADATA").exists() { Medium::DirectoryThatIgnoresCase } else { Medium::Directory })
}

fn upload_of<'a>(store: &'a Store, source: &'a Source) -> Upload<'a> {
    const JSON: &str = "application/json";
    let (content_type, chunks): (_, Box<dyn Iterator<Item = Result<Vec<u8>>>>) = match source {
        Source::Target(pages) => {
            ("application/octet-stream", Box::new(pages.parts().iter().map(|&page| store.target_page(page))))
        }
        Source::Metadata(blob) => (JSON, Box::new(blob.parts().iter().map(|&page| store.page(page)))),
        Source::Root(text) => (JSON, Box::new(std::iter::once(Ok(text.clone())))),
        Source::Tile(link) => {
            let tile = store
                .tiles()
                .open(link)
                .and_then(|tile| anyhow::Context::context(tile, "a passed tree lacks a tile"));
            (JSON, Box::new(std::iter::once(tile.map(|tile| tile.to_json().into_bytes()))))
        }
    };
    Upload { content_type, chunks }
}
