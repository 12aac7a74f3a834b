//! A node that serves only what a quorum of other auditors has signed too.

use crate::support::*;

/// As Sigstore's, with `app` at version 3 in its second release, and two auditors that have signed both.
fn audited_by_two() -> (Repository, Value, [(Watch, Node); 2]) {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    repository.release(&[("app", 2)]);
    let good = repository.release(&[("app", 3)]);
    let auditors = [(); 2].map(|()| {
        let watch = Watch::new(&repository);
        watch.signs();
        let node = watch.start();
        (watch, node)
    });
    (repository, good, auditors)
}

/// An auditor without a history, which sees its own copy of the repository.
fn gated(repository: &Repository, pins: &[(String, String)]) -> Watch {
    let mut watch = Watch::new(repository);
    watch.server = Server::new(&repository.files.frozen());
    let file = auditors_file(&watch, 2, pins);
    watch.with(&[&"--auditors", &file])
}

fn pins(auditors: &[(Watch, Node); 2]) -> [(String, String); 2] {
    auditors.each_ref().map(|(_, node)| pin(node))
}

/// For a quorum that says what it has signed, but offers no release.
fn pins_of_copies(auditors: &[(Watch, Node); 2], timestamps: &[&Value]) -> [(String, String); 2] {
    auditors.each_ref().map(|(_, node)| copy_of(node, timestamps).1)
}

#[track_caller]
fn is_signed_but_not_served(watch: &Watch, answer: &str) {
    let report = watch.signs();
    assert_eq!(kinds(&report["warnings"]), ["short_of_quorum"]);
    assert!(report["warnings"][0]["message"].as_str().unwrap().contains(answer), "{report:#}");
    assert_eq!(watch.start().served(), None);
}

#[test]
fn it_moves_on_only_with_the_quorum_and_needs_none_to_stay() {
    let (mut repository, good, auditors) = audited_by_two();
    let mut watch = gated(&repository, &pins(&auditors));
    watch.server = Server::new(&repository.files);
    let node = watch.start();
    node.serves(&good);
    node.serves(&repository.release(&[("app", 4)]));

    let [_first, second] = auditors;
    drop(second);
    node.signs(&repository.release(&[("app", 5)]));
    assert_eq!(kinds(&node.polls()["warnings"]), ["short_of_quorum"]);
    drop(node);
    let node = watch.start();
    assert_eq!((node.metric("served_version", ""), node.metric("signed_version", "")), (3.0, 4.0));
    assert_eq!(node.get("metadata/4.snapshot.json").status, 404);
}

#[test]
fn a_rollback_that_an_empty_history_passes_is_not_served() {
    let (mut repository, good, auditors) = audited_by_two();
    let bad = repository.release(&[("app", 2)]);
    auditors.iter().for_each(|(_, node)| _ = node.refuses(&bad));
    ["1.timestamp.json", "2.timestamp.json"].into_iter().for_each(|file| _ = repository.files.take(file));
    is_signed_but_not_served(&gated(&repository, &pins_of_copies(&auditors, &[&bad])), "proved a violation");
    let watch = gated(&repository, &pins(&auditors));
    watch.refuses("rollback");
    watch.start().serves(&good);
}

#[test]
fn a_snapshot_that_the_quorum_did_not_attest_is_not_served() {
    let (mut repository, good, auditors) = audited_by_two();
    let watch = gated(&repository, &pins_of_copies(&auditors, &[&good]));
    repository.files = watch.server.files.clone();
    repository.versions.insert("app".into(), 2);
    repository.write_snapshot(json!({}));
    is_signed_but_not_served(&watch, "another snapshot");
}

#[test]
fn an_old_release_that_the_quorum_once_signed_is_not_served() {
    let (repository, good, auditors) = audited_by_two();
    let old = repository.files.text("1.timestamp.json");
    let replayed = |pins: &[(String, String)]| {
        let watch = gated(&repository, pins);
        watch.server.files.put("timestamp.json", old.clone());
        watch
    };
    let watch =
        replayed(&pins_of_copies(&auditors, &[&serde_json::from_str::<Value>(&old).unwrap()["signed"]]));
    let file = watch.path().join("auditors.toml");
    watch.write("auditors.toml", format!("max_lag = \"0s\"\n{}", std::fs::read_to_string(file).unwrap()));
    is_signed_but_not_served(&watch, "superseded");
    let watch = replayed(&pins(&auditors));
    watch.refuses("stale");
    assert_eq!(watch.start().served().unwrap()["signed"], good);
}

#[test]
fn a_job_gets_the_quorums_release_and_its_files_while_the_repository_hangs() {
    let (repository, good, auditors) = audited_by_two();
    let watch = gated(&repository, &pins(&auditors)).with(&[&"--timeout=1h"]);
    watch.server.answer("", |_| {
        std::thread::sleep(std::time::Duration::from_secs(3600));
        Ok(())
    });
    let node = watch.start();
    node.serves(&good);
    let redirect = node.get("metadata/3.app.json").head;
    assert!(
        redirect.contains(&format!("{}/metadata/3.app.json?last-signed", auditors[0].1.url())),
        "{redirect}"
    );
    assert!(node.get("metadata/3.app.json?last-signed").head.contains(&watch.server.url()));
}

#[test]
fn a_proof_that_comes_late_takes_a_served_release_back() {
    let (mut repository, good, [(_watch, old), _]) = audited_by_two();
    let (copy, pin_of_the_copy) = copy_of(&old, &[&good]);
    let bad = repository.release(&[("app", 2)]);
    old.refuses(&bad);
    ["1.timestamp.json", "2.timestamp.json"].into_iter().for_each(|file| _ = repository.files.take(file));
    let late = [(); 2].map(|()| Watch::new(&repository));
    let late = late.each_ref().map(Watch::start);
    let watch = gated(&repository, &[pin(&late[0]), pin(&late[1]), pin_of_the_copy]);
    let node = watch.start();
    node.serves(&bad);
    let path = format!("evidence/{}", digest(&bad));
    copy.files.put(&path, old.get(&path).body);
    eventually(|| node.served().is_none().then_some(()));
}

#[test]
fn a_served_release_is_taken_back_once_the_quorum_finds_it_outdated() {
    let (mut repository, good, auditors) = audited_by_two();
    let copies = auditors.each_ref().map(|(_, node)| copy_of(node, &[&good]));
    let watch = gated(&repository, &copies.each_ref().map(|(_, pin)| pin.clone()));
    let file = std::fs::read_to_string(watch.path().join("auditors.toml")).unwrap();
    watch.write("auditors.toml", format!("max_lag = \"0s\"\n{file}"));
    let node = watch.start();
    node.serves(&good);
    copies[0].0.fail("", 503);
    node.polls();
    assert!(node.served().is_some());

    // The node is shown neither the next release nor its files.
    let next = repository.release(&[("app", 4)]);
    auditors[1].1.signs(&next);
    let (later, _) = copy_of(&auditors[1].1, &[&good, &next]);
    copies[1].0.files.0.lock().unwrap().extend(later.files.0.lock().unwrap().clone());
    eventually(|| node.served().is_none().then_some(()));
    assert!(node.polls()["warnings"][0]["message"].as_str().unwrap().contains("superseded"));
}

#[test]
fn a_release_of_the_quorum_whose_files_are_gone_is_a_warning() {
    let (mut repository, _, auditors) = audited_by_two();
    let lagging = repository.files.frozen();
    let next = repository.release(&[("app", 4)]);
    let copies = auditors.each_ref().map(|(_, node)| {
        node.signs(&next);
        let (copy, pin) = copy_of(node, &[&next]);
        copy.files.put("timestamp.json", repository.files.text("timestamp.json"));
        (copy, pin)
    });
    repository.files = lagging;
    let report = gated(&repository, &copies.each_ref().map(|(_, pin)| pin.clone())).signs();
    assert_eq!(kinds(&report["warnings"]), ["unaudited_release", "short_of_quorum"]);
}

#[test]
fn what_one_auditor_alone_has_signed_does_not_enter_the_history() {
    let (mut repository, good, auditors) = audited_by_two();
    let honest = repository.files.clone();
    let last_version = repository.timestamp_version;
    repository.files = honest.frozen();
    repository.timestamp_version = 49;
    let fast_forward = repository.stamp();
    let deceived = Watch::new(&repository);
    let third = deceived.start();
    third.signs(&fast_forward);
    repository.files = honest;
    repository.timestamp_version = last_version;
    let [first, second] = pins(&auditors);
    let watch = gated(&repository, &[pin(&third), first, second]);
    let node = watch.start();
    node.serves(&good);
    node.serves(&repository.release(&[("app", 4)]));
}

#[test]
fn an_auditor_counts_only_with_a_recent_checkpoint() {
    let key = Key::new();
    let mut repository = Repository::new(PLAIN);
    let release = repository.release(&[]);
    let auditor = Watch::new(&repository).with_key(&key);
    let witness = auditor.start();
    let copy = Server::new(&Files::default());
    copy.files.put(&format!("signatures/{}", digest(&release)), witness.signs(&release).to_string());
    witness.polls();
    let mut checkpoint = witness.wait_for("checkpoint", 200)["signed"].take();
    let two_hours_ago = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(2);
    checkpoint["issued_at"] = two_hours_ago.to_string().into();
    copy.files.put("checkpoint", envelope(&checkpoint, std::slice::from_ref(&key)));
    let with = |first_line: &str| {
        let watch = Watch::new(&repository);
        let file = auditors_file(&watch, 1, &[(copy.url(), key.hex().to_owned())]);
        std::fs::write(&file, format!("{first_line}\n{}", std::fs::read_to_string(&file).unwrap())).unwrap();
        watch.with(&[&"--auditors", &file])
    };
    is_signed_but_not_served(&with(""), "its checkpoint was signed 2 hours ago");
    let patient = with("max_age = \"3h\"");
    patient.start().serves(&release);
    with("max_age = 3600").try_audit(&[]).exits(2, "expected a duration with its unit");
}

#[test]
fn what_was_served_before_the_quorum_was_set_is_withheld() {
    let (_, watch) = signed(PLAIN);
    let export = watch.path().join("export");
    let copy = export.join("v1/repositories/default/metadata/timestamp.json");
    let watch = watch.with(&[&format!("--export=file://{}", export.display())]);
    watch.signs();
    assert!(copy.exists());
    let absent = (format!("{}/nobody", watch.server.base), Key::new().hex().to_owned());
    let file = auditors_file(&watch, 1, &[absent]);
    watch.server.fail("", 503);
    let watch = watch.with(&[&"--auditors", &file]);
    let node = watch.start();
    assert_eq!(node.served(), None);
    eventually(|| (!copy.exists()).then_some(()));
}

#[test]
fn a_bad_auditors_file_stops_the_start() {
    let (_, watch) = signed(PLAIN);
    let file = auditors_file(&watch, 2, &[(watch.server.url(), Key::new().hex().to_owned())]);
    watch.try_audit(&[&"--auditors", &file]).exits(2, "auditors.toml: a quorum of 2 can never be met");
}
