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
    let peer = early.start();
    let honest = repository.files.take("2.root.json");
    repository.files.put("2.root.json", repository.files.text("timestamp.json"));
    let watch = watch.with(&[&"--peer", &peer.url()]);
    let node = watch.start();
    node.polls();
    let answer = node.get("metadata/2.root.json");
    assert!(answer.body.as_bytes() == honest && answer.head.contains("cache-control: no-cache"));
}

/// An auditor that follows the repository, and a node behind it whose own copy of the repository is `shown`.
fn behind_a_quorum(
    repository: &Repository,
    shown: &Files,
    url_of: impl Fn(&Node) -> String,
) -> [(Watch, Node); 2] {
    let auditor = Watch::new(repository);
    let witness = auditor.start();
    let mut watch = Watch::new(repository);
    watch.server = Server::new(shown);
    let file = auditors_file(&watch, 1, &[(url_of(&witness), witness.key())]);
    let watch = watch.with(&[&"--auditors", &file]);
    let node = watch.start();
    [(auditor, witness), (watch, node)]
}

#[test]
fn a_node_gets_a_hidden_root_from_its_quorum() {
    let mut repository = Repository::new(PLAIN);
    repository.rotate("timestamp");
    let release = repository.release(&[]);
    let shown = repository.files.frozen();
    shown.take("2.root.json");
    let [(_auditor, witness), (_watch, node)] = behind_a_quorum(&repository, &shown, Node::url);
    node.serves(&release);
    assert_eq!(witness.signs(&release)["attestation"]["signed"]["root_version"], 2);
    // Also one that comes without a release.
    repository.rotate("targets");
    node.wait_for("metadata/3.root.json", 200);
}

#[test]
fn a_node_serves_nothing_while_it_lacks_its_quorums_root() {
    let mut repository = Repository::new(PLAIN);
    let release = repository.release(&[]);
    // Like an export, it has no roots.
    let shown = repository.files.frozen();
    let relay = Server::new(&Files::default());
    let [(_auditor, witness), (watch, node)] = behind_a_quorum(&repository, &shown, |_| relay.url());
    let relays = |route: &str| relay.files.put(route, witness.wait_for(route, 200).to_string());
    relays(&format!("signatures/{}", digest(&release)));
    relays("checkpoint");
    node.serves(&release);

    let before = relay.files.text("checkpoint");
    repository.rotate("targets");
    assert_eq!(witness.polls()["root_version"], 2);
    relays("checkpoint");
    eventually(|| node.served().is_none().then_some(()));
    assert!(node.polls()["warnings"][0]["message"].as_str().unwrap().contains("it has root version 2"));
    drop(node);
    relay.files.put("checkpoint", before);
    let node = watch.start();
    node.polls();
    assert_eq!(node.served(), None);
    shown.put("2.root.json", repository.files.text("2.root.json"));
    node.serves(&release);
}

#[test]
fn a_client_that_asks_auditors_is_not_kept_below_their_root() {
    let mut repository = Repository::new(PLAIN);
    repository.write_root(json!({}));
    repository.offer("app", "app/x", "one");
    let release = repository.release(&[]);
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.signs(&release);
    let file = auditors_file(&watch, 1, &[pin(&node)]);
    repository.files.take("2.root.json");
    let client = Client::new(&watch);
    assert_eq!(client.download("app/x", &[&"--auditors", &file]).unwrap(), "one");
    let trusted = std::fs::read_to_string(client.folder.path().join("trusted/root.json")).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&trusted).unwrap()["signed"]["version"], 2);

    // Only the checkpoint names a root that came without a release, and this copy of the auditor has no roots.
    repository.write_root(json!({}));
    node.wait_for("metadata/3.root.json", 200);
    node.polls();
    repository.files.take("3.root.json");
    let file = auditors_file(&watch, 1, &[copy_of(&node, &[&release]).1]);
    fails_with(client.download("app/x", &[&"--auditors", &file]), "it has root version 3");
}
