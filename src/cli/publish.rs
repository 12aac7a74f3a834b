//! `publish` and `gc`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use indicatif::MultiProgress;

use super::{
    access::Access,
    options::Span,
    output::{counted, progress_bar, say},
};
use crate::{
    fetch::Location,
    mirrors::Mirrors,
    node::Settings,
    publisher::{Directory, Published, Release, RoleKey, Served, collect_garbage},
};

#[derive(clap::Args)]
struct Target {
    /// A copy of the metadata: the files that publish adds break tufup and go-tuf in their own directory
    metadata_dir: PathBuf,
    /// An auditor's key in root's timestamp role, whose signature comes later; may be repeated
    #[arg(long = "co-auditor", visible_alias = "auditor", value_name = "KEYID")]
    co_auditors: Vec<String>,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
#[command(mut_group("Access", |flags| flags.requires("after")))]
pub struct Publish {
    /// An unencrypted private key, as PEM or as the JSON of tufup or go-tuf; repeat it to meet a threshold
    #[arg(long, value_name = "FILE", required_unless_present = "dry_run")]
    timestamp_key: Vec<PathBuf>,
    /// The timestamp's lifetime
    #[arg(long, value_name = "DURATION", default_value = "1d")]
    expires: Span,
    /// Take the leaves from this listing, in tree order, instead of from a snapshot
    #[arg(long, value_name = "FILE")]
    leaves_from: Option<PathBuf>,
    /// Publish this snapshot and not the highest, as after a fast-forward
    #[arg(long, value_name = "N", conflicts_with = "leaves_from")]
    snapshot_version: Option<u64>,
    /// Continue from what is served at this metadata URL or directory, as a fresh build must
    #[arg(long, value_name = "URL_OR_DIR")]
    after: Option<Location>,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    target: Target,
}

impl Publish {
    fn read_what_is_served<'a>(&self, place: &Location, directory: &'a Directory) -> Result<Served<'a>> {
        let settings = self.access.applied_to(Settings::new("default".into(), vec![place.clone()]))?;
        let mirrors = Mirrors::new(settings.sources()?)?;
        Served::read(mirrors, directory).with_context(|| format!("cannot continue from {place}"))
    }

    pub fn execute(self) -> Result<()> {
        let mut keys = Vec::new();
        for file in &self.timestamp_key {
            keys.extend(RoleKey::all_in(file)?);
        }
        let directory = Directory::open(&self.target.metadata_dir, &self.target.co_auditors)?;
        let served =
            self.after.as_ref().map(|place| self.read_what_is_served(place, &directory)).transpose()?;
        let (progress, dry_run) = (progress_bar(&MultiProgress::new(), "publish"), self.target.dry_run);
        let release = Release {
            keys: &keys,
            lifetime: self.expires.0,
            leaves_from: self.leaves_from.as_deref(),
            snapshot_version: self.snapshot_version,
            after: served.as_ref(),
            dry_run,
            progress: &progress,
        };
        let outcome = release.publish(&directory);
        progress.finish_and_clear();
        let Published { timestamp_version, merkle_root, leaves, snapshot_version, new_tree, .. } = outcome?;
        let source = snapshot_version.map_or("the listing".into(), |version| format!("snapshot {version}"));
        say(format_args!(
            "{} timestamp {timestamp_version} for {} tree of {} from {source}, merkle_root {merkle_root}",
            if dry_run { "Would publish" } else { "Published" },
            if new_tree { "a new" } else { "the unchanged" },
            counted(leaves, "leaf", "leaves"),
        ));
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Gc {
    #[command(flatten)]
    target: Target,
}

impl Gc {
    pub fn execute(self) -> Result<()> {
        let Target { metadata_dir, co_auditors, dry_run } = self.target;
        let (directory, mut files) = (Directory::open(&metadata_dir, &co_auditors)?, 0u64);
        let trees = collect_garbage(&directory, dry_run, |name| {
            files += 1;
            if dry_run {
                say(name.escape_debug());
            }
        })?;
        let epoch = directory.epoch;
        let verb = if dry_run { "Would remove" } else { "Removed" };
        say(format_args!(
            "{verb} {} of {} from before epoch {epoch}",
            counted(files, "file", "files"),
            counted(trees.len(), "tree", "trees")
        ));
        Ok(())
    }
}
