//! Removes the trees of earlier epochs, as TAP 16 allows, and on request those of older releases.

use std::{
    collections::{BTreeSet, HashSet},
    fs,
    num::NonZeroUsize,
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use rayon::prelude::*;
use tuf_auditor_core::{
    digest::Digest,
    limits::{DEEPEST_JSON, Limits},
    merkle::MerkleFile,
    prefix::Tile,
    time::parse_positive_duration,
    tuf::{FileName, MerkleRoot, Timestamp},
};

use super::{Directory, tile_files::Sweep};

const TILES_AT_ONCE: usize = 1024;

/// Which releases of this epoch keep their trees.
#[derive(Clone, Copy)]
pub enum Keep {
    Last(NonZeroUsize),
    /// Keep the releases that were the newest at some moment within this time.
    For(Duration),
}

impl FromStr for Keep {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let keep = text.parse().map(Self::Last).or_else(|_| parse_positive_duration(text).map(Self::For));
        keep.map_err(|_| "expected a number of releases from 1 on, or a time such as 7d")
    }
}

#[derive(Default)]
pub struct Collected {
    /// How many files of sorted trees were removed.
    pub files: u64,
    /// The numbers of the sorted trees that those files belonged to.
    pub trees: BTreeSet<u64>,
    pub tiles: u64,
}

/// The releases that have a numbered timestamp in the directory.
#[derive(Default)]
struct Releases {
    /// The timestamps whose trees are kept, newest first, each with the name of its file.
    kept: Vec<(FileName, Timestamp)>,
    /// The tree numbers of the releases of earlier epochs.
    of_earlier_epochs: BTreeSet<u64>,
}

/// Removes the trees that are not kept, and calls `removed` with the name of each file. A `dry_run` only names them.
pub fn collect_garbage(
    directory: &Directory,
    keep: Option<Keep>,
    dry_run: bool,
    mut removed: impl FnMut(&str),
) -> Result<Collected> {
    let releases = releases_in(directory, keep)?;
    let mut collected = Collected::default();
    // Until a timestamp is published under the new key, the old one is still what clients are given.
    let current = Vec::from_iter(
        directory.shown.iter().chain(&directory.current).map(|it| (FileName::timestamp(), it.clone())),
    );
    let mut newest = releases.kept.first().into_iter().chain(&current).peekable();
    if let Some((file, _)) = newest.peek().copied() {
        let mut needed = HashSet::new();
        newest
            .try_for_each(|(_, timestamp)| mark(directory, timestamp, Wholeness::MustBeWhole, &mut needed))?;
        releases
            .kept
            .iter()
            .try_for_each(|(_, it)| mark(directory, it, Wholeness::MayBeCollected, &mut needed))?;
        Sweep {
            storage: &directory.storage,
            is_needed: &|hash| needed.contains(&hash),
            newest: file.clone(),
            dry_run,
            removed: &mut |hash| {
                collected.tiles += 1;
                removed(&FileName::tile(hash).url_path());
            },
        }
        .run()?;
    }
    if directory.storage.folder().is_some() {
        let mut in_use =
            BTreeSet::from_iter(releases.kept.iter().chain(&current).map(|(_, it)| it.tree_version()));
        // The repository's own tool may have overwritten the timestamps of the last tree.
        if let Some(last) = directory.ledger.last_timestamp.as_ref().filter(|_| keep.is_some()) {
            let last = Timestamp::parse(last.as_bytes(), DEEPEST_JSON)?;
            let has_a_successor =
                releases.kept.iter().any(|(_, it)| !it.is_plain() && it.version() > last.version());
            in_use.extend((!has_a_successor).then(|| last.tree_version()));
        }
        let is_of_an_earlier_epoch = |number| match directory.ledger.root_of_tree(number) {
            Some(root) => root < directory.epoch,
            None => releases.of_earlier_epochs.contains(&number),
        };
        let is_garbage =
            |number| !in_use.contains(&number) && (keep.is_some() || is_of_an_earlier_epoch(number));
        remove_sorted_trees(directory, is_garbage, dry_run, |number, name| {
            collected.files += 1;
            collected.trees.insert(number);
            removed(name);
        })?;
    }
    Ok(collected)
}

/// Sorts the numbered timestamps into those to keep and those of earlier epochs. This epoch's last tree is always kept,
/// because the next `publish` compares with it.
fn releases_in(directory: &Directory, keep: Option<Keep>) -> Result<Releases> {
    let mut releases = Releases::default();
    let mut has_enough = false;
    let mut has_a_tree = false;
    for file in directory.timestamps.iter().rev().copied().map(FileName::old_timestamp) {
        let Some(timestamp) = directory.timestamp(&file)? else { continue };
        if directory.is_from_an_earlier_epoch(&timestamp) {
            releases.of_earlier_epochs.insert(timestamp.tree_version());
            continue;
        }
        if has_enough && timestamp.is_plain() {
            continue;
        }
        has_a_tree |= !timestamp.is_plain();
        has_enough |= match keep {
            None => false,
            Some(Keep::Last(count)) => releases.kept.len() + 1 >= count.get(),
            Some(Keep::For(time)) => {
                directory.storage.modified(&file)?.is_some_and(|at| at.elapsed().is_ok_and(|age| age > time))
            }
        };
        releases.kept.push((file, timestamp));
        if has_enough && has_a_tree {
            break;
        }
    }
    Ok(releases)
}

#[derive(Clone, Copy, PartialEq)]
enum Wholeness {
    MustBeWhole,
    /// Tiles may be missing, since an earlier `gc` may have kept fewer releases.
    MayBeCollected,
}

/// Adds the tiles of the timestamp's prefix tree, if it has one.
fn mark(
    directory: &Directory,
    timestamp: &Timestamp,
    tree: Wholeness,
    needed: &mut HashSet<Digest>,
) -> Result<()> {
    let Some(MerkleRoot::Prefix(root)) = timestamp.merkle_root() else { return Ok(()) };
    let mut unread = Vec::from_iter(needed.insert(root).then_some(root));
    while !unread.is_empty() {
        let hashes = unread.split_off(unread.len().saturating_sub(TILES_AT_ONCE));
        let links_of = |(bytes, &hash): (Option<Vec<u8>>, &Digest)| {
            let tile = Tile::verify(&bytes?, hash, &Limits::DEFAULT).ok()?;
            Some(Vec::from_iter(tile.links().iter().map(|link| link.hash)))
        };
        let found: Vec<_> =
            directory.storage.read_tiles(&hashes)?.into_par_iter().zip(&hashes).map(links_of).collect();
        for (&hash, links) in hashes.iter().zip(found) {
            if links.is_none() && tree == Wholeness::MustBeWhole {
                bail!(
                    "{} of timestamp {} is missing or damaged, so nothing is removed; run gc where the whole tree is",
                    directory.storage.address(&FileName::tile(hash)),
                    timestamp.version()
                );
            }
            unread.extend(links.into_iter().flatten().filter(|&link| needed.insert(link)));
        }
    }
    Ok(())
}

fn remove_sorted_trees(
    directory: &Directory,
    is_garbage: impl Fn(u64) -> bool,
    dry_run: bool,
    mut removed: impl FnMut(u64, &str),
) -> Result<()> {
    let unreadable = || format!("cannot list {}", directory.path.display());
    for entry in fs::read_dir(&directory.path).with_context(unreadable)? {
        let name = entry.with_context(unreadable)?.file_name().to_string_lossy().into_owned();
        let Some((version, rest)) =
            name.split_once('.').and_then(|(number, rest)| Some((number.parse().ok()?, rest)))
        else {
            continue;
        };
        if !is_garbage(version) || !directory.root.naming.consistent {
            continue;
        }
        for name in files_of_a_tree(directory, &name, version, rest) {
            if !dry_run {
                let path = directory.path.join(&name);
                fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
                _ = path.ancestors().skip(1).take(name.matches('/').count()).try_for_each(fs::remove_dir);
            }
            removed(version, &name);
        }
    }
    Ok(())
}

/// The file `name` and its nested copy if it is part of a sorted tree, and otherwise nothing. A role may be named
/// `x-snapshot`, so only the contents tell a Merkle file from a role's own file.
fn files_of_a_tree(directory: &Directory, name: &str, version: u64, after_version: &str) -> Vec<String> {
    if matches!(after_version, "leaves.jsonl" | "leaves-delta.jsonl") {
        return vec![name.to_owned()];
    }
    let bytes =
        after_version.ends_with("-snapshot.json").then(|| fs::read(directory.path.join(name)).ok()).flatten();
    let Some(file) = bytes.and_then(|bytes| MerkleFile::parse(&bytes, Limits::DEFAULT.json_depth).ok())
    else {
        return Vec::new();
    };
    let own_name = directory.root.naming.merkle_file(version, &file.leaf.name);
    let nested = own_name.nested_on_disk().filter(|nested| directory.path.join(nested).is_file());
    [name].into_iter().chain(nested).map(str::to_owned).collect()
}
