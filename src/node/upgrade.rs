//! Brings a history of store format 1 up to date, in one commit.

use anyhow::{Context, Result};

use crate::{
    audit::{LastPass, SignedSnapshot, Trust},
    limits::DEEPEST_JSON,
    store::{FORMAT, Head, Store},
    tuf::{KeySet, Root, Snapshot, Verified},
};

pub fn upgrade(store: &Store) -> Result<()> {
    let head = store.head();
    if head.format == FORMAT {
        return Ok(());
    }
    let versions = head.first_root..=head.history.root_version;
    let chain = versions.filter_map(|version| store.root(version).transpose()).collect::<Result<Vec<_>>>()?;
    let auditors = &head.own_keys() | &head.co_auditors.ever();
    let last = last_pass(store, &head, &chain, &auditors)?;
    store.commit(|transaction| {
        transaction.head.history.epoch.complete_format_1(&chain, &auditors, last.as_ref());
        transaction.head.format = FORMAT;
        Ok(())
    })?;
    tracing::warn!(
        repository = store.name,
        "upgraded the history to format {FORMAT}, which older releases cannot open"
    );
    Ok(())
}

/// Format 1 did not record who signed, so this verifies the stored copies again, under the last root that can.
fn last_pass(
    store: &Store,
    head: &Head,
    chain: &[Verified<Root>],
    auditors: &KeySet,
) -> Result<Option<LastPass>> {
    let Some(last) = head.history.last_passed else { return Ok(None) };
    let text = store.seen_timestamp(last.digest)?;
    // A key that was once listed in `co_auditors` by mistake is the repository's all the same.
    let own_keys = head.own_keys();
    let authentic = |root| {
        let under = |auditors| Trust { root, auditors }.authenticate(text.as_bytes(), DEEPEST_JSON).ok();
        under(auditors).or_else(|| under(&own_keys))
    };
    let timestamp = chain.iter().rev().find_map(authentic);
    let timestamp = timestamp.context("its last timestamp fits none of its roots; restore a backup")?;
    let mut snapshot = None;
    if let (Some(blob), Some(listed)) =
        (head.leaves.as_ref().and_then(|leaves| leaves.snapshot.as_ref()), &timestamp.snapshot)
    {
        let parsed = Snapshot::parse(&store.blob(blob)?, DEEPEST_JSON)?;
        snapshot = chain.iter().rev().find_map(|root| {
            Some(SignedSnapshot::new(&root.verify_snapshot(parsed.clone()).ok()?, listed, root))
        });
    }
    Ok(Some(LastPass { timestamp, snapshot, epoch: last.epoch }))
}
