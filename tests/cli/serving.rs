//! Which files a node's `metadata/` gives, and when it moves on.

use crate::support::*;

const METADATA: &str = "/v1/repositories/default/metadata";
const PLAIN_UNVERSIONED: Shape = Shape { consistent: false, ..PLAIN };

fn release_offering(repository: &mut Repository, version: u64) -> Value {
    repository.offer("app", "app/x", &format!("build {version}"));
    repository.files.put("targets/app/x", format!("build {version}"));
    repository.release(&[("app", version)])
}

#[test]
fn the_audited_snapshot_and_the_one_before_outlive_a_restart_and_an_outage() {
    for shape in [PLAIN, BOTH] {
        let mut repository = Repository::new(shape);
        repository.pins_snapshot = false;
        repository.change_ballast(200_000);
        let watch = Watch::new(&repository);
        for version in 1..=3 {
            repository.release(&[("app", version)]);
            watch.signs();
        }
        // A refresh does not push out the one before.
        repository.stamp();
        watch.signs();
        watch.server.fail("", 503);
        let node = watch.start();
        for file in ["2.snapshot.json", "3.snapshot.json"] {
            assert!(node.get(&format!("metadata/{file}")).body == repository.files.text(file), "{file}");
        }
        let spellings = ["%2F3.snapshot.json", "3.snapshot.json%2F", "3.Snapshot.json", "3.snapshot.json;x"];
        for file in spellings.into_iter().chain(["1.snapshot.json", "4.snapshot.json"]) {
            assert_eq!(node.get(&format!("metadata/{file}")).status, 404, "{file}");
        }
    }
}

#[test]
fn an_old_snapshot_that_hashes_bind_is_redirected() {
    let (_, watch) = signed(PLAIN);
    assert_eq!(watch.start().get("metadata/7.snapshot.json").status, 302);
}

#[test]
fn a_client_that_has_the_file_gets_no_body() {
    let (_, watch) = signed(PLAIN);
    let node = watch.start();
    for file in ["timestamp.json", "1.snapshot.json", "1.root.json"] {
        let tag = sha256(node.get(&format!("metadata/{file}")).body);
        let ask = |tags| {
            get_with(&node.address, &format!("{METADATA}/{file}"), &format!("If-None-Match: {tags}\r\n"))
        };
        let known = ask(format!("\"other\", W/\"{tag}\""));
        assert_eq!((known.status, known.body.len()), (304, 0));
        assert!(known.head.contains(&format!("etag: \"{tag}\"")));
        assert_eq!(ask("\"other\"".into()).status, 200);
    }
}

#[test]
fn clients_do_not_follow_a_catch_up() {
    let (mut repository, watch) = signed(PLAIN);
    repository.pins_snapshot = false;
    (4..20).for_each(|version| _ = repository.release(&[("app", version)]));
    watch.signs();
    assert_eq!(watch.start().get("metadata/1.snapshot.json").body, repository.files.text("1.snapshot.json"));
}

#[test]
fn with_deep_clients_stay_on_the_last_good_release() {
    for shape in [PLAIN, PLAIN_UNVERSIONED, UNVERSIONED, Shape { consistent: false, ..LISTED }] {
        let mut repository = Repository::new(shape);
        release_offering(&mut repository, 3);
        let watch = Watch::new(&repository).with(&[&"--deep"]);
        watch.signs();
        let bad = repository.release(&[("app", 2), ("targets", 2)]);
        repository.files.0.lock().unwrap().remove("3.app.json");
        let node = watch.start();
        node.refuses(&bad);
        assert_eq!(Client::new(&watch).through(&node).download("app/x", &[]).unwrap(), "build 3");
        node.serves(&release_offering(&mut repository, 4));
        assert_eq!(Client::new(&watch).through(&node).download("app/x", &[]).unwrap(), "build 4");
    }
}

#[test]
fn a_good_release_just_before_a_refusal_is_served_with_its_roles() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--deep"]);
    watch.signs();
    let good = repository.release(&[("app", 4)]);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    watch.server.fail("", 503);
    let node = watch.start();
    assert_eq!(node.served().unwrap()["signed"], good);
    assert_eq!(node.get("metadata/4.app.json").body, repository.files.text("4.app.json"));
}

#[test]
fn a_client_that_is_halfway_gets_the_rest_of_its_release() {
    let (mut repository, watch) = signed(PLAIN_UNVERSIONED);
    let watch = watch.with(&[&"--deep"]);
    watch.signs();
    let node = watch.start();
    let old = repository.files.frozen();
    let mut direct = KeptAlive::to(&node.address);
    let proxied =
        |file: &str| get_with(&node.address, &format!("{METADATA}/{file}"), "X-Forwarded-For: 192.0.2.1\r\n");
    direct.get(&format!("{METADATA}/timestamp.json"));
    proxied("timestamp.json");
    node.serves(&repository.release(&[("app", 4)]));
    for file in ["snapshot.json", "app.json"] {
        assert_eq!(direct.get(&format!("{METADATA}/{file}")), old.text(file));
        assert_eq!(proxied(file).body, old.text(file));
        assert_eq!(node.get(&format!("metadata/{file}")).body, repository.files.text(file));
    }
    direct.get(&format!("{METADATA}/timestamp.json"));
    assert_eq!(direct.get(&format!("{METADATA}/app.json")), repository.files.text("app.json"));
}

#[test]
fn a_release_waits_for_a_late_role_file_but_not_for_ever() {
    let (mut repository, watch) = signed(PLAIN_UNVERSIONED);
    let watch = watch.with(&[&"--deep"]);
    watch.signs();
    let old = repository.files.text("app.json");
    repository.rotate("timestamp");
    let second = repository.release(&[("app", 4)]);
    let late = repository.files.text("app.json");
    repository.files.put("app.json", old);
    watch.signs();
    let node = Node::start(watch.command("run", &[&"--interval=1h"]), watch.path());
    // The root goes with the release that it fits.
    assert_eq!(
        (&node.served().unwrap()["signed"]["version"], node.get("metadata/2.root.json").status),
        (&json!(1), 404)
    );
    assert!(node.metric("clients_behind_since_timestamp_seconds", "") > 0.0);
    repository.files.put("app.json", late.clone());
    node.serves(&second);
    assert_eq!((node.get("metadata/app.json").body, node.get("metadata/2.root.json").status), (late, 200));
    assert_eq!(node.metric("clients_behind_since_timestamp_seconds", ""), 0.0);

    repository.prepare(&[("app", 5)]);
    repository.files.take("app.json");
    let third = repository.stamp();
    node.signs(&third);
    node.serves(&third);
    assert_eq!(node.get("metadata/app.json").status, 302);
}

#[test]
fn a_snapshot_that_new_keys_sign_afresh_replaces_the_stored_copy() {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    repository.release(&[]);
    let watch = Watch::new(&repository);
    watch.signs();
    repository.rotate("snapshot");
    repository.write_snapshot(json!({}));
    watch.signs();
    assert_eq!(watch.start().get("metadata/1.snapshot.json").body, repository.files.text("1.snapshot.json"));
}

#[test]
fn a_directory_is_served_apart_from_its_secrets() {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    let timestamp = repository.release(&[]);
    let watch = Watch::new(&repository);
    let directory = watch.path().join("metadata");
    repository.files.write_to(&directory);
    let large = "x".repeat(200_000);
    std::fs::create_dir_all(directory.join("targets/app")).unwrap();
    for name in ["targets/app/x y", ".hidden.json", "timestamp.pem"] {
        std::fs::write(directory.join(name), &large).unwrap();
    }
    std::os::unix::fs::symlink(&watch.root, directory.join("targets/link")).unwrap();
    let state = directory.join("state");
    let node =
        Node::start(command(&[&"run", &directory, &"--root", &watch.root, &"--state", &state]), watch.path());
    node.serves(&timestamp);
    std::fs::write(directory.join("1.snapshot.json"), "swapped").unwrap();
    for file in ["1.snapshot.json", "1.app.json"] {
        assert_eq!(node.get(&format!("metadata/{file}")).body, repository.files.text(file));
    }
    assert!(node.get("metadata/targets/app/x%20y").body == large);
    let secrets = [".hidden.json", "timestamp.pem", "state/repositories/default/key.pem", "targets/link"];
    for file in secrets.into_iter().chain(["targets/app", "%2F1.snapshot.json", "targets/..%2Ftimestamp.pem"])
    {
        assert_eq!(node.get(&format!("metadata/{file}")).status, 404, "{file}");
    }
}

#[test]
fn a_role_with_a_slash_is_served_either_way_but_never_in_place_of_a_target() {
    let mut repository = Repository::with_roles(PLAIN_UNVERSIONED, &["a/b", "targets/x", "3.c"]);
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    watch.signs();
    let node = watch.start();
    for (path, file) in [("a/b", "a/b"), ("a%2Fb", "a/b"), ("targets%2Fx", "targets/x"), ("3.c", "3.c")] {
        assert_eq!(
            node.get(&format!("metadata/{path}.json")).body,
            repository.files.text(&format!("{file}.json"))
        );
    }
    assert_eq!(node.get("metadata/targets/x.json").status, 302);
}

#[test]
fn a_version_that_a_new_epoch_uses_again_gets_its_new_file() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--deep"]);
    watch.signs();
    repository.rotate("timestamp");
    watch.audit();
    release_offering(&mut repository, 3);
    watch.signs();
    assert_eq!(watch.start().get("metadata/3.app.json").body, repository.files.text("3.app.json"));
}

#[test]
fn a_file_of_the_old_epoch_never_stands_in_for_one_that_is_late() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--deep"]);
    watch.signs();
    repository.rotate("timestamp");
    let recovery = release_offering(&mut repository, 3);
    repository.files.take("3.app.json");
    let node = watch.start();
    node.serves(&recovery);
    assert_eq!(node.get("metadata/3.app.json").status, 302);
    let mut requests = watch.server.requests().into_iter();
    assert!(requests.any(|it| it.name == "3.app.json" && it.head.contains("cache-control: no-cache")));
}

#[test]
fn a_role_that_stays_missing_does_not_end_the_wait_for_another() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--deep"]);
    repository.files.take("1.lib.json");
    watch.signs();
    repository.release(&[("targets", 2)]);
    repository.files.take("2.targets.json");
    watch.signs();
    watch.server.fail("", 503);
    assert_eq!(watch.start().served().unwrap()["signed"]["version"], 1);
}

#[test]
fn a_file_that_was_wrong_is_stored_once_it_is_mended() {
    let (repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--deep"]);
    let good = repository.files.text("3.app.json");
    repository.files.put("3.app.json", repository.files.text("1.lib.json"));
    assert_eq!(kinds(&watch.signs()["warnings"]), ["bad_role"]);
    repository.files.put("3.app.json", good);
    assert_eq!(watch.signs()["warning_count"], 0);
}

#[test]
fn a_root_with_new_keys_for_any_role_waits_for_its_release() {
    for role in ["snapshot", "targets"] {
        let (mut repository, watch) = signed(PLAIN);
        let watch = watch.with(&[&"--deep"]);
        let node = watch.start();
        node.polls();
        repository.rotate(role);
        eventually(|| (node.metric("clients_behind_since_timestamp_seconds", "") > 0.0).then_some(()));
        let stored = node.get("metadata/1.targets.json");
        assert_eq!((stored.status, stored.body), (200, repository.files.text("1.targets.json")));
        repository.offer("app", "app/x", "next");
        node.serves(&repository.release(&[("targets", 2), ("app", 4)]));
        assert_eq!(Client::new(&watch).through(&node).download("app/x", &[]).unwrap(), "next");
        assert_eq!(node.metric("clients_behind_since_timestamp_seconds", ""), 0.0);
    }
}

#[test]
fn a_root_that_revokes_a_plain_snapshot_does_not_go_out_with_its_timestamp() {
    for (shape, status) in [(PLAIN, 404), (BOTH, 200)] {
        let (mut repository, watch) = signed(shape);
        let node = watch.start();
        repository.rotate("snapshot");
        node.wait_for("metadata/2.root.json", 200);
        assert_eq!(node.get("metadata/timestamp.json").status, status);
        node.serves(&repository.release(&[]));
    }
}

#[test]
fn a_slow_download_outlasts_its_release() {
    use std::io::{Read, Write};
    let mut repository = Repository::new(PLAIN);
    repository.prepare(&[]);
    // Far more than the sockets hold.
    repository.write_snapshot(json!({"padding": "x".repeat(20_000_000)}));
    let first = repository.stamp();
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.serves(&first);
    let mut download = std::net::TcpStream::connect(&node.address).unwrap();
    let mut body = Vec::new();
    write!(download, "GET {METADATA}/1.snapshot.json HTTP/1.0\r\n\r\n").unwrap();
    download.read_exact(&mut [0]).unwrap();
    (2..6).for_each(|version| _ = node.serves(&repository.release(&[("app", version)])));
    download.read_to_end(&mut body).unwrap();
    assert!(body.ends_with(&repository.files.get("1.snapshot.json").unwrap()));
}

#[test]
fn a_deep_audit_that_finds_nothing_new_commits_nothing() {
    let (repository, watch) = signed_by(Watch::on_disk, UNVERSIONED);
    let watch = watch.with(&[&"--deep"]);
    repository.files.take("lib.json");
    let commits = || {
        watch.signs();
        std::fs::read_to_string(watch.state.join("repositories/default/seal.json")).unwrap()
    };
    assert_eq!(commits(), commits());
    assert_eq!(watch.start().get("metadata/app-snapshot.json").status, 200);
}
