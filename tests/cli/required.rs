//! Roots that list auditors.

use crate::support::*;

/// A plain repository whose root requires the auditor.
fn requiring(pins_snapshot: bool) -> (Repository, Watch) {
    let mut repository = Repository::new(PLAIN);
    let own = Key::new();
    repository.add_auditors(std::slice::from_ref(&own));
    repository.pins_snapshot = pins_snapshot;
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository).with_key(&own);
    (repository, watch)
}

#[test]
fn an_auditor_that_root_lists_demands_the_snapshots_hashes() {
    let (mut repository, watch) = requiring(false);
    watch.refuses("policy");
    repository.pins_snapshot = true;
    repository.release(&[]);
    assert_eq!(watch.signs()["warnings"], json!([]));
    repository.shape = LISTED;
    repository.release(&[]);
    watch.signs();
    repository.shape = PLAIN;
    repository.pins_snapshot = false;
    repository.rotate("timestamp");
    repository.release(&[]);
    watch.refuses("policy");
}

#[test]
fn an_auditor_that_root_does_not_list_lets_the_hashes_go() {
    let (mut repository, watch) = signed(PLAIN);
    repository.pins_snapshot = false;
    repository.release(&[]);
    assert_eq!(watch.signs()["warnings"], json!([]));

    // Its next key is listed, so the same timestamp gets no signature from that.
    let next = Key::new();
    repository.add_auditors(std::slice::from_ref(&next));
    watch.with_key(&next).refuses("policy");
}

#[test]
fn the_setting_overrides_either_way() {
    let (mut repository, watch) = requiring(true);
    watch.signs();
    repository.pins_snapshot = false;
    repository.release(&[]);
    let report = watch.with(&[&"--require-pinned-snapshot=false"]).signs();
    assert_eq!(kinds(&report["warnings"]), ["unpinned_snapshot"]);

    let mut unlisted = Repository::new(PLAIN);
    unlisted.pins_snapshot = false;
    unlisted.release(&[]);
    Watch::new(&unlisted).with(&[&"--require-pinned-snapshot"]).refuses("policy");
}

#[test]
fn a_lasting_condition_is_in_every_report_and_is_counted_once() {
    let (mut repository, watch) = requiring(false);
    repository.timestamp_threshold = 1;
    repository.write_root(json!({}));
    let watch = watch.with(&[&"--require-pinned-snapshot=false"]);
    let node = watch.start();
    eventually(|| (node.metric("polls_total", "\"ok\"") > 2.0).then_some(()));
    let report = node.wait_for("/v1/repositories/default", 200);
    assert_eq!(kinds(&report["warnings"]), ["unpinned_snapshot", "auditors_meet_threshold"]);
    assert_eq!(node.metric("warnings_total", "auditors_meet_threshold"), 1.0);
}

/// A repository whose root requires two auditors, and each of those.
fn requiring_two() -> (Repository, [Watch; 2]) {
    let mut repository = Repository::new(PLAIN);
    let keys = [Key::new().labelled("one"), Key::new().labelled("two")];
    repository.add_auditors(&keys);
    let watch =
        |own: usize| Watch::new(&repository).with_key(&keys[own]).with(&[&"--co-auditor", &keys[1 - own].id]);
    let watches = [watch(0), watch(1)];
    (repository, watches)
}

fn signature_count(timestamp: &Value) -> usize {
    timestamp["signatures"].as_array().unwrap().len()
}

#[test]
fn clients_get_the_newest_timestamp_that_every_auditor_has_signed() {
    let (mut repository, [ours, mut theirs]) = requiring_two();
    let first = repository.release(&[]);
    theirs.server = Server::new(&repository.files.frozen());
    let catch_up = |files: &Files| *theirs.server.files.0.lock().unwrap() = files.0.lock().unwrap().clone();
    let peer = theirs.start();
    peer.signs(&first);
    let ours = ours.with(&[&"--peer", &peer.url()]);
    let node = ours.start();
    eventually(|| (signature_count(&node.serves(&first)) == 3).then_some(()));
    assert_eq!(node.polls()["warnings"], json!([]));
    assert!(node.get("/").body.contains("all well"));

    let second = repository.release(&[("app", 2)]);
    node.signs(&second);
    let at_the_second = repository.files.frozen();
    // More than a node keeps.
    let last = (3..15).map(|version| repository.release(&[("app", version)])).last().unwrap();
    node.signs(&last);
    assert_eq!(kinds(&node.polls()["warnings"]), ["short_of_threshold"]);
    assert_eq!(node.served().unwrap()["signed"], first);
    assert_eq!(node.wait_for("metadata/timestamp.json?last-signed", 200)["signed"], last);
    let page = node.get("/").body;
    assert!(page.contains("1 needs attention") && page.contains("has 2 of the 3 signatures"));

    catch_up(&at_the_second);
    assert_eq!(signature_count(&node.serves(&second)), 3);
    catch_up(&repository.files);
    assert_eq!(signature_count(&node.serves(&last)), 3);
    drop((peer, node));
    assert_eq!(ours.signs()["warnings"], json!([]));
}

#[test]
fn a_forged_signature_is_not_merged() {
    let (mut repository, [ours, _]) = requiring_two();
    let timestamp = repository.release(&[]);
    let forged: Value = serde_json::from_str(&envelope(&timestamp, &[Key::new().labelled("two")])).unwrap();
    repository.files.put(&format!("signatures/{}", digest(&timestamp)), forged["signatures"][0].to_string());
    let base = ours.server.base.clone();
    let ours = ours.with(&[&"--peer", &base]);
    assert_eq!(kinds(&ours.signs()["warnings"]), ["short_of_threshold"]);
    assert_eq!(signature_count(&ours.start().serves(&timestamp)), 2);
}

#[test]
fn a_split_view_shows_although_neither_side_reaches_clients() {
    let (mut repository, [ours, mut theirs]) = requiring_two();
    let first = repository.release(&[]);
    let ours_alone = ours.start();
    ours_alone.signs(&first);
    theirs.server = Server::new(&repository.files.frozen());
    let theirs = theirs.with(&[&"--peer", &ours_alone.url()]);
    let peer = theirs.start();
    eventually(|| (signature_count(&peer.serves(&first)) == 3).then_some(()));
    drop(ours_alone);
    let shown_to_them = repository.release(&[("app", 2)]);
    *theirs.server.files.0.lock().unwrap() = repository.files.0.lock().unwrap().clone();
    peer.signs(&shown_to_them);
    assert_eq!(peer.served().unwrap()["signed"], first);
    repository.equivocate();
    ours.with(&[&"--peer", &peer.url()]).refuses("equivocation");
}
