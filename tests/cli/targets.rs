//! `check_targets`.

use std::{io::Read, sync::mpsc};

use crate::support::*;

fn checking(repository: &Repository) -> Watch {
    let watch = Watch::new(repository);
    let url = format!("{}/targets", watch.server.base);
    watch.with(&[&"--deep", &"--check-targets", &"--targets-url", &url])
}

fn file(path: &str, content: &str) -> String {
    format!("targets/{}", path.replace('/', &format!("/{}.", sha256(content))))
}

fn bad_targets(report: &Value) -> Vec<&str> {
    let warnings = report["warnings"].as_array().unwrap().iter().filter(|it| it["kind"] == "bad_target");
    warnings.map(|it| it["target"].as_str().unwrap()).collect()
}

fn downloads(watch: &Watch) -> Vec<String> {
    watch.server.asked().into_iter().filter(|name| name.starts_with("targets/")).collect()
}

#[test]
fn a_missing_or_wrong_target_is_a_warning_until_it_is_mended_or_gone() {
    let mut repository = Repository::new(PLAIN);
    for path in ["app/good", "app/long", "app/missing", "app/wrong"] {
        repository.offer("app", path, "one");
    }
    repository.offer("lib", "app/misplaced", "one");
    repository.release(&[]);
    repository.files.take(&file("app/misplaced", "one"));
    repository.files.take(&file("app/missing", "one"));
    repository.files.put(&file("app/wrong", "one"), "two");
    repository.files.put(&file("app/long", "one"), "one more");
    let watch = checking(&repository);
    assert_eq!(bad_targets(&watch.signs()), ["app/long", "app/missing", "app/wrong"]);

    watch.server.fail("wrong", 500);
    repository.offer("app", "app/missing", "one");
    repository.body("app")["targets"].as_object_mut().unwrap().remove("app/long");
    repository.release(&[("app", 2)]);
    assert_eq!(bad_targets(&watch.signs()), ["app/wrong"]);
    watch.server.mend();
    repository.offer("app", "app/wrong", "one");
    assert_eq!(bad_targets(&watch.signs()), [""; 0]);
    assert_eq!(downloads(&watch), [file("app/wrong", "one")]);
}

#[test]
fn only_new_and_changed_targets_within_the_limit_are_downloaded() {
    let mut repository = Repository::new(PLAIN);
    (0..2300).for_each(|number| repository.offer("app", &format!("app/{number}"), "one"));
    repository.release(&[]);
    let watch = checking(&repository).with(&[&"--max-target-size=5"]);
    watch.signs();
    assert_eq!(downloads(&watch).len(), 2300);
    repository.offer("app", "app/7", "two");
    repository.offer("lib", "lib/large", "too large");
    repository.release(&[("app", 2), ("lib", 2)]);
    watch.try_audit(&[]).exits(0, "\"lib/large\" is not checked");
    assert_eq!(downloads(&watch), [file("app/7", "two")]);

    // An outage says nothing about the target, which is asked for again.
    repository.offer("app", "app/7", "three");
    repository.release(&[("app", 3)]);
    watch.server.fail(".7", 500);
    assert_eq!(bad_targets(&watch.signs()), [""; 0]);
    watch.server.fail(".7", 404);
    assert_eq!(bad_targets(&watch.signs()), ["app/7"]);
    Watch::new(&repository).try_audit(&[&"--deep", &"--check-targets"]).exits(2, "--targets-url");
}

#[test]
fn a_download_that_hangs_delays_no_signature() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/slow", "one");
    repository.release(&[]);
    let watch = checking(&repository).with(&[&"--timeout=1h"]);
    let (sender, downloads) = mpsc::channel();
    watch.server.answer("slow", move |stream| {
        _ = sender.send(stream.try_clone()?);
        stream.read(&mut [0]).map(drop)
    });
    let node = watch.start();
    let mut hanging = downloads.recv().unwrap();
    node.signs(&repository.release(&[("lib", 2)]));
    watch.server.fail("slow", 404);
    final_reply(&mut hanging, 404, "", b"").unwrap();
    eventually(|| (bad_targets(&node.polls()) == ["app/slow"]).then_some(()));
    assert_eq!(node.metric("warnings_total", "bad_target"), 1.0);
    watch.server.mend();
    eventually(|| bad_targets(&node.polls()).is_empty().then_some(()));
}

#[test]
fn targets_that_keep_failing_block_no_others() {
    let mut repository = Repository::new(PLAIN);
    for number in 0..4 {
        repository.offer("app", &format!("app/{number}-down"), "one");
    }
    repository.offer("app", "app/missing", "one");
    repository.release(&[]);
    repository.files.take(&file("app/missing", "one"));
    let watch = checking(&repository);
    watch.server.fail("-down", 500);
    watch.try_audit(&[]).exits(0, "some targets are not checked");
    assert_eq!(bad_targets(&watch.signs()), ["app/missing"]);
}

#[test]
fn a_watched_target_is_checked_however_many_others_are_bad() {
    let mut repository = Repository::new(PLAIN);
    for number in 0..2800 {
        repository.offer("app", &format!("app/{number}"), "one");
        repository.files.take(&file(&format!("app/{number}"), "one"));
    }
    repository.offer("web", "web/mine", "one");
    repository.release(&[]);
    let watch = checking(&repository).with(&[&"--watch=web/*"]);
    watch.signs();
    assert!(downloads(&watch).contains(&file("web/mine", "one")));
}

#[test]
fn every_target_is_checked_again_at_a_new_url() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/file", "one");
    repository.release(&[]);
    let mut watch = checking(&repository);
    assert_eq!(bad_targets(&watch.signs()), [""; 0]);
    *watch.flags.last_mut().unwrap() = format!("{}/wrong", watch.server.base);
    assert_eq!(bad_targets(&watch.signs()), ["app/file"]);
}

#[test]
fn targets_behind_a_missing_role_block_no_others_and_are_checked_later() {
    let mut repository = Repository::new(PLAIN);
    repository.body("targets")["delegations"]["roles"][0]["paths"] = json!(["lib/*"]);
    (0..2100).for_each(|number| repository.offer("lib", &format!("lib/{number}"), "one"));
    repository.offer("web", "web/missing", "one");
    repository.release(&[]);
    repository.files.take(&file("lib/7", "one"));
    repository.files.take(&file("web/missing", "one"));
    let watch = checking(&repository);
    watch.server.fail("app.json", 404);
    assert_eq!(bad_targets(&watch.signs()), ["web/missing"]);
    watch.server.mend();
    assert_eq!(bad_targets(&watch.signs()), ["lib/7", "web/missing"]);
}

#[test]
fn an_audit_exports_its_signature_before_it_downloads_targets() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/file", "one");
    repository.release(&[]);
    let watch = checking(&repository);
    let (sender, was_exported) = mpsc::channel();
    let export = watch.path().join("export");
    let url = format!("--export=file://{}", export.display());
    std::fs::create_dir(&export).unwrap();
    watch.server.answer(".file", move |stream| {
        _ = sender.send(export.join("v1/repositories/default/signatures").exists());
        final_reply(stream, 200, "", b"one")
    });
    watch.try_audit(&[&url]).ok();
    assert!(was_exported.recv().unwrap());
}

#[test]
fn every_name_that_a_client_may_ask_for_is_checked() {
    let mut repository = Repository::new(PLAIN);
    let sha512 = const_hex::encode(<sha2::Sha512 as sha2::Digest>::digest("one"));
    repository.offer("app", "app/file", "one");
    repository.body("app")["targets"]["app/file"]["hashes"]["sha512"] = sha512.clone().into();
    repository.release(&[]);
    let watch = checking(&repository);
    watch.try_audit(&[]).exits(0, &format!("{sha512}.file: HTTP 404"));
    repository.files.put(&format!("targets/app/{sha512}.file"), "one");
    assert_eq!(bad_targets(&watch.signs()), [""; 0]);
}

#[test]
fn targets_may_have_plain_names_beside_consistent_snapshots() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/file", "one");
    repository.release(&[]);
    repository.files.put("targets/app/file", repository.files.take(&file("app/file", "one")));
    let watch = checking(&repository);
    assert_eq!(bad_targets(&watch.signs()), ["app/file"]);
    fails_with(Client::new(&watch).download("app/file", &[]), "404");
    let watch = watch.with(&[&"--plain-target-names"]);
    assert_eq!(bad_targets(&watch.signs()), [""; 0]);
    assert_eq!(Client::new(&watch).download("app/file", &[&"--plain-target-names"]).unwrap(), "one");
}

#[test]
fn a_node_redirects_to_the_targets_url_and_the_client_names_a_destination_that_fails() {
    let (_repository, watch) = signed(PLAIN);
    let base = watch.server.base.clone();
    let node = watch.start();
    fails_with(Client::new(&watch).through(&node).download("app/file", &[]), "no trusted role");
    watch.server.fail("targets.json", 404);
    let failure = Client::new(&watch).through(&node).download("app/file", &[]);
    fails_with(failure, &format!("redirected to {base}/metadata/1.targets.json: HTTP 404"));
    assert!(node.get("metadata/targets//x").head.contains(&format!("{base}/metadata/targets//x")));
    drop(node);
    let watch = watch.with(&[&"--targets-url", &format!("{base}/elsewhere")]);
    assert!(watch.start().get("metadata/targets/a/x").head.contains(&format!("{base}/elsewhere/a/x")));
}

#[test]
fn an_interrupted_check_goes_on_and_a_node_needs_no_poll_for_each_batch() {
    let mut repository = Repository::new(PLAIN);
    (1000..3400).for_each(|number| repository.offer("app", &format!("app/{number}"), "one"));
    repository.release(&[]);
    let watch = checking(&repository).with(&[&"--timeout=1h"]);
    let (sender, reached) = mpsc::channel();
    watch.server.answer(".2100", move |stream| {
        _ = sender.send(());
        stream.read(&mut [0]).map(drop)
    });
    let mut audit = watch.command("audit", &[]).spawn().unwrap();
    reached.recv().unwrap();
    audit.kill().and_then(|()| audit.wait()).unwrap();
    watch.server.mend();
    watch.server.requests();
    let node = Node::start(watch.command("run", &[&"--interval=1h"]), watch.path());
    let mut asked = Vec::new();
    eventually(|| {
        asked.extend(downloads(&watch));
        asked.contains(&file("app/3399", "one")).then_some(())
    });
    assert!(!asked.contains(&file("app/1000", "one")));
    assert_eq!(node.metric("polls_total", "\"ok"), 1.0);
}
