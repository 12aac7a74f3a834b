//! Asking auditors, and auditing them.

use std::path::Path;

use tuf_auditor_client::{Answer, Auditors};

use crate::support::*;

fn verify(watch: &Watch, timestamp: &str, auditors: &Path, flags: Arguments) -> Output {
    Output::of(
        command(&[&"verify", &watch.write("timestamp.json", timestamp), &"--auditors", &auditors])
            .args(flags),
    )
}

#[test]
fn a_quorum_counts_distinct_pinned_keys_and_says_what_each_answered() {
    let (mut repository, watch) = signed(BOTH);
    let other = Watch::new(&repository);
    let first = watch.start();
    let second = other.start();
    let down = Server::new(&Files::default());
    down.fail("", 500);
    let current = |repository: &Repository| repository.files.text("timestamp.json");
    let file = auditors_file(&watch, 2, &[pin(&first), pin(&first), (second.url(), Key::new().hex().into())]);
    verify(&watch, &current(&repository), &file, &[&"--wait=60s"])
        .exits(1, "1 signed, 2 needed")
        .exits(1, "not by the pinned key");
    let file = auditors_file(&watch, 2, &[pin(&first), (down.base, Key::new().hex().into()), pin(&second)]);
    repository.release(&[("app", 4)]);
    verify(&watch, &current(&repository), &file, &[&"--wait=60s"]).exits(0, "unreachable: HTTP 500");
    repository.release(&[("app", 2)]);
    verify(&watch, &current(&repository), &file, &[&"--wait=60s"])
        .exits(1, "refused: ")
        .exits(1, "role \"app\" fell from version 4 to 2");
    verify(&watch, &current(&repository).replace("2099", "2098"), &file, &[&"--wait=0s"])
        .exits(1, "no signature");
}

#[test]
fn the_library_checks_a_countersigned_file_offline() {
    let (repository, watch) = signed(BOTH);
    let node = watch.start();
    let auditors = Auditors::from_file(auditors_file(&watch, 1, &[pin(&node)])).unwrap();
    let countersigned = node.get("metadata/timestamp.json").body;
    let bare = repository.files.text("timestamp.json");
    let asking = auditors.clone();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let online = runtime
        .block_on(runtime.spawn(async move { asking.verify(bare.as_bytes()).await }))
        .unwrap()
        .unwrap();
    assert_eq!(online.replies()[0].answer, Answer::Signed);
    drop(node);
    assert!(auditors.verify_offline(countersigned.as_bytes()).unwrap().has_quorum());
    assert!(!auditors.verify_offline(countersigned.replace("2099", "2098").as_bytes()).unwrap().has_quorum());
    assert!(
        auditors.verify_offline(b"{}").is_err() && Auditors::from_toml("quorum = 0\nauditor = []").is_err()
    );
}

#[test]
fn a_maximum_age_refuses_a_superseded_timestamp_and_a_silent_auditor() {
    let (mut repository, watch) = signed(BOTH);
    let export = watch.path().join("export");
    let watch = watch.with(&[&"--export", &format!("file://{}", export.display())]);
    let old = repository.files.text("timestamp.json");
    let node = watch.start();
    node.signs(&repository.release(&[]));
    let new = repository.files.text("timestamp.json");
    let copy = (format!("file://{}/v1/repositories/default", export.display()), node.key());
    for auditor in [pin(&node), copy] {
        let file = auditors_file(&watch, 1, &[auditor]);
        verify(&watch, &old, &file, &[&"--max-age=1h", &"--wait=60s"]).ok();
        eventually(|| {
            verify(&watch, &old, &file, &[&"--max-age=3s"]).out.contains("superseded").then_some(())
        });
        eventually(|| (verify(&watch, &new, &file, &[&"--max-age=3s"]).code == 0).then_some(()));
    }
    drop(node);
    let file = watch.path().join("auditors.toml");
    eventually(|| {
        verify(&watch, &new, &file, &[&"--max-age=1s"])
            .out
            .contains("its checkpoint was signed")
            .then_some(())
    });
    verify(&watch, &new, &file, &[]).ok();
}

#[test]
fn a_failed_export_lags_and_resumes_without_stopping_the_audit() {
    let (mut repository, watch) = signed(PLAIN);
    let blocker = watch.write("export", "a file where the directory should be");
    let watch = watch.with(&[&"--export", &format!("file://{}", blocker.display())]);
    let node = watch.start();
    let timestamp = repository.release(&[]);
    node.signs(&timestamp);
    assert_eq!(node.metric("export_lag_attestations", ""), 2.0);
    std::fs::remove_file(&blocker).unwrap();
    eventually(|| (node.metric("export_lag_attestations", "") == 0.0).then_some(()));
    for path in [
        &format!("signatures/{}", digest(&timestamp)),
        "attestations/1",
        "log",
        "key",
        "metadata/timestamp.json",
    ] {
        let copy = || std::fs::read_to_string(blocker.join("v1/repositories/default").join(path)).ok();
        eventually(|| copy().filter(|copy| *copy == node.get(path).body));
    }
}

#[test]
fn a_client_collects_signatures_for_the_threshold_and_checks_a_loose_snapshot() {
    let own = Key::new();
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    repository.add_auditors(&[own.labelled("auditor")]);
    repository.offer("app", "app/x", "flawed");
    repository.release(&[]);
    repository.offer("app", "app/x", "mended");
    let timestamp = repository.release(&[("app", 2)]);
    let watch = Watch::new(&repository);
    let key_file = own.save(watch.path());
    let watch = watch.with(&[&"--key", &key_file, &"--new-history", &"--require-pinned-snapshot=false"]);
    let node = watch.start();
    node.signs(&timestamp);
    let file = auditors_file(&watch, 1, &[pin(&node)]);
    fails_with(Client::new(&watch).download("app/x", &[]), "1 of 2 required signatures");
    assert_eq!(Client::new(&watch).download("app/x", &[&"--auditors", &file]).unwrap(), "mended");

    repository.versions.insert("app".into(), 1);
    repository.write_snapshot(json!({}));
    assert_eq!(Client::new(&watch).download("app/x", &[&"--auditors", &file]).unwrap(), "mended");
    let file = auditors_file(&watch, 1, &[copy_of(&node, &[&timestamp]).1]);
    fails_with(
        Client::new(&watch).download("app/x", &[&"--auditors", &file]),
        "not the snapshot that the auditors saw",
    );
    node.refuses(&repository.release(&[]));
    let client = Client::new(&watch);
    fails_with(client.download("app/x", &[&"--auditors", &file, &"--wait=0s"]), "quorum is not met");
    assert!(!client.folder.path().join("trusted/timestamp.json").exists());
}

/// Serves a log that `key` signed, with these timestamp versions.
fn fake_log(key: &Key, versions: &[u64]) -> Files {
    let files = Files::default();
    let mut previous = Value::Null;
    let statement = |kind, mut fields: Value| {
        fields["_type"] = json!(kind);
        fields["format"] = json!(1);
        fields["repository"] = json!("r");
        fields["issued_at"] = json!(PAST);
        fields
    };
    for (sequence, version) in (1..).zip(versions) {
        let entry = statement(
            "audit-attestation",
            json!({"sequence": sequence, "previous": previous, "epoch": 1, "timestamp_version": version,
            "timestamp_sha256": sha256(version.to_string()), "leaves": 1, "history_from": 1, "skipped": 0}),
        );
        files.put(&format!("attestations/{sequence}"), envelope(&entry, std::slice::from_ref(key)));
        previous = digest(&entry).into();
    }
    let checkpoint = statement(
        "audit-checkpoint",
        json!({"sequence": versions.len(), "attestation_sha256": previous, "verdict": "ok"}),
    );
    files.put("checkpoint", envelope(&checkpoint, std::slice::from_ref(key)));
    files
}

#[test]
fn an_auditor_that_rewrites_its_log_is_caught() {
    let key = Key::new();
    let folder = tempfile::tempdir().unwrap();
    let saved = folder.path().join("saved");
    std::fs::write(&saved, fake_log(&key, &[1, 2]).text("checkpoint")).unwrap();
    let check = |files: &Files| {
        run(&[&"log", &"verify", &Server::new(files).base, &"--key", &key.hex(), &"--checkpoint", &saved])
    };
    check(&fake_log(&key, &[1, 2, 5])).exits(0, "3 attestations, none changed");
    check(&fake_log(&key, &[1, 3, 5])).exits(1, "rewritten");
    check(&fake_log(&key, &[1])).exits(1, "shrunk");
    check(&fake_log(&key, &[1, 2, 5, 4])).exits(1, "does not rise");
    let spliced = fake_log(&key, &[1, 2, 5, 7]);
    spliced.put("attestations/3", fake_log(&key, &[1, 2, 6]).text("attestations/3"));
    check(&spliced).exits(1, "entry 3: it is not the entry");
    std::fs::write(&saved, fake_log(&Key::new(), &[1, 2]).text("checkpoint")).unwrap();
    check(&fake_log(&key, &[1, 2])).exits(1, "not signed by any key");
}

#[test]
fn an_auditor_that_is_cut_off_or_of_another_repository_does_not_count() {
    let (repository, watch) = signed(PLAIN);
    watch.server.fail("", 401);
    let node = watch.start();
    let timestamp = repository.files.text("timestamp.json");
    let file = auditors_file(&watch, 1, &[pin(&node)]);
    eventually(|| {
        verify(&watch, &timestamp, &file, &[&"--max-age=3s"])
            .out
            .contains("last verified the repository")
            .then_some(())
    });
    let entry = |name| {
        format!("[[auditor]]\nurl = \"{}\"\nkey = \"{}\"\nrepository = \"{name}\"\n", node.url(), node.key())
    };
    let file = watch.write("two.toml", format!("quorum = 1\n{}{}", entry("a"), entry("b")));
    verify(&watch, &timestamp, &file, &[]).exits(1, "several repositories");
}

#[test]
fn an_emptied_export_is_refilled_and_another_log_is_not_overwritten() {
    let (repository, watch) = signed(PLAIN);
    let export = watch.path().join("export");
    let flag = format!("--export=file://{}", export.display());
    let entry = export.join("v1/repositories/default/attestations/1");
    watch.try_audit(&[&flag]).ok();
    let first = std::fs::read(&entry).unwrap();
    std::fs::remove_dir_all(&export).unwrap();
    watch.try_audit(&[&flag]).ok();
    Watch::new(&repository).try_audit(&[&flag]).exits(0, "holds another log");
    assert_eq!(std::fs::read(&entry).unwrap(), first);
}

#[test]
fn a_refusal_outranks_an_earlier_epochs_signature_at_the_endpoint_and_in_the_export() {
    let mut repository = Repository::new(BOTH);
    repository.timestamp_version = 999;
    let old = repository.release(&[]);
    let watch = Watch::new(&repository);
    let export = |folder: &str| format!("--export=file://{}", watch.path().join(folder).display());
    let is_exported = |folder: &str| {
        watch.path().join(folder).join("v1/repositories/default/signatures").join(digest(&old)).exists()
    };
    watch.try_audit(&[&export("early")]).ok();
    repository.rotate("timestamp");
    repository.timestamp_version = 1;
    repository.release(&[("app", 5)]);
    watch.try_audit(&[&export("early")]).ok();
    assert!(is_exported("early"));

    repository.files.put("timestamp.json", envelope(&old, &repository.keys["timestamp"]));
    for folder in ["early", "late"] {
        let log = watch.try_audit(&[&export(folder)]).exits(1, "rollback").err;
        assert!(log.lines().all(|line| line.contains("event=\"incident\"")), "{log}");
        assert!(!is_exported(folder));
    }
    assert_eq!(watch.start().get(&format!("signatures/{}", digest(&old))).status, 409);

    repository.rotate("timestamp");
    repository.files.put("timestamp.json", envelope(&old, &repository.keys["timestamp"]));
    watch.server.fail("snapshot.json", 404);
    watch.refuses("missing_file");
    assert_eq!(watch.start().get(&format!("signatures/{}", digest(&old))).status, 404);
}

#[test]
fn a_maximum_age_counts_from_when_a_newer_timestamp_was_first_known() {
    let (mut repository, mut watch) = signed(PLAIN);
    let old = repository.files.text("timestamp.json");
    let frozen = repository.files.frozen();
    watch.server = Server::new(&frozen);
    let newer = repository.release(&[]);
    let theirs = Watch::new(&repository);
    let peer = theirs.start();
    peer.signs(&newer);
    let watch = watch.with(&[&"--peer", &peer.url()]);
    let node = watch.start();
    let file = auditors_file(&watch, 1, &[pin(&node)]);
    verify(&watch, &old, &file, &[&"--max-age=1h", &"--wait=60s"]).ok();
    eventually(|| {
        verify(&watch, &old, &file, &[&"--max-age=4s"]).out.contains("learnt of a newer").then_some(())
    });

    for name in ["2.snapshot.json", "timestamp.json"] {
        frozen.put(name, repository.files.text(name));
    }
    node.signs(&newer);
    eventually(|| (node.wait_for("checkpoint", 200)["signed"]["sequence"] == 2).then_some(()));
    assert_eq!(node.wait_for("checkpoint", 200)["signed"]["newer_since"], Value::Null);
    verify(&watch, &old, &file, &[&"--max-age=4s"]).exits(1, "superseded");
}

#[test]
fn a_refused_timestamp_does_not_count_as_newer() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    assert_eq!(watch.start().wait_for("checkpoint", 200)["signed"]["newer_since"], Value::Null);
}
