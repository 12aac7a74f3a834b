//! What the release with store format 1 wrote.

use crate::support::*;

/// The archive holds a state and its backup, which have signed `targets` 5 and refused 4, and a repository at 3.
#[test]
fn the_state_and_the_backup_of_format_1_open_whole() {
    let folder = tempfile::tempdir().unwrap();
    let here = |arguments: Arguments| Output::of(command(arguments).current_dir(&folder));
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/1.tar.gz");
    Output::of(std::process::Command::new("tar").args(["-xzf", archive]).current_dir(&folder)).ok();
    here(&[&"restore", &"backup", &"--state=restored"]).ok();
    for state in ["--state=state", "--state=restored"] {
        let key = Key::new().save(folder.path());
        here(&[&"audit", &"metadata", &state, &"--key", &key, &"--accept-clock"])
            .exits(1, "from version 5 to 3");
        here(&[&"incidents", &"export", &"default-1", &state, &"--output=proof"]).ok();
        here(&[&"evidence", &"verify", &"proof", &"--root=metadata/1.root.json"])
            .exits(0, "from version 5 to 4");
    }
}

fn key(seed: u8) -> Key {
    Key::from_seed([seed; 32])
}

/// A plain repository with two keys in each online role, of which keys 2 and 4 sign. `app` rises to version 3 in
/// three releases, and the auditor misses the second, whose timestamp this gives.
fn three_releases() -> (Repository, String) {
    let mut repository = Repository::new(PLAIN);
    let keys = [("root", [0, 9]), ("targets", [0, 9]), ("timestamp", [1, 2]), ("snapshot", [3, 4])];
    repository.keys = keys.map(|(role, seeds)| (role, seeds.map(key).to_vec())).into();
    repository.root_version = 0;
    repository.write_root(json!({}));
    repository.keys.extend([("timestamp", vec![key(2)]), ("snapshot", vec![key(4)])]);
    (1..=3).for_each(|version| _ = repository.release(&[("app", version)]));
    let missed = String::from_utf8(repository.files.take("2.timestamp.json")).unwrap();
    (repository, missed)
}

/// A root that revokes a key of one role, and keeps the other role as it was.
fn revoke(repository: &mut Repository, role: &'static str, stays: u8) {
    let signing = repository.keys.clone();
    repository.keys.extend([("timestamp", vec![key(1), key(2)]), ("snapshot", vec![key(3), key(4)])]);
    repository.set_keys(role, vec![key(stays)]);
    repository.keys = signing;
    repository.keys.insert(role, vec![key(stays)]);
}

/// Restores the backup of an auditor that had polled the repository as it is now.
fn restored(repository: &Repository, name: &str) -> Watch {
    let watch = Watch::new(repository).with(&[&"--accept-clock"]);
    let backup = format!("{}/tests/formats/1-{name}.bak", env!("CARGO_MANIFEST_DIR"));
    watch.admin(&[&"restore", &backup]).ok();
    watch
}

#[test]
fn what_a_key_had_signed_still_bars_its_replays() {
    for role in ["timestamp", "snapshot"] {
        let (mut repository, missed) = three_releases();
        let watch = restored(&repository, "signed");
        watch.try_audit(&[]).exits(0, "upgraded the history to format 3");
        assert!(!watch.try_audit(&[]).ok().err.contains("upgraded"));
        revoke(&mut repository, role, if role == "timestamp" { 2 } else { 4 });
        repository.files.put("timestamp.json", missed.clone());
        if role == "snapshot" {
            repository.timestamp["meta"] =
                serde_json::from_str::<Value>(&missed).unwrap()["signed"]["meta"].clone();
            repository.stamp();
        }
        watch.refuses("stale");
        repository.release(&[("app", 1)]);
        assert_eq!(watch.signs()["epoch"], 2);
    }
}

#[test]
fn a_timestamp_reset_that_nothing_had_followed_takes_no_replay() {
    let (mut repository, missed) = three_releases();
    revoke(&mut repository, "timestamp", 2);
    let watch = restored(&repository, "timestamp-keys-revoked");
    repository.files.put("timestamp.json", missed);
    watch.refuses("stale");
    repository.files.put("timestamp.json", repository.files.text("3.timestamp.json"));
    assert_eq!(watch.signs()["epoch"], 2);
}

#[test]
fn a_snapshot_reset_that_nothing_had_followed_waits_for_a_snapshot() {
    let (mut repository, _) = three_releases();
    revoke(&mut repository, "snapshot", 5);
    let watch = restored(&repository, "snapshot-keys-revoked");
    repository.shape = LISTED;
    repository.release(&[("app", 1)]);
    watch.refuses("stale");
    repository.shape = PLAIN;
    repository.release(&[]);
    assert_eq!(watch.signs()["epoch"], 2);
}

#[test]
fn a_timestamp_key_that_had_outlived_a_snapshot_reset_convicts_only_with_a_snapshot() {
    let (mut repository, _) = three_releases();
    revoke(&mut repository, "snapshot", 5);
    repository.shape = BOTH;
    repository.release(&[]);
    let watch = restored(&repository, "snapshot-reset");
    repository.keys.insert("snapshot", vec![key(4)]);
    repository.release(&[("app", 1)]);
    watch.refuses("bad_signature");
}

#[test]
fn a_history_in_which_nothing_had_passed_knows_its_rotations() {
    let (mut repository, _) = three_releases();
    revoke(&mut repository, "timestamp", 2);
    repository.files.take("timestamp.json");
    let watch = restored(&repository, "nothing-passed");
    repository.release(&[("app", 1)]);
    let report = watch.signs();
    assert_eq!(json!([report["epoch"], report["audited"]]), json!([2, [4]]));
}

#[test]
fn the_last_release_is_served_at_once_and_its_epoch_has_had_hashes() {
    let (mut repository, _) = three_releases();
    let watch = restored(&repository, "signed");
    watch.server.fail("", 503);
    let node = watch.start();
    assert_eq!(eventually(|| node.served())["signed"]["version"], 3);
    assert_eq!(node.get("metadata/3.snapshot.json").body, repository.files.text("3.snapshot.json"));
    drop(node);

    watch.server.mend();
    let own = Key::new();
    repository.keys.extend([("timestamp", vec![key(1), key(2)]), ("snapshot", vec![key(3), key(4)])]);
    repository.add_auditors(std::slice::from_ref(&own));
    repository.pins_snapshot = false;
    repository.release(&[]);
    watch.with_key(&own).refuses("policy");
}

#[test]
fn a_snapshot_beside_a_tree_is_fetched_once_more() {
    let (mut repository, _) = three_releases();
    revoke(&mut repository, "snapshot", 5);
    repository.shape = BOTH;
    repository.release(&[]);
    let watch = restored(&repository, "snapshot-reset");
    watch.signs();
    watch.server.fail("", 503);
    assert_eq!(watch.start().get("metadata/4.snapshot.json").body, repository.files.text("4.snapshot.json"));
}
