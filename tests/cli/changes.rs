//! The record of what each release changed.

use crate::support::*;

fn changes(watch: &Watch) -> Vec<Value> {
    watch.admin(&[&"changes", &"--json"]).ok().json_lines()
}

fn last(watch: &Watch) -> Value {
    changes(watch).pop().unwrap()
}

#[test]
fn each_passed_release_has_an_entry_with_its_roles() {
    for shape in SHAPES {
        let (mut repository, watch) = signed(shape);
        repository.release(&[("app", 4), ("lib", 7)]);
        watch.signs();
        repository.release(&[("app", 1)]);
        watch.refuses("rollback");
        repository.release(&[("app", 4)]);
        watch.signs();
        let entries = changes(&watch);
        assert_eq!(Vec::from_iter(entries.iter().map(|it| &it["timestamp_version"])), [1, 2, 4]);
        let roles =
            json!([{"name": "app", "previous": 3, "found": 4}, {"name": "lib", "previous": 1, "found": 7}]);
        assert_eq!(Vec::from_iter(entries.iter().map(|it| &it["roles"])), [&json!([]), &roles, &json!([])]);
        let text = watch.admin(&[&"changes"]).exits(0, "role \"lib\" goes from version 1 to 7").out;
        assert!(!text.contains("timestamp 4"));
        watch.admin(&[&"changes", &"--all", &"--name=default"]).exits(0, "timestamp 4: a refresh");
    }
}

#[test]
fn long_lists_are_counted_and_the_record_pages_and_outlasts_a_restore() {
    let (mut repository, watch) = signed(PLAIN);
    repository.add_bulk(250);
    repository.release(&[]);
    repository.stamp();
    watch.signs();
    let backup = watch.path().join("backup");
    let restored = Watch::new(&repository);
    watch.admin(&[&"backup", &backup]).ok();
    restored.admin(&[&"restore", &backup]).ok();
    // A new key signs the last release again, which is no new release.
    let node = restored.start();
    node.polls();
    assert_eq!(node.wait_for("changes", 200), json!(changes(&watch)));
    let page = node.wait_for("changes?from=2&limit=1", 200);
    let [entry] = &page.as_array().unwrap()[..] else { panic!("{page}") };
    assert_eq!((entry["roles"].as_array().unwrap().len(), &entry["role_count"]), (100, &json!(250)));
    assert_eq!(entry["roles"][0], json!({"name": "bulk00000", "previous": null, "found": 5}));
}

#[test]
fn a_new_root_is_described_and_a_new_epoch_lists_no_roles() {
    let mut repository = Repository::new(PLAIN);
    repository.rotate("targets");
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    let node = watch.start();
    node.polls();
    assert_eq!((&last(&watch)["root_changes"], node.metric("root_key_changes_total", "")), (&json!([]), 0.0));

    repository.keys.insert("targets", vec![repository.keys["targets"][0].labelled("renamed")]);
    repository.write_root(json!({"expires": "2098-01-01T00:00:00Z"}));
    node.signs(&repository.stamp());
    assert_eq!(
        changes(&watch)[1]["root_changes"],
        json!([format!("root 3: its expiry moves from {FUTURE} to 2098-01-01T00:00:00Z")])
    );
    let times = || {
        ["root_key_change", "epoch_reset"]
            .map(|it| node.metric(&format!("last_{it}_timestamp_seconds"), "") > 0.0)
    };
    assert_eq!((node.metric("root_key_changes_total", ""), times()), (0.0, [false; 2]));

    let keyless =
        Key { public: json!({"keytype": "sigstore-oidc", "keyval": {"identity": "x"}}), ..Key::new() };
    let old = repository.keys["timestamp"][0].id.clone();
    let new = [Key::new(), Key::new(), keyless.labelled("keyless")];
    repository.timestamp_threshold = 2;
    repository.set_keys("timestamp", new.to_vec());
    eventually(|| (node.metric("root_key_changes_total", "") == 1.0).then_some(()));
    let entry = last(&watch);
    assert_eq!((&entry["root_only"], &entry["timestamp_version"]), (&json!(true), &json!(2)));
    node.signs(&repository.release(&[("app", 1)]));
    assert_eq!((&last(&watch)["first_of_epoch"], &last(&watch)["roles"]), (&json!(true), &json!([])));
    assert_eq!(times(), [true; 2]);
    for words in [
        format!("key \"{old}\" is removed"),
        "key \"keyless\" is added".into(),
        "threshold goes from 1 to 2".into(),
    ] {
        assert!(
            entry["root_changes"]
                .as_array()
                .unwrap()
                .contains(&json!(format!("root 4: the timestamp {words}")))
        );
    }
}

#[test]
fn a_root_stands_at_its_release_or_says_that_it_covers_several() {
    let (mut repository, watch) = signed(PLAIN);
    repository.rotate("targets");
    repository.release(&[("targets", 2)]);
    watch.signs();
    repository.stamp();
    repository.rotate("targets");
    repository.release(&[("targets", 3)]);
    watch.signs();
    repository.stamp();
    repository.files.take("5.timestamp.json");
    repository.release(&[("app", 4)]);
    watch.signs();
    let line = |it: &Value| {
        let has_a_root = it["root_changes"] != json!([]);
        format!("{} {} {has_a_root} {}", it["timestamp_version"], it["root_only"], it["covers_from"])
    };
    assert_eq!(
        Vec::from_iter(changes(&watch)[1..].iter().map(line)),
        ["2 false true null", "2 true true 3", "3 false false null", "4 false false null", "6 false false 5"]
    );
    watch
        .admin(&[&"changes"])
        .exits(0, "after timestamp 2: new root 3")
        .exits(0, "several releases, from timestamp 5");
}

#[test]
fn a_key_that_only_changes_its_type_is_named() {
    let (mut repository, watch) = signed(PLAIN);
    let point = "036b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296";
    for keytype in ["ecdsa-sha2-nistp256", "ecdsa"] {
        let public =
            json!({"keytype": keytype, "scheme": "ecdsa-sha2-nistp256", "keyval": {"public": point}});
        let spare = Key { public, ..Key::new() }.labelled(keytype);
        repository.set_keys("targets", vec![repository.keys["targets"][0].clone(), spare]);
    }
    watch.signs();
    assert_eq!(
        last(&watch)["root_changes"][0],
        "root 3: the targets key \"ecdsa\" changes its type from \"ecdsa-sha2-nistp256\" to \"ecdsa\""
    );
}

fn targets(watch: &Watch) -> Vec<String> {
    let line = |it: &Value| {
        format!("{} {} {}", it["path"].as_str().unwrap(), it["change"].as_str().unwrap(), it["watched"])
    };
    last(watch)["targets"].as_array().unwrap().iter().map(line).collect()
}

fn watching(pattern: &str, shape: Shape) -> (Repository, Watch) {
    let mut repository = Repository::new(shape);
    for path in ["app/kept", "app/changed", "app/gone"] {
        repository.offer("app", path, "one");
    }
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep", &"--watch", &pattern]);
    watch.signs();
    assert_eq!(targets(&watch), [""; 0]);
    (repository, watch)
}

#[test]
fn targets_are_compared_as_a_client_finds_them() {
    for shape in [PLAIN, UNVERSIONED] {
        let (mut repository, watch) = watching("app/*", shape);
        repository.offer("app", "app/changed", "two");
        repository.body("app")["targets"].as_object_mut().unwrap().remove("app/gone");
        repository.offer("lib", "lib/new", "one");
        repository.offer("lib", "app/kept", "not delegated to it");
        repository.release(&[("app", 2), ("lib", 2)]);
        watch.signs();
        assert_eq!(
            targets(&watch),
            ["app/changed changed true", "app/gone removed true", "lib/new added false"]
        );

        // Only the delegations change.
        let delegations = &mut repository.body("targets")["delegations"]["roles"];
        delegations[2]["paths"] = json!(["*/*"]);
        delegations.as_array_mut().unwrap().reverse();
        repository.release(&[("targets", 2)]);
        watch.signs();
        assert_eq!(targets(&watch), ["app/kept changed true"]);

        repository.rotate("timestamp");
        repository.offer("app", "app/changed", "three");
        repository.release(&[("app", 3)]);
        watch.signs();
        assert_eq!(targets(&watch), ["app/changed changed true"]);
        let node = watch.start();
        assert_eq!(node.metric("watched_changes_total", ""), 4.0);
        assert!(node.metric("last_watched_change_timestamp_seconds", "") > 0.0);
    }
}

#[test]
fn a_watched_change_is_told_when_it_comes_in_the_same_poll_as_a_rotation() {
    let (mut repository, watch) = watching("app/changed", PLAIN);
    repository.rotate("timestamp");
    repository.stamp();
    repository.offer("app", "app/changed", "two");
    repository.release(&[("app", 2)]);
    watch.signs();
    assert_eq!(targets(&watch), ["app/changed changed true"]);
}

#[test]
fn a_role_that_is_missing_for_a_while_loses_no_target_and_hides_no_change() {
    let (mut repository, watch) = watching("app/changed", PLAIN);
    repository.offer("app", "app/changed", "two");
    for version in [2, 3, 4] {
        repository.release(&[("app", version), ("lib", version)]);
        watch.server.fail("app.json", 404);
        assert_eq!(kinds(&watch.signs()["warnings"]), ["missing_role"]);
        assert_eq!(targets(&watch), [""; 0]);
    }
    watch.server.mend();
    watch.signs();
    assert_eq!(targets(&watch), ["app/changed changed true"]);
}

#[test]
fn watched_changes_are_never_cut_in_favour_of_others() {
    let (mut repository, watch) = watching("web/*", PLAIN);
    for (role, count) in [("app", 300), ("web", 150)] {
        (0..count).for_each(|number| repository.offer(role, &format!("{role}/{number}"), "one"));
    }
    repository.release(&[("app", 2), ("web", 2)]);
    watch.signs();
    let entry = last(&watch);
    let listed = targets(&watch);
    assert_eq!(
        (&entry["target_count"], &entry["watched_count"], listed.len()),
        (&json!(450), &json!(150), 150)
    );
    assert!(listed.iter().all(|line| line.starts_with("web/")));
    Watch::new(&repository).try_audit(&[&"--watch=web/*"]).exits(2, "add --deep");
}

#[test]
fn the_record_says_how_delegations_have_changed() {
    let (mut repository, watch) = watching("app/*", PLAIN);
    let key = repository.delegate.clone();
    let second = Key::new().labelled("second");
    let delegations = &mut repository.body("targets")["delegations"];
    delegations["keys"]["second"] = second.public.clone();
    delegations["roles"][0]["paths"] = json!(["app/*", "*"]);
    delegations["roles"][2]["keyids"] = json!([key.id, "second"]);
    delegations["roles"][2]["threshold"] = 2.into();
    delegations["roles"][3]["terminating"] = true.into();
    delegations["roles"][1] = second.signs(json!({"name": "new", "path_hash_prefixes": ["00"]}));
    delegations["roles"].as_array_mut().unwrap().swap(2, 3);
    repository.release(&[("targets", 2)]);
    watch.signs();
    let expected = [
        r#"the delegation to "app-cli" is removed"#,
        r#"in the delegation to "app", these paths are added: "*""#,
        r#"a delegation to "new" is added in place 2 of 4, for the hash prefixes "00", with a threshold of 1 from the keys "second""#,
        r#"in the delegation to "web", terminating is turned on"#,
        r#"in the delegation to "lib", the key "second" is added"#,
        r#"in the delegation to "lib", the threshold goes from 1 to 2"#,
        r#"the order changes, and the delegation to "web" now comes before "lib""#,
    ];
    assert_eq!(
        last(&watch)["delegation_changes"],
        json!(expected.map(|it| format!("role \"targets\": {it}")))
    );
    watch.admin(&[&"changes"]).exits(0, "7 changes to delegations").exits(0, expected[1]);
}
