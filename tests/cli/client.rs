//! The client against TAP 16, and what it remembers.

use crate::support::*;

fn offering(shape: Shape) -> (Repository, Watch) {
    let mut repository = Repository::new(shape);
    repository.offer("app", "app/x", "mended");
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    (repository, watch)
}

#[test]
fn a_tree_costs_two_merkle_files_and_a_second_run_downloads_no_role_or_target() {
    let (_, watch) = offering(BOTH);
    let client = Client::new(&watch);
    assert_eq!(client.download("app/x", &[]).unwrap(), "mended");
    let asked = watch.server.asked();
    assert_eq!(
        asked[..6],
        [
            "2.root.json",
            "timestamp.json",
            "1.targets-snapshot.json",
            "1.targets.json",
            "1.app-snapshot.json",
            "3.app.json"
        ]
    );
    client.download("app/x", &[]).unwrap();
    assert_eq!(
        watch.server.asked(),
        ["2.root.json", "timestamp.json", "1.targets-snapshot.json", "1.app-snapshot.json"]
    );
}

#[test]
fn versions_are_remembered_across_shapes_until_the_key_is_revoked() {
    for (before, after) in [(BOTH, BOTH), (PLAIN, PLAIN), (PLAIN, LISTED), (LISTED, PLAIN)] {
        let (mut repository, watch) = offering(before);
        let client = Client::new(&watch);
        client.download("app/x", &[]).unwrap();
        repository.shape = after;
        repository.offer("app", "app/x", "flawed");
        repository.set_keys("timestamp", vec![repository.keys["timestamp"][0].labelled("renamed")]);
        repository.release(&[("app", 2)]);
        fails_with(client.download("app/x", &[]), "fell from version 3 to 2");
        repository.rotate("timestamp");
        repository.release(&[]);
        assert_eq!(client.download("app/x", &[]).unwrap(), "flawed");
    }
}

#[test]
fn earlier_trees_are_compared_within_the_epoch() {
    let (mut repository, watch) = offering(BOTH);
    repository.release(&[("app", 2)]);
    repository.release(&[("lib", 2)]);
    repository.stamp();
    Client::new(&watch).download("app/x", &[&"--check-history=1"]).unwrap();
    fails_with(Client::new(&watch).download("app/x", &[&"--check-history=2"]), "rollback");
    repository.rotate("timestamp");
    repository.release(&[]);
    Client::new(&watch).download("app/x", &[&"--check-history=9"]).unwrap();
}

#[test]
fn a_wrong_leaf_role_or_target_leaves_nothing_behind() {
    let target = format!("targets/app/{}.x", sha256("mended"));
    let cases = [
        ("1.app-snapshot.json", ":3}", ":2}", "merkle_root"),
        ("3.app.json", "2099", "2098", "signatures"),
        (&target, "mended", "fended", "sha256"),
        (&target, "mended", "mended and more", "longer than"),
    ];
    for (file, from, to, message) in cases {
        let (repository, watch) = offering(BOTH);
        repository.files.put(file, repository.files.text(file).replace(from, to));
        let client = Client::new(&watch);
        fails_with(client.download("app/x", &[]), message);
        assert_eq!(std::fs::read_dir(client.folder.path().join("out")).into_iter().flatten().count(), 0);
    }
}

#[test]
fn old_or_expired_metadata_is_refused() {
    let (mut repository, watch) = offering(PLAIN);
    let client = Client::new(&watch);
    let first = repository.files.text("timestamp.json");
    repository.release(&[]);
    client.download("app/x", &[]).unwrap();
    repository.files.put("timestamp.json", first);
    fails_with(client.download("app/x", &[]), "the timestamp fell");
    repository.body("app")["expires"] = PAST.into();
    repository.release(&[("app", 4)]);
    fails_with(client.download("app/x", &[]), "expired");
}

#[test]
fn a_target_cannot_leave_the_target_directory() {
    let (mut repository, watch) = offering(PLAIN);
    repository.offer("targets", "../escape", "x");
    repository.release(&[]);
    fails_with(Client::new(&watch).download("../escape", &[]), "inside the target directory");
}

#[test]
fn revoking_a_spare_key_recovers_from_its_fast_forward() {
    let (mut repository, watch) = offering(BOTH);
    let client = Client::new(&watch);
    let lasting = repository.keys["timestamp"][0].clone();
    repository.set_keys("timestamp", vec![lasting.clone(), Key::new()]);
    repository.release(&[("app", 900)]);
    client.download("app/x", &[]).unwrap();
    repository.set_keys("timestamp", vec![lasting]);
    repository.release(&[("app", 4)]);
    client.download("app/x", &[]).unwrap();
}

#[test]
fn the_new_keys_snapshot_lets_versions_start_again() {
    for is_from_an_older_release in [false, true] {
        let (mut repository, watch) = offering(PLAIN);
        let client = Client::new(&watch);
        client.download("app/x", &[]).unwrap();
        if is_from_an_older_release {
            std::fs::remove_file(client.folder.path().join("trusted/epoch")).unwrap();
        }
        repository.rotate("snapshot");
        repository.offer("app", "app/x", "flawed");
        fails_with(client.download("app/x", &[]), "by snapshot keys");
        repository.timestamp_version = 0;
        repository.release(&[("app", 2)]);
        assert_eq!(client.download("app/x", &[]).unwrap(), "flawed");
    }
}

#[test]
fn after_a_snapshot_rotation_a_tree_alone_forgets_nothing() {
    let (mut repository, watch) = offering(PLAIN);
    let client = Client::new(&watch);
    client.download("app/x", &[]).unwrap();
    repository.rotate("snapshot");
    repository.shape = LISTED;
    repository.release(&[("app", 2)]);
    fails_with(client.download("app/x", &[]), "fell from version 3 to 2");
}

#[test]
fn a_key_that_stayed_cannot_replay_what_it_signed_before() {
    let (mut repository, watch) = offering(PLAIN);
    let [_, lasting] = repository.overlap("timestamp");
    let client = Client::new(&watch);
    repository.release(&[]);
    repository.release(&[("app", 4)]);
    client.download("app/x", &[]).unwrap();
    repository.set_keys("timestamp", vec![lasting]);
    client.download("app/x", &[]).unwrap();
    repository.files.put("timestamp.json", repository.files.text("2.timestamp.json"));
    fails_with(client.download("app/x", &[]), "not above version 3");
    repository.release(&[("app", 1)]);
    client.download("app/x", &[]).unwrap();
}

#[test]
fn revocations_add_up_across_roots() {
    let (mut repository, watch) = offering(PLAIN);
    let client = Client::new(&watch);
    let keys = [(); 4].map(|()| Key::new());
    repository.timestamp_threshold = 2;
    repository.set_keys("timestamp", keys.to_vec());
    repository.release(&[("app", 900)]);
    client.download("app/x", &[]).unwrap();
    repository.set_keys("timestamp", keys[1..].to_vec());
    repository.set_keys("timestamp", keys[2..].to_vec());
    repository.release(&[("app", 4)]);
    client.download("app/x", &[]).unwrap();
}

#[test]
fn a_crash_before_the_new_root_is_stored_resets_nothing() {
    let (mut repository, watch) = offering(PLAIN);
    repository.rotate("timestamp");
    repository.release(&[("app", 1)]);
    repository.release(&[("app", 5)]);
    repository.overlap("timestamp");
    let client = Client::new(&watch);
    client.download("app/x", &[]).unwrap();
    std::fs::write(client.folder.path().join("trusted/root.json"), repository.files.text("2.root.json"))
        .unwrap();
    repository.files.put("timestamp.json", repository.files.text("2.timestamp.json"));
    fails_with(client.download("app/x", &[]), "the timestamp fell");
}

#[test]
fn a_replay_from_before_a_snapshot_reset_does_not_lock_the_client_out() {
    let (mut repository, watch) = offering(PLAIN);
    repository.timestamp_version = 99;
    repository.snapshot_version = 99;
    repository.release(&[]);
    let client = Client::new(&watch);
    client.download("app/x", &[]).unwrap();
    repository.rotate("snapshot");
    repository.timestamp_version = 0;
    repository.snapshot_version = 0;
    repository.release(&[]);
    client.download("app/x", &[]).unwrap();
    repository.files.put("timestamp.json", repository.files.text("100.timestamp.json"));
    fails_with(client.download("app/x", &[]), "by snapshot keys");
    repository.release(&[]);
    client.download("app/x", &[]).unwrap();
}

#[test]
fn nor_does_it_lock_out_a_client_that_began_after_the_reset() {
    let (mut repository, mut watch) = offering(PLAIN);
    repository.snapshot_version = 99;
    repository.release(&[]);
    repository.rotate("snapshot");
    watch.root = watch.write("later-root.json", repository.files.text("2.root.json"));
    let client = Client::new(&watch);
    fails_with(client.download("app/x", &[]), "by snapshot keys");
    repository.snapshot_version = 0;
    repository.release(&[]);
    client.download("app/x", &[]).unwrap();
}

#[test]
fn a_cached_role_does_not_outlive_its_epoch() {
    let (mut repository, watch) = offering(PLAIN);
    let client = Client::new(&watch);
    assert_eq!(client.download("app/x", &[]).unwrap(), "mended");
    let notes = client.folder.path().join("trusted/notes.json");
    std::fs::write(&notes, "{}").unwrap();
    repository.rotate("timestamp");
    repository.offer("app", "app/x", "recovered");
    repository.release(&[("app", 3)]);
    assert_eq!(client.download("app/x", &[]).unwrap(), "recovered");
    assert!(notes.exists());
}
