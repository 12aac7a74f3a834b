//! A history that has forgotten signatures, or may have.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::support::*;

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut all = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        match fs::read(&path) {
            Ok(bytes) => all.push((path, bytes)),
            Err(_) => all.extend(contents(&path)),
        }
    }
    all.sort();
    all
}

/// The auditor has signed `app` at 3 and at 5. Gives one that is restored from between the two and is shown 4.
fn restored(place: &Path) -> (Repository, Watch, String) {
    let mut repository = Repository::new(PLAIN);
    let key = Key::new();
    let export = format!("--export=file://{}", place.display());
    let first = Watch::new(&repository).with_key(&key);
    let second = Watch::new(&repository).with_key(&key);
    repository.release(&[("app", 3)]);
    first.try_audit(&[&export]).ok();
    let backup = first.path().join("backup");
    first.admin(&[&"backup", &backup]).ok();
    repository.release(&[("app", 5)]);
    first.try_audit(&[&export]).ok();
    repository.files.take("2.timestamp.json");
    // The operator is wrong about that.
    second.admin(&[&"restore", &backup, &"--keep-key"]).ok();
    repository.release(&[("app", 4)]);
    (repository, second, export)
}

#[test]
fn an_old_copy_signs_nothing_with_its_key_and_changes_nothing() {
    for hidden in ["nothing", "checkpoint", "attestations/2"] {
        let place = tempfile::tempdir().unwrap();
        let (_, mut watch, export) = restored(place.path());
        _ = fs::remove_file(place.path().join("v1/repositories/default").join(hidden));
        let before = contents(place.path());
        assert_eq!(watch.try_audit(&[&export]).exits(2, "an old copy").out, "");
        watch.try_audit(&[]).exits(2, "an old copy");
        watch.flags.clear();
        let watch = watch.with_key(&Key::new());
        watch.try_audit(&[&export]).exits(0, "holds another log");
        assert!(contents(place.path()) == before);
    }
}

#[test]
fn an_export_that_is_down_stops_the_signing_only_once_it_is_back() {
    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().join("export");
    let aside = folder.path().join("aside");
    let (mut repository, watch, export) = restored(&place);
    let before = contents(&place);
    fs::rename(&place, &aside).unwrap();
    // A link to itself cannot be read, and can be replaced in one step.
    std::os::unix::fs::symlink(&place, &place).unwrap();
    let watch = watch.with(&[&export]);
    let node = watch.start();
    let rollback = repository.stamp();
    node.signs(&rollback);
    std::os::unix::fs::symlink(&aside, folder.path().join("link")).unwrap();
    fs::rename(folder.path().join("link"), &place).unwrap();
    eventually(|| (node.metric("local_error", "") == 1.0).then_some(()));
    for path in ["metadata/timestamp.json", "checkpoint", &format!("signatures/{}", digest(&rollback))] {
        assert_eq!(node.get(path).status, 503);
    }
    assert!(node.wait_for("/v1/repositories", 200)[0]["countersignature"].is_null());
    let signed = node.metric("signed_version", "");
    repository.stamp();
    let polls = node.metric("audit_duration_seconds_count", "");
    eventually(|| (node.metric("audit_duration_seconds_count", "") > polls + 1.0).then_some(()));
    assert_eq!(node.metric("signed_version", ""), signed);
    assert!(contents(&place) == before);
}

#[test]
fn a_restored_history_needs_a_new_key_and_serves_nothing_before_a_good_poll() {
    let mut repository = Repository::new(PLAIN);
    let key = Key::new();
    let old = repository.release(&[("app", 3)]);
    let original = Watch::new(&repository).with_key(&key);
    original.signs();
    let backup = original.path().join("backup");
    original.admin(&[&"backup", &backup]).ok();
    let current = repository.release(&[("app", 5)]);

    let mut watch = Watch::new(&repository).with_key(&key);
    watch.admin(&[&"restore", &backup]).exits(0, "its key signs nothing more");
    assert_eq!(watch.try_audit(&[]).exits(2, "it was restored from a backup").out, "");
    watch.flags.clear();
    let watch = watch.with_key(&Key::new());
    watch.server.fail("", 401);
    let node = watch.start();
    assert_eq!(node.polls()["verdict"], "unverifiable");
    let signature = format!("signatures/{}", digest(&old));
    for path in ["metadata/timestamp.json", "metadata/timestamp.json?last-signed", "checkpoint", &signature] {
        assert_eq!(node.get(path).status, 503, "{path}");
    }
    watch.server.mend();
    node.serves(&current);

    let moved = Watch::new(&repository).with_key(&key);
    moved.admin(&[&"restore", &backup, &"--keep-key"]).ok();
    assert_eq!(moved.signs()["key"], key.public);
}
