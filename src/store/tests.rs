//! What every backend must do. `TUF_AUDITOR_TEST_DATABASE` runs these and the tree's tests on PostgreSQL.

#![expect(clippy::disallowed_methods, reason = "there is no poller here")]

use serde_json::json;

use super::{commit::Commit, *};

pub(super) fn first_root() -> (Verified<Root>, String) {
    let secret = ed25519_dalek::SigningKey::from_bytes(&[7; 32]);
    let public = const_hex::encode(secret.verifying_key());
    let role = json!({"keyids": ["a"], "threshold": 1});
    let signed = json!({
        "_type": "root", "spec_version": "1.0.31", "version": 1, "expires": "2099-01-01T00:00:00Z",
        "keys": {"a": {"keytype": "ed25519", "scheme": "ed25519", "keyval": {"public": public}}},
        "roles": {"root": role, "timestamp": role, "snapshot": role, "targets": role},
    });
    let sig =
        const_hex::encode(ed25519_dalek::Signer::sign(&secret, signed.to_string().as_bytes()).to_bytes());
    let root = json!({"signed": signed, "signatures": [{"keyid": "a", "sig": sig}]});
    (Root::trust(root.to_string().as_bytes(), 128).unwrap(), root.to_string())
}

pub(super) fn empty_store() -> (Arc<Store>, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let state = StateDir::lock(folder.path()).unwrap();
    let histories = match std::env::var("TUF_AUDITOR_TEST_DATABASE") {
        Ok(url) => {
            let address = DatabaseAddress::new(&url.into(), None).unwrap();
            Histories::in_database(Database::for_a_node(address, DEFAULT_LEASE * 10, state).unwrap())
        }
        Err(_) => Histories::in_directory(state),
    };
    let name = format!("test-{}", fastrand::u64(..));
    let (root, text) = first_root();
    let store = histories.create(&name, &root, &text).unwrap();
    if let Some(database) = histories.database() {
        Leases::new(database).unwrap().seize(&name).unwrap();
    }
    store.claim().unwrap();
    (store, folder)
}

#[test]
fn a_commit_fails_unless_it_names_the_present_head() {
    let (store, _folder) = empty_store();
    let stale = store.head().generation;
    store.commit(|_| Ok(())).unwrap();
    let records = vec![(b"fork".into(), b"".into())];
    assert!(
        store.backend.commit(Commit { replaces: stale, head: &store.head(), records, freed: &[] }).is_err()
    );
    assert_eq!(store.backend.record(b"fork").unwrap(), None);
    store.claim().unwrap();
    store.commit(|_| Ok(())).unwrap();
}

#[test]
fn records_come_in_order_and_the_later_of_two_counts() {
    let (store, _folder) = empty_store();
    for key in [&b"j"[..], b"g\xff", b"g\x00", b"i", b"g\x00"] {
        store.backend.note(key, b"noted").unwrap();
    }
    let keys =
        |limit| Vec::from_iter(store.backend.records(b"g"..b"j", limit).unwrap().into_iter().map(|it| it.0));
    assert_eq!(keys(9), [&b"g\x00"[..], b"g\xff", b"i"]);
    assert_eq!(keys(1), [b"g\x00"]);
    store
        .commit(|transaction| ["first", "second"].into_iter().try_for_each(|it| transaction.put_root(2, it)))
        .unwrap();
    assert_eq!(store.root_text(2).unwrap().unwrap(), "second");
}

#[test]
fn a_dropped_draft_leaves_nothing_whatever_its_size() {
    let (store, _folder) = empty_store();
    for size in [100, 10_000_000] {
        let mut noise = vec![0; size];
        fastrand::fill(&mut noise);
        let claim = store.claim().unwrap();
        let writer = claim.writer().unwrap();
        let mut draft = writer.draft();
        let blob = draft.put_blob(&noise).unwrap();
        assert!(store.blob(&blob).unwrap() == noise);
        drop(draft);
        assert!(blob.ids().all(|id| store.backend.page(id).unwrap().is_none()));
    }
}

#[test]
fn a_poll_that_changes_only_the_times_does_not_rewrite_the_status() {
    let (store, _folder) = empty_store();
    let claim = store.claim().unwrap();
    let save = |status: &Status| claim.writer().unwrap().amend_the_status(|it| *it = status.clone()).unwrap();
    let mut status = Status { observed_version: 7, ..Status::default() };
    save(&status);
    let before = store.backend.record(records::STATUS).unwrap();
    // A record begins with the generation that wrote it, so a rewrite would show.
    store.commit(|_| Ok(())).unwrap();
    status.checkpoint = Some("later".into());
    status.last_ok = Some(jiff::Timestamp::UNIX_EPOCH);
    save(&status);
    assert_eq!(store.backend.record(records::STATUS).unwrap(), before);
    store.load_status().unwrap();
    assert_eq!(json!(*store.status()), json!(status));
}

#[test]
fn a_second_draft_overwrites_no_page_of_the_first() {
    let (store, _folder) = empty_store();
    let claim = store.claim().unwrap();
    let writer = claim.writer().unwrap();
    let mut first = writer.draft();
    let blob = first.put_blob(b"first").unwrap();
    assert!(writer.draft().put_blob(b"second").is_err());
    assert_eq!(store.blob(&blob).unwrap(), b"first");
}

#[test]
fn a_new_claim_ends_the_work_of_the_old_and_frees_its_pages() {
    let (store, _folder) = empty_store();
    let old = store.claim().unwrap();
    let mut staging = old.writer().unwrap().into_staging(LooseOwner::Targets).unwrap();
    staging.append(&vec![1; Staging::BYTES_PER_BATCH]).unwrap();
    assert!(store.backend.has_page(0).unwrap());

    let new = store.claim().unwrap();
    assert!(staging.append(&vec![2; Staging::BYTES_PER_BATCH]).is_err());
    assert!(old.note_exported("anywhere", 1).is_err() && !old.is_held());
    new.writer().unwrap().into_staging(LooseOwner::Targets).unwrap();
    assert!(!store.backend.has_page(0).unwrap());
}
