//! Mirrors and peers.

use crate::support::*;

fn evidence_holds(watch: &Watch) {
    let proof = watch.admin(&[&"incidents", &"export", &"default-1"]).ok().out;
    run(&[&"evidence", &"verify", &watch.write("proof.json", proof), &"--root", &watch.root])
        .exits(0, "two different timestamps");
}

#[test]
fn mirrors_that_differ_get_neither_timestamp_signed() {
    let (mut repository, watch) = signed(BOTH);
    repository.release(&[("app", 4)]);
    let mirror = Server::new(&repository.files.frozen());
    repository.equivocate();
    let mut watch = watch.with(&[&"--mirror", &mirror.url()]);
    watch.refuses("equivocation");
    watch.flags.clear();
    watch.refuses("equivocation");
    assert_eq!(watch.incidents().len(), 1);
    evidence_holds(&watch);
}

#[test]
fn a_peer_proves_equivocation_but_never_becomes_current() {
    let (mut repository, ours) = signed(BOTH);
    let before = repository.files.text("timestamp.json");
    let theirs = Watch::new(&repository);
    let peer = theirs.start();
    peer.signs(&repository.release(&[("app", 4)]));
    theirs.server.fail("", 401);
    repository.files.put("timestamp.json", before);
    let ours = ours.with(&[&"--peer", &peer.url(), &"--peer", &theirs.server.base]);
    assert_eq!(ours.signs()["timestamp_version"], 1);
    drop(peer);
    repository.equivocate();
    ours.refuses("equivocation");
    evidence_holds(&ours);
}

#[test]
fn one_bad_mirror_changes_no_verdict_and_shows_in_metrics() {
    for shape in [BOTH, LISTED] {
        for fault in ["lagging", "down", "damaged", "damaged below the timestamp"] {
            let mut repository = Repository::new(shape);
            repository.release(&[]);
            let mut watch = Watch::new(&repository);
            let good = Server::new(&repository.files);
            let lagging = repository.files.frozen();
            repository.rotate("timestamp");
            let latest = repository.release(&[("app", 2)]);
            match fault {
                "lagging" => watch.server = Server::new(&lagging),
                "down" => watch.server.fail("", 401),
                _ => watch.server.intercept(move |request, stream| {
                    (fault == "damaged" || request.name.starts_with("2.") && !request.name.contains("root"))
                        .then(|| final_reply(stream, 200, "", b"{}"))
                }),
            }
            let watch = watch.with(&[&"--mirror", &good.url()]);
            let node = watch.start();
            node.signs(&latest);
            eventually(|| (node.metric("polls_total", "\"ok\"") > 1.0).then_some(()));
            assert_eq!(node.metric("polls_total", "unverifiable"), 0.0, "{fault}");
            assert!(node.metric("source_errors_total", &watch.server.url()) > 0.0, "{fault}");
            assert_eq!(node.metric("source_timestamp_version", &good.url()), 2.0);
        }
    }
}

#[test]
fn a_bad_optional_file_does_not_hand_the_audit_to_a_lagging_mirror() {
    let (mut repository, watch) = signed(LISTING_ONLY);
    let lagging = Server::new(&repository.files.frozen());
    repository.release(&[("app", 4)]);
    repository.files.put("2.leaves-delta.jsonl", "junk");
    watch.with(&[&"--mirror", &lagging.url()]).signs();
}

#[test]
fn a_mirror_cannot_hide_delegations_from_the_walk() {
    let mut repository = Repository::new(WALKED);
    repository.release(&[("targets", 2)]);
    let good = Server::new(&repository.files.frozen());
    for (version, keys) in [(2, &[][..]), (1, &repository.keys["targets"])] {
        repository
            .files
            .put("2.targets.json", envelope(&metadata("targets", version, json!({"targets": {}})), keys));
        Watch::new(&repository).with(&[&"--mirror", &good.url()]).signs();
    }
}

#[test]
fn a_file_that_is_bad_everywhere_does_not_end_failover() {
    type Spoil = fn(&mut Repository);
    let cases: [Spoil; 2] = [
        |it| it.files.put("1.timestamp.json", "{}"),
        |it| it.files.put("1.targets.json", it.files.text("1.targets.json").replace("2099", "2098")),
    ];
    for spoil in cases {
        let mut repository = Repository::new(WALKED);
        (0..2).for_each(|_| _ = repository.release(&[]));
        spoil(&mut repository);
        let good = Server::new(&repository.files.frozen());
        repository.files.take("2.lib-snapshot.json");
        Watch::new(&repository).with(&[&"--mirror", &good.url()]).signs();
    }
}

#[test]
fn junk_from_one_mirror_does_not_hide_a_fallback() {
    let mut repository = Repository::new(WALKED);
    repository.release(&[]);
    repository.files.put("delegations/1.targets.json", repository.files.take("1.targets.json"));
    let good = Server::new(&repository.files.frozen());
    ["1.leaves.jsonl", "1.targets.json"].into_iter().for_each(|name| repository.files.put(name, "junk"));
    Watch::new(&repository).with(&[&"--mirror", &good.url()]).signs();
}

#[test]
fn a_plain_split_view_is_proved_with_the_snapshot_that_the_peer_leads_to() {
    let (mut repository, ours) = signed(PLAIN);
    repository.release(&[("app", 4)]);
    let mut theirs = Watch::new(&repository);
    theirs.server = Server::new(&repository.files.frozen());
    let peer = theirs.start();
    peer.wait_for("attestations/2", 200);
    repository.snapshot_version = 1;
    repository.timestamp_version = 1;
    repository.release(&[("app", 5)]);
    let ours = ours.with(&[&"--peer", &peer.url()]);
    ours.refuses("equivocation");
    evidence_holds(&ours);
}

#[test]
fn a_bad_high_version_on_one_mirror_does_not_hold_up_a_clean_one_on_another() {
    for is_refused in [true, false] {
        let (mut repository, watch) = signed(PLAIN);
        repository.timestamp_version = 999;
        repository.snapshot_version = 999;
        repository.release(&[("app", 2)]);
        if !is_refused {
            repository.files.take("1000.snapshot.json");
        }
        let mirror = Server::new(&repository.files.frozen());
        let watch = watch.with(&[&"--mirror", &mirror.url()]);
        watch.refuses(if is_refused { "rollback" } else { "missing_file" });
        repository.timestamp_version = 1;
        repository.snapshot_version = 1;
        repository.release(&[("app", 4)]);
        let report = watch.audit();
        assert_eq!(report["signed_version"], 2);
        assert_eq!(report["verdict"], if is_refused { "ok" } else { "unverifiable" });
    }
}

#[test]
fn a_new_auditor_starts_from_what_its_peer_has_signed() {
    for shape in [BOTH, PLAIN] {
        let mut repository = Repository::new(shape);
        let [_, lasting] = repository.overlap("timestamp");
        repository.set_keys("timestamp", vec![lasting]);
        let good = repository.release(&[("app", 3)]);
        let theirs = Watch::new(&repository);
        let peer = theirs.start();
        peer.signs(&good);
        repository.release(&[("app", 2)]);
        repository.files.take("1.timestamp.json");
        Watch::new(&repository).with(&[&"--peer", &peer.url()]).refuses("rollback");
    }
}

#[test]
fn the_twin_of_a_signed_timestamp_sets_the_verdict_for_as_long_as_a_mirror_serves_it() {
    let (mut repository, mut watch) = signed(BOTH);
    watch.server = Server::new(&repository.files.frozen());
    repository.equivocate();
    let watch = watch.with(&[&"--mirror", &Server::new(&repository.files).url()]);
    for _ in 0..2 {
        watch.refuses("equivocation");
    }
}
