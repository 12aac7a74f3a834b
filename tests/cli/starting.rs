//! The floors that an auditor is given: its peers' releases, and the operator's root.

use crate::support::*;

/// A peer that has signed `app` at 3, and still has the files of that. The repository then has only its root.
fn peer_of_a_wiped_repository(shape: Shape, pins_snapshot: bool) -> (Repository, Watch, Node) {
    let mut repository = Repository::new(shape);
    repository.pins_snapshot = pins_snapshot;
    repository.timestamp_version = 4;
    let good = repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    let peer = watch.start();
    peer.serves(&good);
    watch.server.fail("", 404);
    repository.files.0.lock().unwrap().retain(|name, _| name == "1.root.json");
    (repository, watch, peer)
}

fn with_a_peer(repository: &Repository, url: &str) -> Watch {
    Watch::new(repository).with(&[&"--peer", &url])
}

#[test]
fn a_peers_files_are_read_from_the_peer() {
    for shape in [PLAIN, BOTH, LISTED, WALKED, TILED, TILED_WITH_A_SNAPSHOT] {
        let (mut repository, _watch, peer) = peer_of_a_wiped_repository(shape, true);
        repository.release(&[("app", 2)]);
        assert_eq!(with_a_peer(&repository, &peer.url()).refuses("rollback")["previous"], 3);
    }
}

#[test]
fn nothing_is_signed_while_a_peers_release_cannot_be_audited() {
    let (mut repository, _watch, peer) = peer_of_a_wiped_repository(PLAIN, true);
    let signed = peer.served().unwrap();
    let export = Server::new(&Files::default());
    export.files.put("timestamp.json", signed.to_string());
    repository.release(&[("app", 2)]);
    let finding = with_a_peer(&repository, &export.base).refuses("missing_file");
    assert!(
        finding["message"].as_str().unwrap().contains("a peer has signed timestamp version 5"),
        "{finding}"
    );

    let down = Server::new(&Files::default());
    down.fail("", 500);
    let watch = with_a_peer(&repository, &down.base);
    watch.refuses("unreachable");
    down.mend();
    // Nothing shows that there is an auditor at this URL, and then that one has signed nothing yet.
    watch.refuses("missing_file");
    down.files.put("key", "{}");
    watch.signs();
    down.fail("", 500);
    repository.release(&[]);
    watch.signs();
}

#[test]
fn a_planted_timestamp_or_a_rival_does_not_take_the_place_of_a_peers_release() {
    let (mut repository, _watch, peer) = peer_of_a_wiped_repository(PLAIN, true);
    // Against this one, the peer's release would be the rollback.
    repository.timestamp_version = 3;
    repository.release(&[("app", 2), ("lib", 9)]);
    repository.timestamp_version = 5;
    repository.release(&[]);
    assert_eq!(with_a_peer(&repository, &peer.url()).refuses("rollback")["role"], "app");

    repository.timestamp_version = 4;
    repository.release(&[]);
    let watch = with_a_peer(&repository, &peer.url());
    watch.refuses("equivocation");
    repository.timestamp_version = 6;
    repository.release(&[]);
    watch.refuses("history_gap");
}

#[test]
fn a_peers_snapshot_is_the_one_that_it_saw() {
    let (mut repository, _watch, peer) = peer_of_a_wiped_repository(PLAIN, false);
    let good = peer.served().unwrap();
    // An export has no snapshot.
    let (export, _) = copy_of(&peer, &[&good["signed"]]);
    export.files.put("timestamp.json", good.to_string());
    repository.versions.insert("app".into(), 2);
    repository.write_snapshot(json!({}));
    repository.release(&[]);
    with_a_peer(&repository, &export.base).refuses("hash_mismatch");
}

#[test]
fn a_missed_release_that_a_peer_has_is_audited_first() {
    let (mut repository, watch) = signed(PLAIN);
    let missed = repository.release(&[("app", 5)]);
    let theirs = Watch::new(&repository);
    let peer = theirs.start();
    peer.signs(&missed);
    ["2.timestamp.json", "2.snapshot.json"].into_iter().for_each(|file| _ = repository.files.take(file));
    repository.release(&[("app", 4)]);
    assert_eq!(watch.with(&[&"--peer", &peer.url()]).refuses("rollback")["previous"], 5);
}

/// The server hides the roots that revoke the timestamp key, and the thief goes on with that.
fn hide_new_roots(repository: &mut Repository, count: u64) -> Vec<Vec<u8>> {
    let stolen = repository.keys["timestamp"].clone();
    (0..count).for_each(|_| repository.rotate("timestamp"));
    repository.keys.insert("timestamp", stolen);
    repository.release(&[]);
    (2..2 + count).map(|version| repository.files.take(&format!("{version}.root.json"))).collect()
}

#[test]
fn the_operators_root_is_adopted_once_the_chain_reaches_it() {
    let (mut repository, watch) = signed(PLAIN);
    let first = repository.files.text("1.root.json");
    let roots = hide_new_roots(&mut repository, 2);
    watch.write("root.json", &roots[1]);
    let finding = watch.refuses("missing_file");
    assert!(finding["message"].as_str().unwrap().contains("no mirror or peer has 2.root.json"), "{finding}");
    assert_eq!(watch.start().wait_for("checkpoint", 200)["signed"]["given_root_version"], 3);
    repository.files.put("2.root.json", roots[0].clone());
    watch.refuses("bad_signature");
    watch.write("root.json", first);
    assert_eq!(watch.audit()["root_version"], 3);
}

#[test]
fn a_reload_adopts_the_operators_root() {
    let (mut repository, watch) = signed_by(Watch::on_disk, PLAIN);
    let table = format!("urls = [{:?}]\nroot = \"root.json\"", watch.server.url());
    let config =
        watch.write("config.toml", format!("state = \"state\"\n[[repository]]\nname = \"default\"\n{table}"));
    let node = Node::start(command(&[&"run", &"--config", &config]), watch.path());
    let reload = || run(&[&"config", &"reload", &"--state", &watch.state]);
    watch.write("root.json", Repository::new(PLAIN).files.text("1.root.json"));
    reload().exits(2, "is not of the chain");
    watch.write("root.json", &hide_new_roots(&mut repository, 1)[0]);
    reload().exits(0, "changed default");
    node.wait_for("metadata/2.root.json?last-signed", 200);
}

#[test]
fn an_unrelated_root_is_the_operators_fault() {
    let (mut repository, watch) = signed(PLAIN);
    let mut stranger = Repository::new(PLAIN);
    (0..2).for_each(|_| stranger.write_root(json!({})));
    for version in [1, 2] {
        watch.write("root.json", stranger.files.text(&format!("{version}.root.json")));
        watch.try_audit(&[]).exits(2, "root.json: this root");
    }
    watch.write("root.json", stranger.files.text("3.root.json"));
    watch.try_audit(&[]).exits(2, "no key in common");
    repository.write_root(json!({}));
    watch.try_audit(&[]).exits(2, "the given root version 3 does not follow");
}

#[test]
fn a_new_root_is_compared_across_mirrors_when_it_comes() {
    let (mut repository, watch) = signed(PLAIN);
    repository.write_root(json!({"side": 1}));
    let mirror = Server::new(&repository.files.frozen());
    repository.root_version -= 1;
    repository.write_root(json!({"side": 2}));
    let report = watch.with(&[&"--mirror", &mirror.url()]).audit();
    assert_eq!(
        (kinds(&report["findings"]), &report["findings"][0]["role"]),
        (vec!["equivocation"], &json!("root"))
    );
}

#[test]
fn a_new_auditor_waits_for_a_root_that_its_peer_has() {
    let (mut repository, _) = signed(PLAIN);
    let hiding = Server::new(&repository.files.frozen());
    repository.rotate("timestamp");
    let release = repository.release(&[("app", 4)]);
    let theirs = Watch::new(&repository);
    // An export has no roots.
    let (export, _) = copy_of(&theirs.start(), &[&release]);
    export.files.put("timestamp.json", repository.files.text("timestamp.json"));
    let mut watch = with_a_peer(&repository, &export.base);
    watch.server = hiding;
    let finding = watch.refuses("bad_signature");
    assert!(finding["message"].as_str().unwrap().contains("that peer has root version 2"), "{finding}");
}

#[test]
fn a_missed_release_of_a_peer_is_a_floor_even_if_its_files_are_gone() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[("app", 5)]);
    let export = Server::new(&Files::default());
    export.files.put("timestamp.json", repository.files.take("2.timestamp.json"));
    repository.files.take("2.snapshot.json");
    repository.release(&[]);
    let watch = watch.with(&[&"--peer", &export.base]);
    watch.refuses("missing_file");
    // A fall below the auditor's own history is reported all the same.
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    repository.release(&[("app", 5)]);
    watch.refuses("missing_file");
    export.files.put("timestamp.json", repository.files.text("timestamp.json"));
    watch.signs();
}
