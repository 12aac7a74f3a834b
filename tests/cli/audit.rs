//! The rules for leaves, snapshots and expiry.

use crate::support::*;

#[test]
fn every_shape_signs_what_rises_and_refuses_what_falls() {
    for shape in SHAPES {
        let (mut repository, watch) = signed(shape);
        assert_eq!(watch.signs()["audited"], json!([]));
        assert_eq!(watch.server.asked(), ["2.root.json", "timestamp.json"], "{shape:?}");
        repository.release(&[("lib", 7)]);
        assert_eq!(watch.signs()["leaves"], 5);

        repository.release(&[("lib", 6), ("web", 9)]);
        let finding = watch.refuses("rollback");
        assert_eq!(json!([finding["role"], finding["previous"], finding["found"]]), json!(["lib", 7, 6]));
        assert_eq!(watch.refuses("rollback"), finding);
        // The refused tree's raise of `web` was never remembered.
        repository.release(&[("lib", 7), ("web", 1)]);
        watch.signs();

        repository.versions.remove("app-cli");
        repository.release(&[]);
        assert_eq!(watch.refuses("role_removed")["role"], "app-cli");
        assert_eq!(watch.incidents().len(), 2);
    }
}

#[test]
fn history_carries_across_a_change_of_shape() {
    let (mut repository, watch) = signed(PLAIN);
    for (shape, version) in [(LISTED, 4), (BOTH, 5), (PLAIN, 6)] {
        repository.shape = shape;
        repository.snapshot_version = repository.timestamp_version;
        repository.release(&[("app", version - 2)]);
        watch.refuses("rollback");
        repository.release(&[("app", version)]);
        watch.signs();
    }
}

#[test]
fn dropping_the_snapshot_does_not_launder_its_version() {
    let (mut repository, watch) = signed(BOTH);
    repository.snapshot_version = 20;
    repository.release(&[]);
    repository.shape = LISTED;
    repository.release(&[("lib", 2)]);
    watch.signs();
    repository.shape = BOTH;
    repository.snapshot_version = 9;
    repository.release(&[]);
    let finding = watch.refuses("rollback");
    assert_eq!(json!([finding["role"], finding["previous"], finding["found"]]), json!(["snapshot", 21, 10]));
}

#[test]
fn a_tree_of_many_pages_is_compared_across_shifts() {
    let mut repository = Repository::new(LISTING_ONLY);
    repository.add_bulk(3000);
    repository.release(&[]);
    let watch = Watch::new(&repository);
    watch.signs();
    repository.release(&[("bulk00000a", 1), ("bulk02500", 6)]);
    assert_eq!(watch.signs()["leaves"], 3006);
    let fallen: Vec<_> = (1000..1150).map(|number| format!("bulk{number:05}")).collect();
    repository
        .release(&fallen.iter().map(|role| (role.as_str(), 4)).chain([("aardvark", 1)]).collect::<Vec<_>>());
    let report = watch.audit();
    assert_eq!((kinds(&report["findings"]), &report["finding_count"]), (vec!["rollback"; 100], &json!(150)));
}

#[test]
fn a_delta_is_used_only_if_it_gives_the_root() {
    let (mut repository, watch) = signed(LISTING_ONLY);
    let leaf = |name, version| json!({"name": name, "version": version});
    let mut release = |changes, delta: &[Value]| {
        let header = json!({"from": repository.timestamp["merkle_root"]});
        repository.release(changes);
        repository.put(
            repository.timestamp_version,
            "leaves-delta.jsonl",
            lines(&[&[header], delta].concat()),
        );
    };
    let read_listing = || watch.server.asked().iter().any(|name| name.ends_with("leaves.jsonl"));
    release(&[("app", 4), ("zoo", 1)], &[leaf("app", 4), leaf("zoo", 1)]);
    watch.signs();
    assert!(!read_listing());
    release(&[("app", 5), ("lib", 2)], &[leaf("lib", 2), leaf("app", 5)]);
    watch.signs();
    assert!(read_listing());
    release(&[("app", 2), ("lib", 3)], &[leaf("lib", 3)]);
    watch.refuses("rollback");
}

#[test]
fn a_hidden_second_leaf_is_never_signed() {
    for (shape, kind) in
        [(BOTH, "inconsistent_tree"), (LISTED, "inconsistent_tree"), (WALKED, "root_mismatch")]
    {
        let (mut repository, watch) = signed(shape);
        repository.prepare(&[]);
        repository.write_tree(&[vec![json!({"name": "app", "version": 1})], repository.leaves()].concat());
        repository.stamp();
        watch.refuses(kind);
    }
}

#[test]
fn one_path_convicts_when_the_names_are_withheld() {
    for (shape, withheld) in
        [(BOTH, "2.snapshot.json"), (LISTED, "2.leaves.jsonl"), (WALKED, "2.web-snapshot.json")]
    {
        let (mut repository, watch) = signed(shape);
        repository.release(&[("app", 2)]);
        repository.files.put(withheld, "{}");
        assert_eq!(watch.refuses("rollback")["role"], "app");
    }
}

#[test]
fn unsigned_lies_are_never_violations() {
    let cases = [
        (LISTING_ONLY, "2.leaves.jsonl", "root_mismatch"),
        (BOTH, "2.app-snapshot.json", "root_mismatch"),
        (PLAIN, "2.snapshot.json", "hash_mismatch"),
    ];
    for (shape, file, kind) in cases {
        let (mut repository, watch) = signed(shape);
        repository.release(&[("app", 47)]);
        let honest = repository.files.text(file);
        repository.files.put(file, honest.replace(":47", ":1 ").replace(": 47", ": 1 "));
        assert!(watch.refuses(kind)["message"].as_str().unwrap().contains(file));
        repository.files.take(file);
        watch.refuses("missing_file");
        repository.files.put(file, honest);
        watch.signs();
    }
}

#[test]
fn a_replayed_snapshot_of_an_earlier_epoch_is_no_violation() {
    for shape in [PLAIN, BOTH] {
        let mut repository = Repository::new(shape);
        repository.pins_snapshot = false;
        repository.snapshot_version = 1;
        repository.release(&[]);
        let watch = Watch::new(&repository);
        let old = repository.files.text("2.snapshot.json");
        watch.signs();
        repository.rotate("timestamp");
        repository.snapshot_version = 0;
        repository.release(&[("app", 5)]);
        watch.signs();
        repository.release(&[("app", 6)]);
        repository.files.put("2.snapshot.json", old);
        watch.refuses("stale");
    }
}

#[test]
fn expired_metadata_moves_history_but_is_not_signed() {
    for role in ["root", "timestamp", "snapshot"] {
        let (mut repository, watch) = signed(PLAIN);
        repository.prepare(&[("app", 8)]);
        match role {
            "root" => repository.write_root(json!({"expires": PAST})),
            "snapshot" => repository.write_snapshot(json!({"expires": PAST})),
            _ => repository.timestamp["expires"] = PAST.into(),
        }
        repository.stamp();
        assert!(watch.refuses("expired")["message"].as_str().unwrap().starts_with(role));
        repository.write_root(json!({}));
        if role == "root" {
            watch.signs();
        }
        repository.release(&[("app", 7)]);
        watch.refuses("rollback");
    }
}

#[test]
fn new_hashes_at_one_version_only_warn_and_a_legacy_root_entry_may_go() {
    let mut repository = Repository::new(PLAIN);
    repository.extras.insert("app".into(), json!({"hashes": {"sha256": "aa"}}));
    repository.release(&[("root", 1)]);
    // The release wrote a role of that name over the root.
    repository.root_version = 0;
    repository.write_root(json!({}));
    let watch = Watch::new(&repository);
    watch.signs();
    repository.versions.remove("root");
    repository.extras.insert("app".into(), json!({"hashes": {"sha256": "bb"}}));
    repository.release(&[]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["role_rewritten"]);
}

#[test]
fn policies_refuse_jumps_and_long_lifetimes_but_hide_no_rollback() {
    let (mut repository, watch) = signed(LISTED);
    let watch = watch.with(&[&"--max-version-jump=10"]);
    repository.release(&[("app", 14)]);
    watch.refuses("policy");
    repository.release(&[("app", 13)]);
    watch.signs();
    watch.try_audit(&[&"--max-lifetime=14d"]).ok();
    repository.stamp();
    watch.try_audit(&[&"--max-lifetime=14d"]).exits(3, "max_lifetime");
    repository.timestamp_version = 500;
    repository.release(&[]);
    watch.refuses("policy");
    repository.release(&[("app", 1)]);
    watch.refuses("rollback");
}

#[test]
fn awkward_names_work_over_http_and_from_a_directory_and_stay_text() {
    let names = ["a b", "a/b", "../up", "q?#", "é\"\\", "x.json", "\x1b[2J\n"];
    let mut repository = Repository::with_roles(WALKED, &names);
    repository.release(&[(names[6], 2)]);
    let watch = Watch::new(&repository);
    assert_eq!(watch.signs()["leaves"], 8);
    repository.release(&[(names[6], 1)]);
    assert!(
        !watch.try_audit(&[]).exits(1, r#"role "\u{1b}[2J\n" fell from version 2 to 1"#).out.contains('\x1b')
    );

    let mut repository = Repository::with_roles(BOTH, &["a b", "a/b", "../up"]);
    repository.release(&[]);
    let folder = watch.path().join("copy");
    repository.files.write_to(&folder);
    run(&[&"audit", &folder, &"--root", &folder.join("1.root.json"), &"--state", &folder.join("state")])
        .exits(0, "4 roles");
}

#[test]
fn a_delta_that_shifts_whole_pages_keeps_them() {
    let mut repository = Repository::new(LISTING_ONLY);
    repository.add_bulk(3000);
    let from = json!({"from": repository.release(&[])["merkle_root"]});
    let watch = Watch::new(&repository);
    watch.signs();
    repository.versions.extend((0..1024).map(|number| (format!("bulk-{number:04}"), 1)));
    repository.release(&[]);
    let delta: Vec<_> =
        [from].into_iter().chain(repository.leaves().into_iter().skip(2).take(1024)).collect();
    repository.put(2, "leaves-delta.jsonl", lines(&delta));
    repository.files.take("2.leaves.jsonl");
    watch.signs();
    repository.release(&[("bulk02000", 4)]);
    watch.refuses("rollback");
}

#[test]
fn a_snapshot_named_only_by_version_is_read_for_each_timestamp() {
    let mut repository = Repository::new(PLAIN);
    repository.pins_snapshot = false;
    repository.release(&[("app", 3)]);
    repository.stamp();
    let watch = Watch::new(&repository);
    watch.signs();
    repository.snapshot_version -= 1;
    repository.release(&[("app", 2)]);
    watch.refuses("rollback");
}

#[test]
fn an_unsigned_snapshot_cannot_contradict_the_tree() {
    let (mut repository, watch) = signed(BOTH);
    repository.pins_snapshot = false;
    repository.release(&[("app", 47)]);
    repository.files.put("2.snapshot.json", repository.files.text("2.snapshot.json").replace(": 47", ": 1"));
    watch.refuses("bad_signature");
}

#[test]
fn one_snapshot_may_be_named_in_other_words() {
    let (mut repository, watch) = signed(PLAIN);
    repository.pins_snapshot = false;
    repository.write_snapshot(json!({}));
    repository.stamp();
    watch.signs();
}

#[test]
fn listing_mode_asks_for_no_merkle_file_when_the_snapshot_is_missing() {
    let (mut repository, watch) = signed(Shape { merkle_files: false, ..BOTH });
    repository.release(&[("app", 4)]);
    repository.files.take("2.snapshot.json");
    watch.refuses("missing_file");
    assert!(!watch.server.asked().iter().any(|name| name.ends_with("-snapshot.json")));
}

#[test]
fn a_git_checkout_of_tuf_on_ci_is_audited() {
    let mut repository = Repository::new(PLAIN);
    let watch = Watch::on_disk(&repository);
    repository.rotate("timestamp");
    for (version, folder, code, saying) in [(3, "", 0, "root 2"), (2, "metadata", 1, "from version 3 to 2")] {
        repository.release(&[("app", version)]);
        repository.write_a_checkout(watch.path());
        let audit = run(&[
            &"audit",
            &watch.path().join(folder),
            &"--root",
            &watch.root,
            &"--state",
            &watch.state,
            &"--deep",
        ]);
        assert!(!audit.exits(code, saying).out.contains("warning"));
    }
}
