//! With `full_export`: keeps the export's `metadata/` equal to the node's, so that a static server can stand in for it.

mod files;
mod inventory;
mod upload;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use files::{Files, Medium};
use futures_util::{StreamExt, stream::FuturesUnordered};
use indicatif::ProgressBar;
use inventory::{Inventory, InventoryEntry};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::Quoted,
    serving::Release,
};
use upload::Upload;

use super::{TIME_BETWEEN_SURVEYS, changing_files::ChangingFiles};
use crate::{
    blobs::{Directory, Durability},
    node::{
        Repository,
        follow::step::{Done, Follower, Step, Wake},
        site::Site,
        upstream::start_progress,
    },
    runtime::runtime,
    store::{Claim, Head},
};

const UPLOADS_AT_ONCE: usize = 8;
/// No upload begins after this long, so that a reload need not wait for the whole pass.
const TIME_FOR_A_STEP: Duration = Duration::from_secs(2);
/// Files stay this long for clients that are halfway, and for caches that still have the timestamp before.
const TIME_FOR_UNNEEDED_FILES: SignedDuration = SignedDuration::from_hours(1);

pub(in crate::node::follow) struct FullExporter {
    site: Site,
    survey_is_due: Instant,
    copy: FullCopy,
}

/// What is known of the export since the last survey.
#[derive(Default)]
struct FullCopy {
    timestamp: ChangingFiles,
    /// None until the first survey.
    inventory: Option<Inventory>,
    pass: Option<ExportPass>,
    /// Stands for the files of the last pass that came to its end.
    written: Option<Digest>,
    /// The generation of the head, and the last root, that the last pass began from.
    followed: Option<(u64, u64)>,
}

/// One release on its way into the export.
struct ExportPass {
    /// Stands for the release's files.
    subject: Digest,
    last_root: u64,
    /// It goes after the files. None if clients get no timestamp.
    timestamp: Option<String>,
    /// A new root may refuse the timestamp that is there, so the roots are last, just before the new timestamp.
    uploads: VecDeque<Upload>,
    /// Saving rewrites the whole inventory, so a large one is saved more rarely.
    save_at: Instant,
}

impl FullExporter {
    pub fn new(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        Ok(Self {
            site: Site::open(repository, claim)?,
            survey_is_due: Instant::now(),
            copy: FullCopy::default(),
        })
    }

    async fn export(&mut self, progress: &ProgressBar) -> Result<Done> {
        let was_uploading = self.copy.pass.is_some();
        // A pass that is under way notices another export in its place when it saves the inventory.
        if !was_uploading && self.survey_is_due <= Instant::now() {
            self.copy.survey(&self.site).await?;
            self.survey_is_due = Instant::now() + TIME_BETWEEN_SURVEYS;
        }
        let warnings = self.copy.advance(&self.site, progress).await?;
        // Another release may have come during a pass of several steps.
        let is_busy = was_uploading || self.copy.pass.is_some();
        Ok(Done {
            warnings,
            ..Done::waking(if is_busy { Wake::AtOnce } else { Wake::By(self.survey_is_due) })
        })
    }
}

impl Follower for FullExporter {
    fn step(&mut self, step: &Step) -> Result<Done> {
        // The first poll may find that what is stored is no longer fit for clients.
        if !step.has_polled {
            return Ok(Done::default());
        }
        step.head.check_that_it_is_no_old_copy()?;
        runtime()?.block_on(self.export(step.progress))
    }
}

impl FullCopy {
    /// Finds out what the export holds. Nothing is changed there before this has passed.
    async fn survey(&mut self, site: &Site) -> Result<()> {
        site.check_whose_it_is().await?;
        site.blobs.directory().map_or(Ok(()), Directory::remove_partial_files)?;
        let mut inventory = match self.inventory.take() {
            Some(known) if known.is_up_to_date(site).await? => known,
            _ => Inventory::read(site).await?,
        };
        inventory.forget_what_is_gone(site).await?;
        *self = Self { inventory: Some(inventory), ..Self::default() };
        Ok(())
    }

    /// Gives the warnings, if it has looked at the files of a release.
    async fn advance(&mut self, site: &Site, progress: &ProgressBar) -> Result<Option<Findings>> {
        let head = site.store().head();
        let Some(mut pass) = self.pass.take().or_else(|| self.next_pass(site, &head)) else {
            return Ok(None);
        };
        let inventory = self.inventory.as_mut().context("the export has not been surveyed")?;
        let mut warnings = None;
        let upload = async {
            if pass.uploads.is_empty() && self.written.take() != Some(pass.subject) {
                warnings = Some(pass.plan(site, &head, inventory).await?);
                start_progress(progress, "exporting", Some(pass.uploads.len()));
            }
            pass.upload_for_a_while(site, inventory, progress).await
        };
        if let Err(error) = upload.await {
            // A release that is gone has lost its pages. What was written of it is not in vain.
            let later = site.store().head();
            let is_gone = subject_of(&later, site.repository.served(&later), pass.last_root) != pass.subject;
            return if is_gone { Ok(warnings) } else { Err(error) };
        }
        if !pass.uploads.is_empty() {
            self.pass = Some(pass);
            return Ok(warnings);
        }
        self.written = Some(pass.subject);
        self.timestamp.put_the_timestamp(site, pass.timestamp).await?;
        remove_unneeded_files(site, inventory).await?;
        Ok(warnings)
    }

    /// None if there is no news, or while the node itself lacks files of its release.
    fn next_pass(&mut self, site: &Site, head: &Head) -> Option<ExportPass> {
        let now = Timestamp::now();
        let last_root = head.serving.last_root(now).0.max(head.first_root);
        if self.followed.replace((head.generation, last_root)) == Some((head.generation, last_root)) {
            return None;
        }
        let served = site.repository.served(head).filter(|_| !head.serving.strands_clients(now));
        // For what it is still downloading, the node redirects its clients, which a static server cannot.
        let keeps_targets = !site.repository.settings.keep_targets.is_empty();
        let is_stored = |release: &Release| {
            release.roles.is_some() && (!keeps_targets || head.serving.has_tried_the_targets_of(release))
        };
        served.is_none_or(is_stored).then(|| ExportPass {
            subject: subject_of(head, served, last_root),
            last_root,
            timestamp: served.map(|release| release.timestamp.clone()),
            uploads: VecDeque::new(),
            save_at: Instant::now() + TIME_FOR_A_STEP,
        })
    }
}

impl ExportPass {
    /// Notes in the inventory what is about to change, and clears the way. Gives the warnings.
    async fn plan(&mut self, site: &Site, head: &Head, inventory: &mut Inventory) -> Result<Findings> {
        let now = Timestamp::now();
        let release = site.repository.served(head).filter(|_| self.timestamp.is_some());
        let files = Files::of(&site.repository, head, release, self.last_root, medium_of(site)?)?;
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
        for (path, file) in files.by_path {
            // A file is listed before its upload, so that it is removed in time even if the pass is cut off.
            if !inventory.entries.contains_key(&path) {
                inventory.entries.insert(path.clone(), InventoryEntry { digest: None, unneeded_since: None });
                inventory.has_changed = true;
            }
            if inventory.entries[&path].digest.is_none() {
                self.uploads.push_back(Upload::new(path, file));
            }
        }
        self.uploads.make_contiguous().sort_by_key(Upload::is_a_root);
        site.confirm_the_lead()?;
        remove(site, in_the_way, inventory).await?;
        inventory.save(site).await?;
        Ok(warnings_of(&files.left_out, release))
    }

    async fn upload_for_a_while(
        &mut self,
        site: &Site,
        inventory: &mut Inventory,
        progress: &ProgressBar,
    ) -> Result<()> {
        let outcome = self.send_parts(site, inventory, progress).await;
        let started = Instant::now();
        if outcome.is_ok() && !self.uploads.is_empty() && started < self.save_at {
            return Ok(());
        }
        let saved = inventory.save(site).await;
        self.save_at = Instant::now() + 10 * started.elapsed();
        outcome.and(saved)
    }

    async fn send_parts(
        &mut self,
        site: &Site,
        inventory: &mut Inventory,
        progress: &ProgressBar,
    ) -> Result<()> {
        let deadline = Instant::now() + TIME_FOR_A_STEP;
        let send =
            async |mut upload: Upload| upload.send_a_part(site).await.map(|is_whole| (upload, is_whole));
        let mut under_way = FuturesUnordered::new();
        let mut has_come_to_the_roots = false;
        loop {
            has_come_to_the_roots |=
                under_way.is_empty() && self.uploads.front().is_some_and(Upload::is_a_root);
            while under_way.len() < UPLOADS_AT_ONCE
                && Instant::now() < deadline
                && let Some(upload) =
                    self.uploads.pop_front_if(|next| has_come_to_the_roots || !next.is_a_root())
            {
                under_way.push(send(upload));
            }
            let Some(sent) = under_way.next().await else { return Ok(()) };
            let (upload, is_whole) = sent?;
            if !is_whole {
                self.uploads.push_front(upload);
                continue;
            }
            let entry = InventoryEntry { digest: Some(upload.file.digest), unneeded_since: None };
            inventory.entries.insert(upload.path, entry);
            inventory.has_changed = true;
            progress.inc(1);
        }
    }
}

async fn remove_unneeded_files(site: &Site, inventory: &mut Inventory) -> Result<()> {
    let now = Timestamp::now();
    let is_old = |entry: &InventoryEntry| {
        entry.unneeded_since.is_some_and(|it| now.duration_since(it) >= TIME_FOR_UNNEEDED_FILES)
    };
    let old = inventory.entries.iter().filter(|(_, entry)| is_old(entry)).map(|(path, _)| path.clone());
    remove(site, old.collect(), inventory).await?;
    inventory.save(site).await
}

/// The inventory forgets the files' contents first, so that it never lists a file that is gone.
async fn remove(site: &Site, paths: Vec<String>, inventory: &mut Inventory) -> Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    for path in &paths {
        inventory.entries.entry(path.clone()).and_modify(|entry| entry.digest = None);
    }
    inventory.has_changed = true;
    inventory.save(site).await?;
    for path in paths {
        let whole_path = format!("metadata/{path}");
        let removed = site.blobs.remove(&whole_path, Durability::Later).await;
        removed
            .with_context(|| format!("cannot remove {} from {}", Quoted(&whole_path), site.destination))?;
        inventory.entries.remove(&path);
    }
    inventory.has_changed = true;
    Ok(())
}

fn warnings_of(left_out: &[String], release: Option<&Release>) -> Findings {
    let kind = WarningKind::UnexportedFile;
    let version = release.map_or(0, |release| release.timestamp_version);
    let mut warnings = Findings::default();
    for path in left_out {
        let message = || format!("the export lacks {}, as no file there can have that name", Quoted(path));
        warnings.add_with(kind, || Finding::warning(kind, version, None, message()));
    }
    warnings
}

/// Stands for all that [`Files::of`] goes by.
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
    let Some(directory) = site.blobs.directory() else { return Ok(Medium::Bucket) };
    let ignores_case =
        directory.ignores_the_case_of("metadata").with_context(|| site.cannot_export("metadata"))?;
    Ok(if ignores_case { Medium::DirectoryThatIgnoresCase } else { Medium::Directory })
}
