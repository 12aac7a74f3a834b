//! A client of a node reaches the newest root that the node knows.

use crate::support::*;

#[test]
fn a_poll_that_stalls_does_not_hold_a_new_root_back() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("targets");
    watch.server.answer("timestamp.json", |_| {
        loop {
            std::thread::park();
        }
    });
    let node = Node::start(watch.command("run", &[&"--timeout=1h"]), watch.path());
    node.wait_for("metadata/2.root.json?last-signed", 200);
    node.wait_for("metadata/2.root.json", 200);
    assert_eq!(node.metric("polls_total", "unverifiable"), 0.0);
}

/// Root 2 revokes the targets key, and the auditor is given root 3.
fn begun_late() -> (Repository, Watch) {
    let mut repository = Repository::new(PLAIN);
    repository.rotate("targets");
    repository.write_root(json!({}));
    repository.release(&[]);
    let watch = Watch::new(&repository);
    watch.write("root.json", repository.files.text("3.root.json"));
    (repository, watch)
}

#[test]
fn the_node_keeps_the_roots_before_its_own() {
    let (repository, watch) = begun_late();
    let node = watch.start();
    node.polls();
    watch.server.requests();
    node.polls();
    assert!(!watch.server.asked().contains(&"2.root.json".into()));
    drop(node);
    watch.server.fail("", 404);
    let node = watch.start();
    for name in ["1.root.json", "2.root.json"] {
        assert_eq!(node.get(&format!("metadata/{name}")).body, repository.files.text(name));
    }
    assert_eq!(node.get("metadata/2.Root.json").status, 404);
}

#[test]
fn a_hidden_root_is_an_outage_and_a_forged_one_does_not_last() {
    let (repository, watch) = begun_late();
    let honest = repository.files.take("2.root.json");
    let node = watch.start();
    node.polls();
    assert_eq!(node.get("metadata/2.root.json").status, 503);
    let shows = |text: &[u8]| {
        repository.files.put("2.root.json", text);
        eventually(|| (node.get("metadata/2.root.json").body.as_bytes() == text).then_some(()));
    };
    let mut stranger = Repository::new(PLAIN);
    stranger.write_root(json!({}));
    shows(&stranger.files.take("2.root.json"));
    shows(&honest);
}

#[test]
fn a_peer_supplies_an_earlier_root_that_the_repository_hides() {
    let (repository, watch) = begun_late();
    let early = Watch::new(&repository);
    early.signs();
    let (peer, honest) = (early.start(), repository.files.take("2.root.json"));
    let watch = watch.with(&[&"--peer", &peer.url()]);
    let node = watch.start();
    node.polls();
    assert_eq!(node.get("metadata/2.root.json").body.as_bytes(), honest);
}
