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
