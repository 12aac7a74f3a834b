//! Removes the trees of earlier epochs, as TAP 16 allows.

use std::{collections::BTreeSet, fs, path::Path};

use anyhow::{Context, Result};

use super::{Directory, directory::file_names};
use crate::{limits::Limits, merkle::MerkleFile, tuf::FileName};

/// Shows each file to `removed`, and gives the versions of the trees that had any.
pub fn collect_garbage(
    directory: &Directory,
    dry_run: bool,
    mut removed: impl FnMut(&str),
) -> Result<BTreeSet<u64>> {
    let (mut garbage, mut in_use, mut trees) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    for &version in directory.timestamps.iter().filter(|_| directory.root.naming.consistent) {
        let Some(timestamp) = directory.timestamp(&FileName::old_timestamp(version))? else { continue };
        if directory.is_from_an_earlier_epoch(&timestamp) { &mut garbage } else { &mut in_use }
            .insert(timestamp.tree_version());
    }
    // Until a timestamp is published under the new key, the old one is still what clients are given.
    in_use.extend(directory.timestamp(&FileName::timestamp())?.map(|timestamp| timestamp.tree_version()));
    for name in file_names(&directory.path)? {
        let name = name?;
        let Some((version, rest)) =
            name.split_once('.').and_then(|(number, rest)| Some((number.parse().ok()?, rest)))
        else {
            continue;
        };
        let path = directory.path.join(&name);
        if garbage.contains(&version) && !in_use.contains(&version) && belongs_to_a_tree(rest, &path) {
            if !dry_run {
                fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
            }
            removed(&name);
            trees.insert(version);
        }
    }
    Ok(trees)
}

/// A role may be named `x-snapshot`, so only the contents tell a Merkle file from a role's own.
fn belongs_to_a_tree(name: &str, path: &Path) -> bool {
    let is_merkle_file =
        || fs::read(path).is_ok_and(|bytes| MerkleFile::parse(&bytes, Limits::DEFAULT.json_depth).is_ok());
    matches!(name, "leaves.jsonl" | "leaves-delta.jsonl")
        || (name.ends_with("-snapshot.json") && is_merkle_file())
}
