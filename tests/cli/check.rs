//! `check`.

use crate::support::*;

/// A repository whose served release has timestamp 7 and `app` at 3, under root 2.
fn served(shape: Shape) -> (Repository, Watch) {
    let mut repository = Repository::new(shape);
    repository.write_root(json!({}));
    repository.timestamp_version = 6;
    repository.offer("app", "app/file", "one");
    repository.release(&[("app", 3)]);
    let mut watch = Watch::on_disk(&repository);
    watch.server = Server::new(&repository.files.frozen());
    (repository, watch)
}

fn check_what_is_there(watch: &Watch, flags: Arguments) -> Output {
    let mut check = command(&[&"check", &watch.path().join("staged"), &"--against", &watch.server.url()]);
    Output::of(check.arg("--root").arg(&watch.root).args(&watch.flags).args(flags))
}

fn check(repository: &Repository, watch: &Watch, flags: Arguments) -> Output {
    repository.files.write_to(&watch.path().join("staged"));
    check_what_is_there(watch, flags)
}

#[test]
fn a_good_release_is_told_by_its_changes_and_a_rollback_is_refused() {
    for shape in SHAPES {
        let (mut repository, watch) = served(shape);
        check(&repository, &watch, &[]).exits(0, "is the served one");
        repository.offer("app", "app/file", "two");
        repository.release(&[("app", 4)]);
        check(&repository, &watch, &[]).exits(0, "target \"app/file\" is changed");
        let result = check(&repository, &watch, &[&"--json"]).ok().json_lines().remove(0);
        assert_eq!(result["changes"][0]["roles"], json!([{"name": "app", "previous": 3, "found": 4}]));
        assert_eq!((&result["verdict"], &result["served"]["timestamp_version"]), (&json!("ok"), &json!(7)));
        repository.release(&[("app", 2)]);
        check(&repository, &watch, &[]).exits(1, "rollback");
        assert!(!watch.state.exists());
    }
}

#[test]
fn each_mistake_has_its_exit_code() {
    type Mistake = fn(&mut Repository);
    let cases: [(Mistake, i32, &str); 23] = [
        (|it| _ = it.equivocate(), 1, "equivocation"),
        (|it| _ = (it.timestamp_version = 3, it.stamp()), 1, "strands_clients"),
        (|it| _ = (it.versions.remove("lib"), it.release(&[])), 1, "role_removed"),
        (|it| _ = (it.offer("app", "app/file", "two"), it.release(&[])), 1, "still version 3"),
        (|it| _ = (it.snapshot_version = 0, it.release(&[("app", 4)])), 1, "\"snapshot\" has other contents"),
        (|it| _ = (it.root_version = 1, it.write_root(json!({"note": 1}))), 1, "must never change"),
        (
            |it| _ = (it.root_version = 0, it.write_root(json!({"note": 1}))),
            1,
            "1.root.json is not the served",
        ),
        (
            |it| it.files.put("2.root.json", it.files.text("2.root.json").replace("\"sig\"", "\"x\"")),
            1,
            "must never change",
        ),
        (|it| _ = it.files.take("2.root.json"), 1, "stage from the newest"),
        (
            |it| _ = (it.write_root(json!({})), it.files.put("root.json", it.files.take("3.root.json"))),
            1,
            "only as 3.root.json",
        ),
        (|it| _ = (it.root_version = 3, it.write_root(json!({}))), 3, "no chain leads"),
        (|it| _ = (it.release(&[]), it.files.take("1.lib.json")), 3, "missing_role"),
        (|it| _ = (it.delegate = Key::new(), it.release(&[("app", 4)])), 3, "bad_role"),
        (|it| _ = (it.keys.insert("timestamp", vec![Key::new()]), it.stamp()), 3, "bad_signature"),
        (|it| _ = (it.timestamp["expires"] = PAST.into(), it.stamp()), 3, "expired"),
        (|it| _ = (it.rotate("timestamp"), it.timestamp_version = 0, it.release(&[("app", 1)])), 0, "key"),
        (|it| _ = (it.rotate("timestamp"), it.release(&[("app", 1)])), 0, "the key of \"snapshot\" too"),
        (
            |it| _ = (it.rotate("snapshot"), it.timestamp_version = 0, it.release(&[])),
            1,
            "the key of \"timestamp\" too",
        ),
        (
            |it| _ = (it.rotate("timestamp"), it.offer("app", "app/file", "two"), it.release(&[])),
            0,
            "the key of \"app\" too",
        ),
        (|it| _ = (it.files.take("1.root.json"), it.files.take("2.root.json")), 0, "no numbered root"),
        (|it| _ = (it.write_root(json!({})), it.files.take("2.root.json")), 1, "served but not staged"),
        (
            |it| _ = (it.write_root(json!({})), it.files.take("1.root.json"), it.files.take("2.root.json")),
            0,
            "must leave",
        ),
        (|it| it.files.put("root.json", "garbage"), 3, "root.json"),
    ];
    for (mistake, code, saying) in cases {
        let (mut repository, watch) = served(PLAIN);
        mistake(&mut repository);
        check(&repository, &watch, &[]).exits(code, saying);
    }
}

#[test]
fn a_version_may_be_used_again_once_no_key_of_the_cached_file_is_left() {
    for (keeps_the_old_key, warnings) in [(true, 1), (false, 0)] {
        let (mut repository, watch) = served(PLAIN);
        ["timestamp", "snapshot"].into_iter().for_each(|role| repository.rotate(role));
        let old = std::mem::replace(&mut repository.delegate, Key::new());
        let keys = [repository.delegate.clone(), old].into_iter().take(1 + usize::from(keeps_the_old_key));
        let delegations = &mut repository.body("targets")["delegations"];
        delegations["keys"] = Value::from_iter(keys.map(|key| (key.id, key.public)));
        let keyids = Value::from_iter(delegations["keys"].as_object().unwrap().keys().cloned());
        delegations["roles"].as_array_mut().unwrap().iter_mut().for_each(|it| it["keyids"] = keyids.clone());
        repository.offer("app", "app/file", "two");
        repository.release(&[("targets", 2)]);
        let said = check(&repository, &watch, &[]).ok().out;
        assert_eq!(said.matches("the key of \"app\" too").count(), warnings, "{said}");
    }
}

#[test]
fn a_near_expiry_fails_only_when_asked_and_the_served_release_may_have_expired() {
    let (mut repository, watch) = served(PLAIN);
    repository.timestamp["expires"] = PAST.into();
    repository.stamp();
    watch.server.files.put("timestamp.json", repository.files.text("timestamp.json"));
    repository.body("lib")["expires"] = "2030-01-05T00:00:00Z".into();
    repository.release(&[("lib", 2)]);
    let at = "--at=2030-01-01T00:00:00Z";
    check(&repository, &watch, &[&at, &"--valid-for=3d"]).ok();
    check(&repository, &watch, &[&at, &"--valid-for=7d"]).exits(3, "role \"lib\" expires in 4 days");
    check(&repository, &watch, &[&at, &"--valid-for=7d", &"--valid-for=lib=1d"]).ok();
    check(&repository, &watch, &[&at, &"--valid-for=lbi=1d"]).exits(3, "which is not there");
}

#[test]
fn a_checkout_is_checked_and_a_failure_says_which_side_it_is_on() {
    let (mut repository, watch) = served(PLAIN);
    check_what_is_there(&watch, &[]).exits(2, "staged");
    repository.rotate("targets");
    for (version, code, saying) in [(4, 0, "root 3: the targets key"), (2, 1, "rollback")] {
        repository.release(&[("app", version), ("targets", 2)]);
        repository.write_a_checkout(&watch.path().join("staged"));
        check_what_is_there(&watch, &[]).exits(code, saying);
    }
    watch.server.fail("timestamp.json", 401);
    check_what_is_there(&watch, &[]).exits(3, "the served release cannot be verified");
}

#[test]
fn a_root_that_is_taken_from_the_staged_release_does_not_vouch_for_itself() {
    for (version, code, saying) in [(2, 1, "must never change"), (3, 2, "which is not served")] {
        let (mut repository, mut watch) = served(PLAIN);
        repository.keys.insert("root", vec![Key::new()]);
        repository.root_version = version - 1;
        repository.write_root(json!({}));
        watch.root = watch.path().join(format!("staged/{version}.root.json"));
        check(&repository, &watch, &[]).exits(code, saying);
    }
}

#[test]
fn a_served_directory_that_is_not_there_is_a_local_error() {
    let (_, watch) = served(PLAIN);
    let staged = watch.path();
    let served = watch.path().join("nowhere");
    Output::of(&mut command(&[&"check", &staged, &"--against", &served, &"--root", &watch.root]))
        .exits(2, "nowhere");
}

#[test]
fn a_served_role_that_cannot_be_read_is_never_taken_for_unchanged() {
    for shape in [PLAIN, Shape { consistent: false, ..PLAIN }] {
        let (mut repository, watch) = served(shape);
        repository.offer("app", "app/file", "two");
        repository.release(&[]);
        watch.server.fail("app.json", 400);
        check(&repository, &watch, &[]).exits(3, "in the served release");
        watch.server.fail("app.json", 404);
        check(&repository, &watch, &[]).exits(0, "in the served release");
        watch.server.mend();
        watch.server.files.put(if shape.consistent { "3.app.json" } else { "app.json" }, "<html>");
        check(&repository, &watch, &[]).exits(3, "cannot be compared");
        repository.release(&[("app", 4)]);
        check(&repository, &watch, &[]).exits(if shape.consistent { 3 } else { 0 }, "app");
    }
}

#[test]
fn an_old_checkout_may_not_overwrite_what_was_released() {
    let (mut repository, mut watch) = served(PLAIN);
    repository.release(&[("app", 4)]);
    repository.release(&[("app", 5)]);
    watch.server = Server::new(&repository.files.frozen());
    repository.offer("app", "app/file", "other");
    repository.release(&[("app", 6)]);
    watch.server.files.put("6.app.json", watch.server.files.text("5.app.json"));
    check(&repository, &watch, &[]).exits(0, "no release names");
    repository.files.put("4.app.json", repository.files.text("4.app.json").replace("app/file", "app/other"));
    check(&repository, &watch, &[]).exits(1, "\"4.app.json\" would replace a released file");
    repository.rotate("timestamp");
    repository.release(&[]);
    check(&repository, &watch, &[])
        .exits(0, "\"4.app.json\" would replace a served file of the epoch before");
}

#[test]
fn the_cure_for_a_served_rollback_must_follow_both_releases() {
    let (mut repository, mut watch) = served(PLAIN);
    repository.release(&[("app", 2), ("lib", 5)]);
    watch.server = Server::new(&repository.files.frozen());
    check(&repository, &watch, &[]).exits(1, "REFUSED");
    for (changes, code, saying) in [
        ([("app", 2), ("lib", 5)], 1, "3 to 2"),
        ([("app", 4), ("lib", 4)], 1, "5 to 4"),
        ([("app", 4), ("lib", 5)], 0, "in the served release"),
    ] {
        repository.timestamp_version = 8;
        repository.snapshot_version = 2;
        repository.release(&changes);
        check(&repository, &watch, &[]).exits(code, saying);
    }
}

#[test]
fn a_client_is_named_for_what_is_new_and_nothing_is_said_twice() {
    let (mut repository, mut watch) = served(PLAIN);
    repository.body("lib")["expires"] = "2099-01-01T00:00:00+00:00".into();
    repository.release(&[("lib", 2)]);
    check(&repository, &watch, &[])
        .exits(0, "python-tuf, tough would fail on role \"lib\"")
        .exits(0, "go-tuf would fail");
    watch.server = Server::new(&repository.files.frozen());
    repository.release(&[("lib", 3)]);
    assert!(!check(&repository, &watch, &[]).ok().out.contains("warning"));
    repository.release(&[("lib", 2)]);
    repository.release(&[("lib", 4)]);
    assert_eq!(
        check(&repository, &watch, &[]).exits(1, "REFUSED").out.matches("fell from version 3 to 2").count(),
        1
    );
}

#[test]
fn an_interrupted_check_leaves_no_directory() {
    let (repository, watch) = served(PLAIN);
    let (sender, reached) = std::sync::mpsc::channel();
    watch.server.answer("timestamp.json", move |stream| {
        _ = sender.send(());
        std::io::Read::read(stream, &mut [0]).map(drop)
    });
    repository.files.write_to(&watch.path().join("staged"));
    let scratch = tempfile::tempdir().unwrap();
    let mut check = command(&[
        &"check",
        &watch.path().join("staged"),
        &"--against",
        &watch.server.url(),
        &"--root",
        &watch.root,
    ]);
    let mut check = check.env("TMPDIR", scratch.path()).spawn().unwrap();
    reached.recv().unwrap();
    assert_eq!(scratch.path().read_dir().unwrap().count(), 1);
    Output::of(std::process::Command::new("kill").args(["-INT", &check.id().to_string()])).ok();
    assert_eq!(check.wait().unwrap().code(), Some(130));
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
