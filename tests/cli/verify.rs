//! What `verify` demands with no flags.

use std::path::{Path, PathBuf};

use jiff::SignedDuration;
use tuf_auditor_client::{Auditors, Metadata};

use crate::support::*;

/// In a folder of its own, with these other files.
fn saved(watch: &Watch, timestamp: &str, beside: &[(&str, &str)]) -> PathBuf {
    let folder = tempfile::tempdir_in(watch.path()).unwrap().keep();
    for (name, text) in beside.iter().chain(&[("timestamp.json", timestamp)]) {
        std::fs::write(folder.join(name), text).unwrap();
    }
    folder.join("timestamp.json")
}

fn verify(timestamp: &Path, auditors: &Path, flags: Arguments) -> Output {
    Output::of(command(&[&"verify", &timestamp, &"--auditors", &auditors]).args(flags))
}

#[test]
fn each_limit_has_a_default_and_neither_widens_the_other() {
    let mut repository = Repository::new(PLAIN);
    let key = Key::new();
    let releases = [repository.release(&[]), repository.release(&[])];
    let watch = Watch::new(&repository).with_key(&key);
    let (copy, pin) = copy_of(&watch.start(), &releases.each_ref());
    let file = auditors_file(&watch, 1, &[pin]);
    let [old, new] =
        [1, 2].map(|it| saved(&watch, &repository.files.text(&format!("{it}.timestamp.json")), &[]));
    let set_back = |path: &str, field: &str, minutes: i64| {
        let mut signed = serde_json::from_str::<Value>(&copy.files.text(path)).unwrap()["signed"].take();
        signed[field] = (jiff::Timestamp::now() - SignedDuration::from_mins(minutes)).to_string().into();
        copy.files.put(path, envelope(&signed, std::slice::from_ref(&key)));
    };
    set_back("attestations/2", "known_since", 8);
    verify(&old, &file, &[]).ok();
    verify(&old, &file, &[&"--max-age=5m"]).exits(1, "superseded 8 min ago, beyond max_lag (5m)");
    set_back("attestations/2", "known_since", 11);
    verify(&old, &file, &[]).exits(1, "beyond max_lag (10m)");
    verify(&old, &file, &[&"--max-age=7d"]).exits(1, "beyond max_lag (10m)");
    verify(&old, &file, &[&"--max-lag=1h"]).ok();
    let lenient =
        watch.write("lenient.toml", format!("max_lag = \"1h\"\n{}", std::fs::read_to_string(&file).unwrap()));
    verify(&old, &lenient, &[]).ok();

    set_back("checkpoint", "issued_at", 61);
    verify(&new, &file, &[]).exits(1, "beyond max_age (1h)");
    verify(&new, &file, &[&"--max-age=7d"]).ok();
}

#[test]
fn a_snapshot_that_no_hash_binds_must_be_the_attested_one() {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    let release = repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    let file = auditors_file(&watch, 1, &[copy_of(&watch.start(), &[&release]).1]);
    let timestamp = repository.files.text("timestamp.json");
    let good = repository.files.text("1.snapshot.json");
    repository.versions.insert("app".into(), 2);
    repository.write_snapshot(json!({}));
    let swapped = repository.files.text("1.snapshot.json");
    let with =
        |beside: &[(&str, &str)], flags: Arguments| verify(&saved(&watch, &timestamp, beside), &file, flags);
    with(&[], &[]).exits(1, "give that version with --snapshot");
    with(&[("snapshot.json", &good)], &[]).ok();
    with(&[("1.snapshot.json", &good)], &[]).ok();
    with(&[("snapshot.json", &swapped)], &[]).exits(1, "it attested another snapshot");
    with(&[("snapshot.json", &swapped), ("1.snapshot.json", &good)], &[]).exits(1, "differ");
    with(&[("snapshot.json", &swapped)], &[&"--snapshot", &watch.write("in-use.json", &good)]).ok();
    with(&[("snapshot.json", &good)], &[&"--offline"]).exits(1, "cannot be checked offline");

    let auditors = Auditors::from_file(&file).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    assert!(runtime.block_on(auditors.verify(timestamp.as_bytes())).is_err());
    for (snapshot, has_quorum) in [(&good, true), (&swapped, false)] {
        let metadata =
            Metadata::new(timestamp.as_bytes()).unwrap().with_snapshot(snapshot.as_bytes()).unwrap();
        assert_eq!(runtime.block_on(auditors.verify_metadata(&metadata)).unwrap().has_quorum(), has_quorum);
    }
}

#[test]
fn an_auditor_that_knows_a_newer_root_does_not_count() {
    let (mut repository, watch) = signed(PLAIN);
    let timestamp = repository.files.text("timestamp.json");
    repository.rotate("targets");
    let node = watch.start();
    node.polls();
    let file = auditors_file(&watch, 1, &[pin(&node)]);
    let [first, second] = ["1.root.json", "2.root.json"].map(|name| repository.files.text(name));
    let stranger = Repository::new(PLAIN).files.text("1.root.json");
    let with =
        |beside: &[(&str, &str)], flags: Arguments| verify(&saved(&watch, &timestamp, beside), &file, flags);
    let in_a_clients_folder = |root: &str| with(&[("root.json", root), ("targets.json", "")], &[]);
    in_a_clients_folder(&first)
        .exits(1, "it has root version 2, and the newest here is 1")
        .exits(1, "root.json; --root");
    in_a_clients_folder(&second).ok();
    in_a_clients_folder(&stranger).ok();
    with(&[("root.json", &first)], &[]).ok();
    with(&[], &[&"--root", &watch.root]).exits(1, "it has root version 2");
    with(&[], &[&"--root", &watch.write("stranger.json", &stranger)])
        .exits(1, "does not accept the timestamp");

    // Without a root, a release gets no time beyond one that has come since.
    node.signs(&repository.release(&[("targets", 2)]));
    node.polls();
    with(&[], &[]).exits(1, "it has taken root version 2 since it signed this timestamp");
}

#[test]
fn one_auditor_counts_once_while_it_changes_its_key() {
    let mut repository = Repository::new(PLAIN);
    let [old, new] = [Key::new(), Key::new()];
    let release = repository.release(&[]);
    let mut watch = Watch::new(&repository).with_key(&old);
    let before = watch.start();
    let signed_before = before.serves(&release);
    let (_, pin_of_the_export) = copy_of(&before, &[&release]);
    drop(before);
    watch.flags.clear();
    let watch = watch.with_key(&new);
    let node = watch.start();
    node.polls();
    let mut both = node.serves(&release);
    both["signatures"]
        .as_array_mut()
        .unwrap()
        .extend(signed_before["signatures"].as_array().unwrap().clone());
    both["signatures"].as_array_mut().unwrap().sort_by_key(Value::to_string);
    both["signatures"].as_array_mut().unwrap().dedup();
    let timestamp = saved(&watch, &both.to_string(), &[]);
    let one_url = auditors_file(&watch, 2, &[(node.url(), old.hex().into()), pin(&node)]);
    verify(&timestamp, &one_url, &[]).exits(1, "1 signed, 2 needed");
    verify(&timestamp, &one_url, &[&"--offline"]).exits(1, "1 signed, 2 needed");
    verify(&timestamp, &auditors_file(&watch, 2, &[pin_of_the_export, pin(&node)]), &[])
        .exits(1, "1 signed, 2 needed");
}
