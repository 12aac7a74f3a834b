//! Brings a history of an earlier store format up to date, in one commit.
//!
//! Format 3 only adds prefix trees, so a history of format 2 needs nothing but its new number.

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{Judgement, LastPass, SignedSnapshot, Trust},
    digest::Digest,
    limits::DEEPEST_JSON,
    serving::{Release, Serving, StoredFile, StoredSnapshot},
    tuf::{Envelope, Json, KeySet, Root, Snapshot, Timestamp, Verified},
};

use crate::store::{FORMAT, Head, OLDEST_FORMAT, Store, Writer};

const LEAVES_PER_REPORT: usize = 1_000_000;

pub fn upgrade(writer: &Writer) -> Result<()> {
    let store = writer.store();
    let mut next_report = 0;
    let converted = writer.convert_the_leaves(|done, total| {
        if done >= next_report {
            tracing::warn!(repository = store.name, "upgrading the history: {done} of {total} leaves");
            next_report = done + LEAVES_PER_REPORT;
        }
    })?;
    let mut upgraded = (*store.head()).clone();
    if upgraded.format == OLDEST_FORMAT {
        complete(store, &mut upgraded, converted.as_ref().and_then(|it| it.tree.root()))?;
    } else if upgraded.format == FORMAT && converted.is_none() {
        return Ok(());
    }
    writer.commit(|transaction| {
        transaction.finish_an_upgrade(upgraded);
        if let Some(converted) = converted {
            converted.install(transaction);
        }
        Ok(())
    })?;
    tracing::warn!(
        repository = store.name,
        "upgraded the history to format {FORMAT}, which older releases cannot open"
    );
    Ok(())
}

/// Adds what format 1 did not record. `tree` is the root of the stored leaves.
fn complete(store: &Store, head: &mut Head, tree: Option<Digest>) -> Result<()> {
    let versions = head.first_root..=head.history.root_version;
    let chain = versions.filter_map(|version| store.root(version).transpose()).collect::<Result<Vec<_>>>()?;
    let auditors = &head.own_keys() | &head.co_auditors.ever();
    let last = last_pass(store, head, &chain, &auditors)?;
    let has_named_loosely = has_named_a_snapshot_loosely(store)?;
    head.snapshot = stored_snapshot(store, head)?;
    head.serving = Serving::of_format_1(last_release(store, head, tree)?, has_named_loosely);
    head.history.epoch.complete_format_1(&chain, &auditors, last.as_ref());
    Ok(())
}

/// Format 1 did not record which keys signed the last passed release. So this verifies its stored timestamp and
/// snapshot again, each under the newest root that accepts it.
fn last_pass(
    store: &Store,
    head: &Head,
    chain: &[Verified<Root>],
    auditors: &KeySet,
) -> Result<Option<LastPass>> {
    let Some(last) = head.history.last_passed else { return Ok(None) };
    let text = store.seen_timestamp(last.digest)?;
    // A repository's key may once have been listed in `co_auditors` by mistake. So if the timestamp does not verify
    // without the co-auditors' keys, only this auditor's own keys are left out.
    let own_keys = head.own_keys();
    let authentic = |root| {
        let under = |auditors| Trust { root, auditors }.authenticate(text.as_bytes(), DEEPEST_JSON).ok();
        under(auditors).or_else(|| under(&own_keys))
    };
    let timestamp = chain.iter().rev().find_map(authentic);
    let timestamp = timestamp.context("its last timestamp fits none of its roots; restore a backup")?;
    let mut snapshot = None;
    if let (Some(blob), Some(listed)) =
        (head.leaves.as_ref().and_then(|leaves| leaves.snapshot.as_ref()), timestamp.snapshot())
    {
        let parsed = Snapshot::parse(&store.blob(blob)?, DEEPEST_JSON)?;
        snapshot = chain.iter().rev().find_map(|root| {
            Some(SignedSnapshot::new(&root.verify_snapshot(parsed.clone()).ok()?, listed, root))
        });
    }
    Ok(Some(LastPass { timestamp, snapshot, epoch: last.epoch }))
}

fn has_named_a_snapshot_loosely(store: &Store) -> Result<bool> {
    let mut has_named_loosely = false;
    store.for_each_sighting(|sighting| {
        // Only pending timestamps are skipped, since a refused one may have been signed in an earlier epoch.
        if sighting.outcome == Judgement::Pending {
            return Ok(());
        }
        let timestamp = Timestamp::parse(sighting.timestamp.as_bytes(), DEEPEST_JSON)?;
        has_named_loosely |= timestamp.names_snapshot_loosely();
        Ok(())
    })?;
    Ok(has_named_loosely)
}

/// The stored snapshot of the last passed release. Format 1 kept one only for a plain timestamp, and the next poll
/// fetches the snapshot of any other.
fn stored_snapshot(store: &Store, head: &Head) -> Result<Option<StoredSnapshot>> {
    let signed = head.history.passed.as_ref().and_then(|passed| passed.snapshot.clone());
    let blob = head.leaves.as_ref().and_then(|leaves| leaves.snapshot.as_ref());
    let Some((signed, blob)) = signed.zip(blob) else { return Ok(None) };
    Ok(Some(StoredSnapshot { signed, file: StoredFile::new(blob.clone(), &store.blob(blob)?) }))
}

fn last_release(store: &Store, head: &Head, tree: Option<Digest>) -> Result<Option<Release>> {
    let Some(latest) = &head.latest else { return Ok(None) };
    // A release whose counter-signature is withdrawn is not served.
    let Some(signature) = store.countersignature(latest.timestamp_sha256)? else { return Ok(None) };
    let attestation = Envelope::parse(signature.attestation.get().as_bytes(), DEEPEST_JSON)?;
    let snapshot_sha256 = attestation.signed().object()?.required("snapshot_sha256", Json::digest).ok();
    let is_last_passed = head.history.last_passed.is_some_and(|last| last.digest == latest.timestamp_sha256);
    Ok(Some(Release {
        timestamp_version: latest.timestamp_version,
        timestamp_sha256: latest.timestamp_sha256,
        timestamp: latest.timestamp.clone(),
        signed_at: latest.issued_at,
        tree: tree.filter(|_| is_last_passed),
        tiles: None,
        epoch: head.epoch_of_the_leaves(),
        snapshot_sha256,
        snapshot: head.snapshot.clone().filter(|stored| Some(stored.signed.digest()) == snapshot_sha256),
        roles: None,
        is_disproved: false,
        vouchers: KeySet::new(),
    }))
}
