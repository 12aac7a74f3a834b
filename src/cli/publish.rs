//! The `publish` and `gc` commands.

use std::{io::Write, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use indicatif::MultiProgress;
use tuf_auditor_client::fetch::Location;
use tuf_auditor_core::tuf::MerkleRoot;

use super::{
    access::Access,
    options::Span,
    output::{as_json, counted, progress_bar, say},
};
use crate::{
    keys::SigningKey,
    mirrors::Mirrors,
    node::Settings,
    publisher::{
        Collected, Directory, GivenLeaves, Keep, LeafSource, Publication, Published, PublishedByAnother,
        Served, Survey, TreeKind, collect_garbage, is_a_bucket,
    },
};

/// How often `--changes` is tried in a bucket. An attempt is repeated only when another publisher's release came first,
/// so this many publishers can run at once and all succeed.
const MOST_ATTEMPTS: u32 = 16;

#[derive(clap::Args)]
struct PublishingFlags {
    /// A copy of the metadata, since publish breaks tufup and go-tuf in their own directory; for a prefix tree also s3://bucket/prefix
    metadata_dir: PathBuf,
    /// An auditor's key in root's timestamp role, whose signature comes later; may be repeated
    #[arg(long = "co-auditor", value_name = "KEYID")]
    co_auditors: Vec<String>,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
#[command(
    mut_args(|flag| match flag.get_id().as_str() {
        "ca_file" | "token_file" | "basic_auth_file" => flag.requires("after"),
        "timeout" => flag.help("How long a download may stall, and a signer may take"),
        _ => flag,
    })
)]
pub struct Publish {
    /// An unencrypted private key, or the .pub file of one in ssh-agent; repeat it to meet a threshold
    #[arg(long, value_name = "FILE", required_unless_present_any = ["dry_run", "timestamp_signer"])]
    timestamp_key: Vec<PathBuf>,
    /// A shell command that signs its input, as with a KMS, and prints that raw, in hex or in Base64; may be repeated
    #[arg(long, value_name = "COMMAND")]
    timestamp_signer: Vec<String>,
    /// The timestamp's lifetime
    #[arg(long, value_name = "DURATION", default_value = "1d")]
    expires: Span,
    /// The kind of tree [default: that of the release before, or else sorted]
    #[arg(long, value_name = "KIND")]
    tree: Option<TreeKind>,
    /// Take all leaves from this file or -, one per line, instead of from a snapshot; a sorted tree needs them in order
    #[arg(long, value_name = "FILE")]
    leaves_from: Option<PathBuf>,
    /// Add only these new and raised leaves to the last prefix tree; an empty file renews the timestamp
    #[arg(long, value_name = "FILE", conflicts_with_all = ["leaves_from", "snapshot_version"])]
    changes: Option<PathBuf>,
    /// Print the timestamp's version, the root and the files that were written, in the order to upload them
    #[arg(long)]
    json: bool,
    /// Publish this snapshot and not the highest, as after a fast-forward
    #[arg(long, value_name = "N", conflicts_with = "leaves_from")]
    snapshot_version: Option<u64>,
    /// Continue from what is served at this metadata URL or directory, as a fresh build must
    #[arg(long, value_name = "URL_OR_DIR")]
    after: Option<Location>,
    #[command(flatten)]
    access: Access,
    #[command(flatten)]
    target: PublishingFlags,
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
            keys.extend(SigningKey::all_in(file)?);
        }
        for (place, line) in self.timestamp_signer.iter().enumerate() {
            let number = if self.timestamp_signer.len() > 1 {
                format!(" number {}", place + 1)
            } else {
                String::new()
            };
            keys.push(SigningKey::behind_a_command(
                line,
                &format!("--timestamp-signer{number}"),
                self.access.timeout.0,
            )?);
        }
        let mut leaves = self.changes.clone().or(self.leaves_from.clone()).map(GivenLeaves::Listing);
        // A list of changes is still valid after another publisher's release, so it can be tried again. It is copied
        // first, because it may come from a pipe, which can be read only once.
        let tries_again = self.changes.is_some() && is_a_bucket(&self.target.metadata_dir);
        if tries_again {
            leaves = leaves.map(|leaves| leaves.copied()).transpose()?;
        }
        let source = match &leaves {
            Some(leaves) if self.changes.is_some() => LeafSource::Changes(leaves),
            Some(leaves) => LeafSource::AllLeaves(leaves),
            None => LeafSource::Snapshot(self.snapshot_version),
        };
        let mut attempts = 0;
        loop {
            let mut files = Vec::new();
            attempts += 1;
            match self.publish(&keys, source, &mut |file| files.extend(self.json.then(|| file.to_owned()))) {
                Err(error) if error.is::<PublishedByAnother>() && tries_again && attempts < MOST_ATTEMPTS => {
                    std::thread::sleep(Duration::from_millis(fastrand::u64(..100)) * attempts);
                }
                outcome => return self.report(&outcome?, source, &files),
            }
        }
    }

    fn publish(
        &self,
        keys: &[SigningKey],
        source: LeafSource,
        wrote: &mut dyn FnMut(&str),
    ) -> Result<Published> {
        let PublishingFlags { metadata_dir, co_auditors, dry_run } = &self.target;
        let survey = if let LeafSource::Snapshot(_) = source { Survey::Whole } else { Survey::Newest };
        let directory = Directory::open(metadata_dir, co_auditors, survey)?;
        let served =
            self.after.as_ref().map(|place| self.read_what_is_served(place, &directory)).transpose()?;
        let progress = &progress_bar(&MultiProgress::new(), "publish");
        let lifetime = self.expires.0;
        let tree = self.tree;
        let after = served.as_ref();
        let outcome = Publication {
            keys,
            lifetime,
            source,
            tree,
            after,
            is_uploaded_by_its_list: self.json,
            dry_run: *dry_run,
            progress,
        }
        .publish(&directory, wrote);
        progress.finish_and_clear();
        outcome
    }

    fn report(&self, published: &Published, source: LeafSource, files: &[String]) -> Result<()> {
        let Published { timestamp_version, merkle_root, leaves, snapshot_version, new_tree, .. } = *published;
        if self.json {
            let line = as_json(&Written { timestamp_version, merkle_root, files })?;
            // The caller uploads the files that this line lists, so a failure to print it must be an error.
            return writeln!(std::io::stdout(), "{line}")
                .context("the release is written, but its files cannot be printed");
        }
        let contents = match (source, snapshot_version) {
            (LeafSource::Changes(_), _) => format!("with {}", counted(leaves, "leaf given", "leaves given")),
            (_, Some(version)) => format!("of {} from snapshot {version}", counted(leaves, "leaf", "leaves")),
            (_, None) => format!("of {} from the listing", counted(leaves, "leaf", "leaves")),
        };
        say(format_args!(
            "{} timestamp {timestamp_version} for {} tree {contents}, merkle_root {merkle_root}",
            if self.target.dry_run { "Would publish" } else { "Published" },
            if new_tree { "a new" } else { "the unchanged" },
        ));
        Ok(())
    }
}

/// What `--json` prints.
#[derive(serde::Serialize)]
struct Written<'a> {
    timestamp_version: u64,
    merkle_root: MerkleRoot,
    files: &'a [String],
}

#[derive(clap::Args)]
pub struct Gc {
    /// Also remove this epoch's trees, but for those of the last releases (100) or of the last days (7d)
    #[arg(long, value_name = "COUNT_OR_DURATION")]
    keep: Option<Keep>,
    #[command(flatten)]
    target: PublishingFlags,
}

impl Gc {
    pub fn execute(self) -> Result<()> {
        let PublishingFlags { metadata_dir, co_auditors, dry_run } = self.target;
        let directory = Directory::open(&metadata_dir, &co_auditors, Survey::Whole)?;
        let Collected { files, trees, tiles } = collect_garbage(&directory, self.keep, dry_run, |name| {
            if dry_run {
                say(name.escape_debug());
            }
        })?;
        let of_sorted_trees =
            format!("{} of {}", counted(files, "file", "files"), counted(trees.len(), "tree", "trees"));
        let what = match (files, tiles) {
            (_, 0) => of_sorted_trees,
            (0, _) => counted(tiles, "tile", "tiles"),
            _ => format!("{} and {of_sorted_trees}", counted(tiles, "tile", "tiles")),
        };
        let whose = match self.keep {
            None => format!("from before epoch {}", directory.epoch),
            Some(_) => "that no kept release needs".into(),
        };
        say(format_args!("{} {what} {whose}", if dry_run { "Would remove" } else { "Removed" }));
        Ok(())
    }
}
