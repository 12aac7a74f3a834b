//! Key rotations, and what they do to history.

use crate::support::*;

#[test]
fn only_a_revocation_resets_history() {
    type Change = fn(&mut Repository);
    let cases: [(Shape, Change, bool); 8] = [
        (BOTH, |it| it.rotate("timestamp"), true),
        (PLAIN, |it| it.rotate("snapshot"), true),
        (BOTH, |it| it.rotate("snapshot"), false),
        (PLAIN, |it| it.rotate("targets"), false),
        (BOTH, |it| it.set_keys("timestamp", vec![it.keys["timestamp"][0].labelled("new")]), false),
        (BOTH, |it| it.set_keys("timestamp", vec![it.keys["timestamp"][0].clone(), Key::new()]), false),
        (BOTH, |it| it.write_root(json!({"note": 1})), false),
        (LISTED, |it| it.rotate("timestamp"), true),
    ];
    for (shape, change, resets) in cases {
        let (mut repository, watch) = signed(shape);
        change(&mut repository);
        repository.release(&[("app", 1)]);
        let report = watch.audit();
        assert_eq!(
            json!([report["verdict"], report["epoch"]]),
            if resets { json!(["ok", 2]) } else { json!(["violation", 1]) }
        );
    }
}

#[test]
fn a_snapshot_rotation_under_a_tree_is_not_saved_up() {
    let (mut repository, watch) = signed(BOTH);
    repository.rotate("snapshot");
    repository.shape = PLAIN;
    repository.release(&[]);
    watch.signs();
    repository.write_root(json!({}));
    repository.release(&[("app", 1)]);
    watch.refuses("rollback");
}

#[test]
fn a_replay_from_before_a_reset_is_stale() {
    let (mut repository, watch) = signed(PLAIN);
    repository.timestamp_version = 900;
    repository.stamp();
    watch.signs();
    let fast_forwarded = repository.files.text("timestamp.json");
    repository.rotate("snapshot");
    repository.timestamp_version = 0;
    repository.release(&[("app", 1)]);
    watch.signs();
    repository.files.put("timestamp.json", fast_forwarded);
    watch.refuses("stale");
}

#[test]
fn a_recovery_published_during_a_poll_is_no_false_alarm() {
    let (mut repository, watch) = signed(PLAIN);
    repository.snapshot_version = 900;
    repository.release(&[]);
    watch.signs();
    let repository = std::sync::Mutex::new(Some(repository));
    watch.server.intercept(move |request, _| {
        if let Some(mut repository) = repository.lock().unwrap().take_if(|_| request.name == "timestamp.json")
        {
            repository.rotate("snapshot");
            (repository.snapshot_version, repository.timestamp_version) = (1, 0);
            repository.release(&[]);
        }
        None
    });
    assert_eq!(watch.signs()["epoch"], 2);
}

#[test]
fn a_root_must_follow_from_the_one_before() {
    let (mut repository, watch) = signed(PLAIN);
    repository.files.put("2.root.json", repository.files.text("1.root.json"));
    watch.refuses("malformed");
    repository.rotate("root");
    watch.refuses("bad_signature");
    watch.server.fail("2.root.json", 502);
    watch.refuses("unreachable");
    watch.server.fail("2.root.json", 403);
    watch.signs();
}

#[test]
fn withholding_the_root_of_a_recovery_is_no_false_alarm() {
    let (mut repository, watch) = signed(PLAIN);
    repository.release(&[]);
    watch.signs();
    repository.rotate("snapshot");
    repository.snapshot_version = 0;
    repository.release(&[("app", 1)]);
    watch.server.fail("2.root.json", 404);
    watch.refuses("bad_signature");
    watch.server.mend();
    watch.signs();
}

#[test]
fn new_keys_may_sign_an_old_body_afresh() {
    let (mut repository, watch) = signed(LISTED);
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
    repository.rotate("timestamp");
    repository.timestamp_version -= 1;
    repository.stamp();
    watch.signs();
}

#[test]
fn a_new_auditor_does_not_walk_back_across_a_reset() {
    let mut repository = Repository::new(LISTED);
    let lasting = repository.keys["timestamp"][0].clone();
    repository.set_keys("timestamp", vec![lasting.clone(), Key::new()]);
    repository.release(&[("app", 900)]);
    repository.set_keys("timestamp", vec![lasting]);
    repository.release(&[("app", 2)]);
    assert_eq!(Watch::new(&repository).signs()["audited"], json!([2]));
}

#[test]
fn a_stale_timestamp_does_not_open_the_next_epoch() {
    let mut repository = Repository::new(LISTED);
    let lasting = repository.keys["timestamp"][0].clone();
    repository.set_keys("timestamp", vec![lasting.clone(), Key::new()]);
    repository.release(&[("app", 1)]);
    let old = repository.files.take("1.timestamp.json");
    repository.release(&[("app", 5)]);
    let watch = Watch::new(&repository);
    watch.signs();
    repository.files.put("timestamp.json", old);
    watch.refuses("stale");
    repository.set_keys("timestamp", vec![lasting]);
    watch.refuses("stale");
    repository.files.put("timestamp.json", repository.files.text("2.timestamp.json"));
    assert_eq!(watch.signs()["epoch"], 3);
}

#[test]
fn swapping_an_auditor_that_this_one_was_never_told_of_resets_nothing() {
    let (mut repository, watch) = signed(BOTH);
    let second = Key::new();
    repository.add_auditors(&[Key::new()]);
    repository.add_auditors(std::slice::from_ref(&second));
    repository.release(&[("app", 2)]);
    watch.with(&[&"--co-auditor", &second.id]).refuses("rollback");
}
