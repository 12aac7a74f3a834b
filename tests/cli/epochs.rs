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
    assert_eq!(watch.refuses("stale")["message"], "timestamp version 901 is from before a key rotation");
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
            repository.snapshot_version = 1;
            repository.timestamp_version = 0;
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

#[test]
fn after_a_snapshot_rotation_the_timestamp_key_alone_gains_nothing() {
    let (mut repository, watch) = signed(PLAIN);
    let [_, lasting] = repository.overlap("snapshot");
    repository.release(&[]);
    let old_snapshot = repository.timestamp.clone();
    repository.release(&[("app", 4)]);
    watch.signs();
    repository.set_keys("snapshot", vec![lasting]);
    assert_eq!(watch.signs()["epoch"], 1);

    repository.timestamp = old_snapshot;
    repository.stamp();
    assert!(watch.refuses("stale")["message"].as_str().unwrap().contains("only with a new snapshot"));
    repository.shape = LISTED;
    repository.release(&[("app", 1)]);
    watch.refuses("stale");
    repository.shape = PLAIN;
    repository.release(&[("app", 2)]);
    assert_eq!(watch.signs()["epoch"], 3);
}

#[test]
fn a_prepared_reset_lapses_when_a_timestamp_passes_without_it() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("snapshot");
    repository.shape = LISTED;
    repository.release(&[]);
    assert_eq!(watch.signs()["epoch"], 1);
    repository.shape = PLAIN;
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}

#[test]
fn a_key_that_stayed_opens_the_epoch_only_above_what_it_signed() {
    let (mut repository, watch) = signed(BOTH);
    let [_, lasting] = repository.overlap("timestamp");
    repository.release(&[]);
    let never_seen = repository.files.take("2.timestamp.json");
    repository.release(&[("app", 4)]);
    watch.signs();
    repository.set_keys("timestamp", vec![lasting]);
    repository.files.put("timestamp.json", never_seen);
    assert_eq!(
        watch.refuses("stale")["message"],
        "timestamp version 2 could be from before the key rotation in root version 3; a key that stayed must go \
         on above version 3"
    );
    assert!(!watch.server.asked().contains(&"1.timestamp.json".into()));
}

#[test]
fn a_role_may_go_with_a_gentle_rotation_whenever_the_auditor_polls() {
    for (role, shape) in [("timestamp", BOTH), ("snapshot", PLAIN)] {
        for timing in ["in step", "missed a release", "saw the root first"] {
            let (mut repository, watch) = signed(shape);
            let [_, lasting] = repository.overlap(role);
            repository.release(&[]);
            watch.signs();
            if timing == "missed a release" {
                repository.release(&[("app", 4)]);
            }
            repository.set_keys(role, vec![lasting]);
            if timing == "saw the root first" {
                watch.signs();
            }
            repository.versions.remove("lib");
            repository.release(&[("app", 5)]);
            assert_eq!(watch.signs()["epoch"], 3, "{role}, {timing}");
            repository.release(&[("app", 4)]);
            watch.refuses("rollback");
        }
    }
}

#[test]
fn a_hidden_root_makes_no_alarm_of_a_recovery_that_has_a_tree_or_uses_a_version_again() {
    for (shape, last_timestamp) in [(BOTH, 2), (PLAIN, 1)] {
        let (mut repository, watch) = signed(PLAIN);
        repository.snapshot_version = 900;
        repository.release(&[]);
        watch.signs();
        repository.rotate("snapshot");
        repository.shape = shape;
        repository.snapshot_version = 1;
        repository.timestamp_version = last_timestamp;
        repository.release(&[("app", 1)]);
        watch.server.fail("2.root.json", 404);
        assert_eq!(watch.audit()["verdict"], "unverifiable");
        watch.server.mend();
        watch.signs();
    }
}

#[test]
fn a_late_signature_needs_the_audited_snapshot_under_the_present_root() {
    let mut repository = Repository::new(BOTH);
    repository.pins_snapshot = false;
    repository.write_root(json!({"expires": PAST}));
    repository.release(&[]);
    let watch = Watch::new(&repository);
    let audited = repository.files.text("1.snapshot.json");
    watch.refuses("expired");
    let old_key = repository.keys["snapshot"].clone();
    repository.rotate("snapshot");
    watch.refuses("bad_signature");
    repository.write_snapshot(json!({"note": "another body"}));
    watch.refuses("hash_mismatch");
    repository.set_keys("snapshot", old_key);
    repository.files.put("1.snapshot.json", audited);
    assert_eq!(watch.signs()["audited"], json!([]));
}

#[test]
fn a_mistake_in_co_auditors_has_no_effect_once_it_is_removed() {
    for rotates_meanwhile in [false, true] {
        let (mut repository, watch) = signed(BOTH);
        let mistake = format!("--co-auditor={}", repository.keys["timestamp"][0].id);
        watch.try_audit(&[&mistake]).exits(3, "bad_signature");
        repository.rotate("timestamp");
        if rotates_meanwhile {
            watch.try_audit(&[&mistake]).exits(3, "bad_signature");
        }
        repository.release(&[("app", 1)]);
        assert_eq!(watch.signs()["epoch"], 2);
    }
}

#[test]
fn an_auditor_that_leaves_the_root_and_then_the_config_resets_nothing() {
    let (mut repository, watch) = signed(BOTH);
    let other = Key::new();
    repository.auditors = vec![other.clone()];
    for _ in 0..2 {
        repository.write_root(json!({}));
        watch.try_audit(&[&"--co-auditor", &other.id]).ok();
        repository.auditors.clear();
    }
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}

#[test]
fn a_new_auditor_with_a_late_root_reads_where_its_epoch_began() {
    let mut repository = Repository::new(LISTED);
    let [_, lasting] = repository.overlap("timestamp");
    repository.release(&[("app", 900)]);
    repository.set_keys("timestamp", vec![lasting]);
    repository.write_root(json!({}));
    repository.release(&[("app", 2)]);
    let first_audit = |repository: &Repository| {
        let watch = Watch::new(repository);
        watch.write("root.json", repository.files.text(&format!("{}.root.json", repository.root_version)));
        let report = watch.signs();
        json!([report["epoch"], report["audited"]])
    };
    assert_eq!(first_audit(&repository), json!([3, [2]]));
    repository.files.put("3.root.json", Repository::new(LISTED).files.text("1.root.json"));
    assert_eq!(first_audit(&repository), json!([4, [2]]));

    repository.rotate("timestamp");
    repository.write_root(json!({}));
    (0..2).for_each(|_| _ = repository.release(&[]));
    assert_eq!(first_audit(&repository), json!([5, [3, 4]]));
}

#[test]
fn a_timestamp_that_came_ahead_of_its_root_is_signed_once_the_root_is_there() {
    let (mut repository, watch) = signed(BOTH);
    let [_, lasting] = repository.overlap("timestamp");
    watch.signs();
    repository.set_keys("timestamp", vec![lasting]);
    (0..2).for_each(|_| _ = repository.release(&[]));
    let root = repository.files.take("3.root.json");
    let newest = repository.files.text("timestamp.json");
    watch.server.fail("snapshot.json", 404);
    watch.refuses("missing_file");
    watch.server.mend();
    repository.files.put("3.root.json", root);
    for timestamp in [repository.files.text("2.timestamp.json"), newest] {
        repository.files.put("timestamp.json", timestamp);
        watch.signs();
    }
}

#[test]
fn a_late_signature_sets_no_floor_for_the_next_epoch() {
    let (mut repository, watch) = signed(BOTH);
    let lasting = Key::new();
    repository.keys.get_mut("timestamp").unwrap().push(lasting.clone());
    repository.write_root(json!({"expires": PAST}));
    repository.release(&[]);
    watch.refuses("expired");
    repository.set_keys("timestamp", vec![lasting]);
    watch.signs();
    repository.release(&[("app", 1)]);
    watch.signs();
}

#[test]
fn an_earlier_root_that_only_lists_the_real_keys_is_not_believed() {
    let mut repository = Repository::new(BOTH);
    let forger = Key::new();
    let root_key = repository.keys["root"][0].clone();
    let keys = [(); 3].map(|()| Key::new());
    repository.root_version = 0;
    repository.keys.insert("timestamp", keys.to_vec());
    repository.set_keys("root", vec![root_key.clone(), forger.clone()]);
    let forged: Value = serde_json::from_str(&repository.files.text("1.root.json")).unwrap();
    repository.files.put("1.root.json", envelope(&forged["signed"], &[forger]));
    repository.timestamp_threshold = 2;
    repository.set_keys("root", vec![root_key]);
    repository.release(&[("app", 5)]);
    let watch = Watch::new(&repository);
    watch.write("root.json", repository.files.text("2.root.json"));
    watch.signs();
    repository.set_keys("timestamp", keys[1..].to_vec());
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}

#[test]
fn keys_that_went_before_a_snapshot_reset_do_not_add_up_with_those_after_it() {
    let mut repository = Repository::new(PLAIN);
    let keys = [(); 5].map(|()| Key::new());
    repository.root_version = 0;
    repository.timestamp_threshold = 2;
    repository.set_keys("timestamp", keys[..3].to_vec());
    repository.release(&[]);
    let watch = Watch::new(&repository);
    watch.signs();
    repository.set_keys("timestamp", keys[1..4].to_vec());
    repository.rotate("snapshot");
    repository.release(&[("app", 3)]);
    assert_eq!(watch.signs()["epoch"], 3);
    repository.set_keys("timestamp", keys[2..].to_vec());
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}
