//! Writes a release that has been judged. The timestamp goes last, so neither a reader nor a crash meets half of it.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::{Directory, ledger::Ledger, prefix_tree::PrefixTree, sorted_tree::SortedTree};
use crate::{
    limits::DEEPEST_JSON,
    local,
    tuf::{FileName, Timestamp},
};

/// With the address of the timestamp that it has written.
#[derive(Debug, thiserror::Error)]
#[error("another publisher has written {0} first, so this release is not published; run the command again")]
pub struct Overtaken(String);

/// `tree` is None if its files are there.
pub(super) fn land_a_sorted_tree(
    directory: &Directory,
    timestamp: &Timestamp,
    tree: Option<SortedTree>,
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

/// The release counts once its numbered timestamp is there, which only one publisher can write. The next one continues
/// from that, whether or not `timestamp.json` has moved forward.
pub(super) fn land_a_prefix_tree(
    directory: &Directory,
    timestamp: &Timestamp,
    tree: PrefixTree,
    progress: &ProgressBar,
    wrote: &mut dyn FnMut(&str),
) -> Result<()> {
    let (storage, text) = (&directory.storage, timestamp.envelope.to_json());
    let parse = |bytes: &[u8]| Timestamp::parse(bytes, DEEPEST_JSON).ok();
    // In a bucket, another publisher may have come meanwhile with a key that this one does not know yet.
    let counts = |other: &Timestamp| match storage.folder() {
        Some(_) => directory.is_present(other),
        None => !directory.is_from_an_earlier_epoch(other),
    };
    tree.write(directory, progress, wrote)?;

    // A new epoch may use a version again.
    let numbered = FileName::old_timestamp(timestamp.version());
    let holds_the_version = |bytes: &[u8]| parse(bytes).is_some_and(|it| counts(&it));
    ensure!(
        storage.put_unless(&numbered, text.as_bytes(), &holds_the_version)?,
        Overtaken(storage.address(&numbered))
    );
    wrote(&numbered.name);

    let is_newer =
        |bytes: &[u8]| parse(bytes).is_some_and(|it| counts(&it) && it.version() > timestamp.version());
    if storage.put_unless(&FileName::timestamp(), text.as_bytes(), &is_newer)? {
        wrote(&FileName::timestamp().name);
    }
    Ok(())
}
