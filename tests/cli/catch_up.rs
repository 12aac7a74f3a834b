//! Timestamps between polls.

use crate::support::*;

#[test]
fn a_rollback_between_polls_is_found_beside_a_signature() {
    let (mut repository, watch) = signed(LISTED);
    for version in [6, 5, 7] {
        repository.release(&[("app", version)]);
    }
    let report = watch.audit();
    assert_eq!(
        json!([report["verdict"], report["audited"], report["skipped"]]),
        json!(["violation", [2, 3, 4], 0])
    );
    assert_eq!(report["findings"][0]["timestamp_version"], 3);
    assert!(report["countersignature"].is_object());
    watch.signs();
}

#[test]
fn an_unverifiable_timestamp_is_skipped_but_an_outage_ends_the_poll() {
    let (mut repository, watch) = signed(PLAIN);
    (0..3).for_each(|_| _ = repository.release(&[]));
    watch.server.fail("2.snapshot.json", 500);
    watch.refuses("unreachable");
    watch.server.fail("2.snapshot.json", 404);
    let report = watch.signs();
    assert_eq!(json!([report["audited"], report["skipped"]]), json!([[3, 4], 1]));
    assert_eq!(watch.start().metric("skipped_timestamps_total", ""), 1.0);
}

#[test]
fn full_history_waits_for_a_gap_to_be_filled() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--require-full-history"]);
    (0..3).for_each(|_| _ = repository.release(&[]));
    let missing = repository.files.take("3.timestamp.json");
    watch.refuses("history_gap");
    repository.files.put("3.timestamp.json", missing);
    assert_eq!(watch.signs()["audited"], json!([3, 4]));
}

#[test]
fn the_walk_back_is_bounded() {
    let (mut repository, watch) = signed(PLAIN);
    repository.timestamp_version = u64::MAX - 6;
    repository.stamp();
    watch.signs();
    assert_eq!(watch.server.asked().len(), 2 + 16);
    (0..5).for_each(|_| _ = repository.stamp());
    assert_eq!(
        watch.with(&[&"--max-catch-up=2"]).signs()["audited"],
        json!([u64::MAX - 2, u64::MAX - 1, u64::MAX])
    );
}

#[test]
fn a_backlog_that_takes_too_long_gives_way_to_the_current_timestamp() {
    let (mut repository, watch) = signed(PLAIN);
    (0..4).for_each(|_| _ = repository.release(&[]));
    watch.server.intercept(|request, _| {
        std::thread::sleep(std::time::Duration::from_millis(if request.name.ends_with("snapshot.json") {
            400
        } else {
            0
        }));
        None
    });
    let report = watch.with(&[&"--catch-up-time=300ms"]).signs();
    assert_eq!(json!([report["audited"], report["skipped"]]), json!([[2, 5], 2]));
}

#[test]
fn files_overwritten_during_the_audit_do_not_stall_it() {
    let (mut repository, watch) = signed(UNVERSIONED);
    repository.release(&[("app", 4)]);
    let repository = std::sync::Mutex::new(repository);
    watch.server.intercept(move |request, _| {
        if request.name == "web-snapshot.json" {
            repository.lock().unwrap().release(&[("app", 5)]);
        }
        None
    });
    let report = watch.audit();
    assert_eq!(json!([report["verdict"], report["signed_version"]]), json!(["ok", 2]));
}

#[test]
fn a_replay_of_a_refused_timestamp_is_no_new_alarm() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    repository.release(&[("app", 4)]);
    watch.signs();
    assert!(!watch.server.asked().contains(&"2.timestamp.json".into()));
    repository.files.put("timestamp.json", repository.files.text("2.timestamp.json"));
    watch.refuses("stale");
}

#[test]
fn full_history_works_off_a_long_backlog_oldest_first() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--require-full-history", &"--max-catch-up=2"]);
    (0..4).for_each(|_| _ = repository.release(&[]));
    assert_eq!(watch.audit()["audited"], json!([2, 3]));
    let report = watch.signs();
    assert_eq!(json!([report["audited"], report["skipped"]]), json!([[4, 5], 0]));
}

#[test]
fn a_backlog_may_be_longer_than_the_misses_that_end_the_search() {
    let (mut repository, watch) = signed(PLAIN);
    (0..20).for_each(|_| _ = repository.stamp());
    assert_eq!(watch.signs()["skipped"], 0);
}

#[test]
fn versions_that_start_again_are_caught_up_on() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("timestamp");
    repository.timestamp_version = 0;
    (4..6).for_each(|version| _ = repository.release(&[("app", version)]));
    assert_eq!(watch.signs()["audited"], json!([1, 2]));
}

#[test]
fn a_late_root_with_no_rotation_before_it_does_not_limit_the_catch_up() {
    let mut repository = Repository::new(PLAIN);
    repository.write_root(json!({}));
    (0..2).for_each(|_| _ = repository.release(&[]));
    let watch = Watch::new(&repository);
    watch.write("root.json", repository.files.text("2.root.json"));
    assert_eq!(watch.signs()["audited"], json!([1, 2]));
}

#[test]
fn only_a_later_release_excuses_overwritten_files() {
    let (mut repository, watch) = signed(UNVERSIONED);
    repository.release(&[("app", 4)]);
    repository.timestamp_version -= 1;
    let repository = std::sync::Mutex::new(Some(repository));
    watch.server.intercept(move |request, _| {
        if let Some(mut repository) =
            repository.lock().unwrap().take_if(|_| request.name == "web-snapshot.json")
        {
            repository.release(&[("app", 5)]);
        }
        None
    });
    watch.refuses("root_mismatch");
}

#[test]
fn a_lagging_cache_is_named_as_such_and_costs_two_requests() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[]);
    watch.signs();
    repository.files.put("timestamp.json", repository.files.text("1.timestamp.json"));
    assert!(watch.refuses("stale")["message"].as_str().unwrap().contains("is not above version 2"));
    assert_eq!(watch.server.asked(), ["2.root.json", "timestamp.json"]);
}

#[test]
fn a_first_audit_says_where_its_history_begins_and_what_would_go_further() {
    let mut repository = Repository::new(PLAIN);
    (0..4).for_each(|_| _ = repository.release(&[]));
    let whole = Watch::new(&repository).signs();
    assert!(whole["history_from"] == 1 && whole["history_advice"].is_null());
    let watch = Watch::new(&repository).with(&[&"--max-catch-up=1"]);
    watch
        .try_audit(&[])
        .exits(0, "from timestamp 3; to audit earlier ones, start a new history with a higher max_catch_up");
    let later = watch.signs();
    assert!(later["history_from"] == 3 && later["history_advice"].is_null());
    let node = watch.start();
    assert!(node.get("/").body.contains("History from version</dt><dd>3<"));
    let timestamp = watch.write("timestamp.json", repository.files.text("timestamp.json"));
    let auditors = auditors_file(&watch, 1, &[pin(&node)]);
    run(&[&"verify", &timestamp, &"--auditors", &auditors])
        .exits(0, "signed, with a history from timestamp 3");

    repository.rotate("root");
    let late = Watch::new(&repository).with(&[&"--require-full-history"]);
    late.write("root.json", repository.files.text("2.root.json"));
    late.try_audit(&[]).exits(
        0,
        "from timestamp 4; to audit earlier ones, start a new history with an older trusted --root",
    );
}
