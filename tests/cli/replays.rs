//! Metadata that could be from either side of a key rotation.

use crate::support::*;

#[test]
fn a_key_that_stayed_opens_nothing_with_the_version_that_it_last_signed() {
    for role in ["timestamp", "snapshot"] {
        let (mut repository, watch) = signed(PLAIN);
        let [_, lasting] = repository.overlap(role);
        repository.release(&[]);
        watch.signs();
        repository.set_keys(role, vec![lasting]);
        match role {
            "timestamp" => repository.timestamp_version -= 1,
            _ => repository.snapshot_version -= 1,
        }
        repository.release(&[("app", 1)]);
        watch.refuses("stale");
    }
}

#[test]
fn a_snapshot_that_a_new_key_signs_afresh_opens_the_epoch() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("snapshot");
    repository.write_snapshot(json!({}));
    repository.stamp();
    assert_eq!(watch.signs()["epoch"], 2);
}

#[test]
fn a_timestamp_that_a_new_key_signs_afresh_is_the_floor_of_its_epoch() {
    let (mut repository, watch) = signed(LISTED);
    repository.rotate("timestamp");
    repository.timestamp_version -= 1;
    repository.stamp();
    watch.signs();
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}

#[test]
fn what_was_first_seen_before_the_rotation_neither_convicts_nor_sets_the_verdict() {
    let (mut repository, watch) = signed(PLAIN);
    let [_, lasting] = repository.overlap("timestamp");
    repository.timestamp_version = 9;
    repository.snapshot_version = 9;
    repository.release(&[("app", 4)]);
    let snapshot = repository.files.take("10.snapshot.json");
    watch.refuses("missing_file");
    let lagging = Server::new(&repository.files.frozen());

    repository.set_keys("timestamp", vec![lasting]);
    repository.timestamp_version = 1;
    repository.snapshot_version = 1;
    repository.release(&[("app", 5)]);
    watch.signs();
    let watch = watch.with(&[&"--mirror", &lagging.url()]);
    watch.signs();
    lagging.files.put("10.snapshot.json", snapshot);
    watch.signs();
}

#[test]
fn a_mirror_that_strips_the_new_keys_signature_does_not_hold_up_the_epoch() {
    let (mut repository, watch) = signed(LISTED);
    let lasting = repository.keys["timestamp"][0].clone();
    repository.set_keys("timestamp", vec![lasting.clone(), Key::new()]);
    repository.set_keys("timestamp", vec![lasting.clone(), Key::new()]);
    repository.timestamp_version = 0;
    let first = repository.release(&[("app", 1)]);
    let mirror = Server::new(&repository.files.frozen());
    repository.files.put("timestamp.json", envelope(&first, &[lasting]));
    watch.refuses("stale");
    watch.with(&[&"--mirror", &mirror.url()]).signs();
}

#[test]
fn a_pending_snapshot_reset_does_not_excuse_a_tree_that_contradicts_its_snapshot() {
    let (mut repository, watch) = signed(PLAIN);
    let [_, lasting] = repository.overlap("snapshot");
    repository.release(&[]);
    let old_snapshot = repository.timestamp.clone();
    repository.release(&[("app", 4)]);
    watch.signs();
    repository.set_keys("snapshot", vec![lasting]);
    repository.timestamp = old_snapshot;
    repository.write_tree(&repository.leaves());
    repository.stamp();
    assert_eq!(kinds(&watch.audit()["findings"]), ["inconsistent_tree"]);
}

#[test]
fn a_version_that_is_used_again_is_no_news_until_it_opens_the_epoch() {
    let (mut repository, watch) = signed(PLAIN);
    let mirror = Server::new(&repository.files.frozen());
    repository.rotate("snapshot");
    repository.timestamp_version = 0;
    repository.snapshot_version = 7;
    repository.release(&[]);
    repository.files.take("8.snapshot.json");
    let watch = watch.with(&[&"--mirror", &mirror.url()]);
    assert_eq!(watch.audit()["verdict"], "ok");
    assert_eq!(watch.start().wait_for("checkpoint", 200)["signed"]["newer_since"], Value::Null);
}

#[test]
fn after_a_reset_an_auditor_starts_from_what_its_peer_has_signed() {
    let (mut repository, ours) = signed(LISTED);
    repository.rotate("timestamp");
    let good = repository.release(&[("app", 5)]);
    let theirs = Watch::new(&repository);
    let peer = theirs.start();
    peer.signs(&good);
    repository.release(&[("app", 4)]);
    repository.files.take("2.timestamp.json");
    ours.with(&[&"--peer", &peer.url()]).refuses("rollback");
}

#[test]
fn a_snapshot_of_an_earlier_epoch_opens_no_later_one_however_high_its_version() {
    let (mut repository, watch) = signed(PLAIN);
    let [_, lasting] = repository.overlap("snapshot");
    repository.snapshot_version = 899;
    repository.release(&[]);
    watch.signs();
    let fast_forwarded = repository.timestamp.clone();
    repository.keys.insert("snapshot", vec![lasting.clone(), Key::new()]);
    repository.rotate("timestamp");
    repository.snapshot_version = 1;
    repository.release(&[("app", 4)]);
    watch.signs();

    repository.set_keys("snapshot", vec![lasting]);
    repository.timestamp = fast_forwarded;
    repository.stamp();
    watch.refuses("stale");
}

#[test]
fn a_peer_that_lags_behind_a_gentle_rotation_sets_no_floor() {
    let (mut repository, ours) = signed(LISTED);
    let [_, lasting] = repository.overlap("timestamp");
    let old = repository.release(&[("app", 900)]);
    let mut theirs = Watch::new(&repository);
    theirs.server = Server::new(&repository.files.frozen());
    let peer = theirs.start();
    peer.signs(&old);
    repository.set_keys("timestamp", vec![lasting]);
    repository.release(&[("app", 4)]);
    ours.with(&[&"--peer", &peer.url()]).signs();
}
