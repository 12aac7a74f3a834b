//! Removes the trees of earlier epochs, as TAP 16 allows.

use std::{collections::BTreeSet, fs};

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
    for &version in &directory.timestamps {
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
        let is_old = directory
            .ledger
            .root_of_tree(version)
            .map_or(garbage.contains(&version), |root| root < directory.epoch);
        if !is_old || in_use.contains(&version) || !directory.root.naming.consistent {
            continue;
        }
        for name in files_of_a_tree(directory, &name, version, rest) {
            if !dry_run {
                let path = directory.path.join(&name);
                fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
                _ = path.ancestors().skip(1).take(name.matches('/').count()).try_for_each(fs::remove_dir);
            }
            removed(&name);
            trees.insert(version);
        }
    }
    Ok(trees)
}

/// The file and its nested copy, if it is part of a tree. A role may be named `x-snapshot`, so only the
/// contents tell a Merkle file from a role's own.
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
