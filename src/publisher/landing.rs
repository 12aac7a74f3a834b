//! Writes a release that has been judged. The timestamp goes last, so neither a reader nor a crash meets half a
//! release.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use tuf_auditor_client::local;
use tuf_auditor_core::{
    limits::DEEPEST_JSON,
    tuf::{FileName, Timestamp},
};

use super::{Directory, ledger::Ledger, prefix_tree::PrefixTree, sorted_tree::NewSortedTree};

/// Another publisher has taken this release's version. The field is the address of that publisher's timestamp.
#[derive(Debug, thiserror::Error)]
#[error("another publisher has written {0} first, so this release is not published; run the command again")]
pub struct PublishedByAnother(String);

/// Writes a sorted tree's files, then the ledger, then the timestamps. `tree` is None if the directory has its files
/// already.
pub(super) fn land_a_sorted_tree(
    directory: &Directory,
    timestamp: &Timestamp,
    tree: Option<NewSortedTree>,
    progress: &ProgressBar,
    wrote: &mut dyn FnMut(&str),
) -> Result<()> {
    if let Some(tree) = tree {
        if !directory.root.naming.consistent {
            Ledger::record_a_start(&directory.path, tree.root)?;
        }
        tree.write_merkle_files(directory, timestamp.tree_version(), progress, wrote)?;
        tree.install_listing(directory, timestamp.tree_version(), wrote)?;
    }
    Ledger::record(&directory.path, directory.root.version(), timestamp, &directory.auditors)?;
    for file in [FileName::old_timestamp(timestamp.version()), FileName::timestamp()] {
        local::write_atomically(
            &directory.file(&file),
            timestamp.envelope.to_json().as_bytes(),
            local::PUBLIC,
        )?;
        wrote(&file.name);
    }
    Ok(())
}

/// Writes a prefix tree's tiles, then the timestamps. The release counts once its numbered timestamp exists, which only
/// one publisher can write. The next release continues from that file, whether or not `timestamp.json` was replaced.
pub(super) fn land_a_prefix_tree(
    directory: &Directory,
    timestamp: &Timestamp,
    tree: PrefixTree,
    progress: &ProgressBar,
    wrote: &mut dyn FnMut(&str),
) -> Result<()> {
    let storage = &directory.storage;
    let text = timestamp.envelope.to_json();
    let parse = |bytes: &[u8]| Timestamp::parse(bytes, DEEPEST_JSON).ok();
    // A bucket has no lock, so another publisher may have written a timestamp meanwhile. It may have signed with an
    // older key, or with a key of a root that this process has not read.
    let has_come_meanwhile = |other: &Timestamp| {
        let is_by_an_unknown_key = !directory.is_present(other) && !directory.is_from_an_earlier_epoch(other);
        let is_new = directory.shown.as_ref().is_none_or(|shown| shown.digest() != other.digest());
        storage.folder().is_none() && is_by_an_unknown_key && is_new
    };
    tree.write(directory, progress, wrote)?;

    // An existing timestamp of this version is overwritten only if an earlier epoch has left it behind.
    let holds_the_version = |other: Timestamp| {
        let follows = directory.current.as_ref().is_some_and(|current| directory.follows(current, &other));
        follows || directory.is_present(&other) || has_come_meanwhile(&other)
    };
    let numbered = FileName::old_timestamp(timestamp.version());
    let has_landed = storage
        .put_unless(&numbered, text.as_bytes(), &|bytes| parse(bytes).is_some_and(holds_the_version))?;
    ensure!(has_landed, PublishedByAnother(storage.address(&numbered)));
    wrote(&numbered.name);

    let is_newer = |other: Timestamp| directory.follows(timestamp, &other) || has_come_meanwhile(&other);
    if storage
        .put_unless(&FileName::timestamp(), text.as_bytes(), &|bytes| parse(bytes).is_some_and(is_newer))?
    {
        wrote(&FileName::timestamp().name);
    }
    Ok(())
}
