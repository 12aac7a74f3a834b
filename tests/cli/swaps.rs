//! A second snapshot behind a timestamp that names its snapshot by version alone.

use std::sync::{Arc, Mutex};

use crate::support::*;

fn loosely_signed(shape: Shape) -> (Repository, Watch) {
    let mut repository = Repository::new(shape);
    repository.pins_snapshot = false;
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    watch.signs();
    (repository, watch)
}

fn swap(repository: &mut Repository, app: u64) {
    repository.versions.insert("app".into(), app);
    repository.write_snapshot(json!({}));
}

fn proof(watch: &Watch) -> Value {
    serde_json::from_str(&watch.admin(&[&"incidents", &"export", &"default-1"]).ok().out).unwrap()
}

fn verify(watch: &Watch, proof: &Value) -> Output {
    run(&[&"evidence", &"verify", &watch.write("proof.json", proof.to_string()), &"--root", &watch.root])
}

#[test]
fn a_swap_is_proved_once_and_is_a_finding_while_it_is_served() {
    for shape in [PLAIN, BOTH, Shape { consistent: false, ..PLAIN }] {
        let (mut repository, watch) = loosely_signed(shape);
        swap(&mut repository, 2);
        assert_eq!(watch.refuses("equivocation")["role"], "snapshot");
        watch.try_audit(&[]).exits(1, "timestamp 1 is now served with another snapshot");
        assert_eq!(watch.incidents().len(), 1);
        verify(&watch, &proof(&watch))
            .exits(0, "signed as version 1, and in one role \"app\" fell from version 3 to 2");
        swap(&mut repository, 3);
        watch.signs();
    }
}

#[test]
fn a_role_that_is_gone_counts_and_junk_does_not_hide_it() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    repository.versions.remove("lib");
    repository.write_snapshot(json!({"meta": {"a junk": {}}}));
    watch.refuses("equivocation");
    verify(&watch, &proof(&watch)).exits(0, "role \"lib\", last at version 1, is gone");
}

#[test]
fn one_in_which_nothing_fell_or_that_is_badly_signed_is_no_violation() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    swap(&mut repository, 4);
    watch.signs();
    repository.keys.insert("snapshot", vec![Key::new()]);
    swap(&mut repository, 2);
    watch.signs();
}

#[test]
fn evidence_needs_a_fall_between_two_snapshots_of_one_timestamp() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    swap(&mut repository, 2);
    watch.refuses("equivocation");
    let sound = proof(&watch);
    let mut reversed = sound.clone();
    reversed["earlier"] = sound["offending"].clone();
    reversed["offending"] = sound["earlier"].clone();
    verify(&watch, &reversed).exits(1, "no role is lower or gone");
    let mut apart = sound;
    repository.release(&[]);
    apart["offending"] = json!({"timestamp": repository.files.text("timestamp.json"), "snapshot": repository.files.text("2.snapshot.json")});
    verify(&watch, &apart).exits(1, "different timestamps");
}

#[test]
fn every_mirror_is_read_in_the_poll_that_signs() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    repository.release(&[("app", 4)]);
    repository.files = repository.files.frozen();
    swap(&mut repository, 3);
    watch.with(&[&"--mirror", &Server::new(&repository.files).url()]).refuses("equivocation");
}

#[test]
fn one_from_an_earlier_epoch_proves_nothing_unless_a_new_key_signs_it() {
    for has_passed in [true, false] {
        let (mut repository, watch) = loosely_signed(PLAIN);
        repository.release(&[("app", if has_passed { 3 } else { 2 })]);
        watch.audit();
        let old = repository.files.text("2.snapshot.json");
        let new_key = Key::new();
        repository.keys.get_mut("snapshot").unwrap().push(new_key.clone());
        repository.rotate("timestamp");
        repository.snapshot_version = 1;
        repository.release(&[("app", 5)]);
        watch.signs();
        repository.files.put("2.snapshot.json", old.clone());
        watch.signs();
        let body = &serde_json::from_str::<Value>(&old).unwrap()["signed"];
        repository.files.put("2.snapshot.json", envelope(body, &[new_key]));
        watch.refuses("equivocation");
    }
}

#[test]
fn a_recovery_that_uses_the_version_again_is_no_swap() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    let lasting = repository.keys["timestamp"].clone();
    repository.overlap("timestamp");
    watch.signs();
    repository.set_keys("timestamp", lasting);
    swap(&mut repository, 2);
    // The root appears during the poll.
    let asked = Mutex::new(false);
    watch.server.intercept(move |request, stream| {
        let is_first = request.name == "3.root.json" && !std::mem::replace(&mut *asked.lock().unwrap(), true);
        is_first.then(|| final_reply(stream, 404, "", b""))
    });
    watch.signs();
    watch.signs();
    assert_eq!(watch.incidents().len(), 0);
}

#[test]
fn a_new_auditor_takes_the_snapshot_that_its_peer_audited() {
    let (mut repository, theirs) = loosely_signed(PLAIN);
    let peer = theirs.start();
    swap(&mut repository, 2);
    Watch::new(&repository).with(&[&"--peer", &peer.url()]).refuses("equivocation");
}

/// Serves the snapshot with these headers, and counts the bodies that it sends.
fn serve_conditionally(watch: &Watch, headers: fn(&str) -> (String, String)) -> Arc<Mutex<u32>> {
    let files = watch.server.files.clone();
    let bodies = Arc::new(Mutex::new(0));
    let count = bodies.clone();
    watch.server.intercept(move |request, stream| {
        let body = files.text("1.snapshot.json");
        let (validators, condition) = headers(&body);
        (request.name == "1.snapshot.json").then(|| {
            if request.head.contains(&condition) {
                return final_reply(stream, 304, "", b"");
            }
            *count.lock().unwrap() += 1;
            final_reply(stream, 200, &validators, body.as_bytes())
        })
    });
    bodies
}

#[test]
fn a_node_asks_whether_it_has_changed() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    let bodies = serve_conditionally(&watch, |body| {
        (format!("ETag: \"{}\"\r\n", sha256(body)), format!("if-none-match: \"{}\"", sha256(body)))
    });
    let node = watch.start();
    node.polls();
    swap(&mut repository, 2);
    node.polls();
    assert_eq!(kinds(&node.polls()["findings"]), ["equivocation"]);
    assert_eq!(*bodies.lock().unwrap(), 2);
}

#[test]
fn a_date_is_a_condition_only_if_the_file_was_not_brand_new() {
    const MODIFIED: &str = "Last-Modified: Tue, 01 Dec 2026 10:00:00 GMT\r\n";
    const CONDITION: &str = "if-modified-since: tue, 01 dec 2026 10:00:00 gmt";
    let (mut repository, watch) = loosely_signed(PLAIN);
    let bodies = serve_conditionally(&watch, |_| {
        (format!("{MODIFIED}Date: Tue, 01 Dec 2026 10:00:09 GMT\r\n"), CONDITION.into())
    });
    watch.start().polls();
    assert_eq!(*bodies.lock().unwrap(), 1);

    serve_conditionally(&watch, |_| {
        (format!("{MODIFIED}Date: Tue, 01 Dec 2026 10:00:00 GMT\r\n"), CONDITION.into())
    });
    let node = watch.start();
    node.polls();
    swap(&mut repository, 2);
    assert_eq!(node.polls()["verdict"], "violation");
}

#[test]
fn a_large_one_is_read_less_often() {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    repository.change_ballast(1_000_000);
    repository.release(&[]);
    let watch = Watch::new(&repository);
    watch.signs();
    let node = Node::start(watch.command("run", &[&"--interval=1h"]), watch.path());
    watch.server.requests();
    eventually(|| {
        node.get(&format!("signatures/{}", "0".repeat(64)));
        (node.metric("polls_total", "\"ok\"") > 2.0).then_some(())
    });
    assert!(watch.server.asked().iter().filter(|name| *name == "1.snapshot.json").count() <= 1);
}

#[test]
fn a_swap_that_is_deleted_is_no_longer_a_finding() {
    let (mut repository, watch) = loosely_signed(PLAIN);
    swap(&mut repository, 2);
    let node = watch.start();
    assert_eq!(node.polls()["verdict"], "violation");
    repository.files.take("1.snapshot.json");
    assert_eq!(node.polls()["verdict"], "ok");
}
