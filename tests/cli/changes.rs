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
    let (backup, restored) = (watch.path().join("backup"), Watch::new(&repository));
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
        last(&watch)["root_changes"],
        json!([format!("root 3: its expiry moves from {FUTURE} to 2098-01-01T00:00:00Z")])
    );
    assert_eq!(node.metric("root_key_changes_total", ""), 0.0);

    let keyless =
        Key { public: json!({"keytype": "sigstore-oidc", "keyval": {"identity": "x"}}), ..Key::new() };
    let (old, new) =
        (repository.keys["timestamp"][0].id.clone(), [Key::new(), Key::new(), keyless.labelled("keyless")]);
    repository.timestamp_threshold = 2;
    repository.set_keys("timestamp", new.to_vec());
    eventually(|| (node.metric("root_key_changes_total", "") == 1.0).then_some(()));
    node.signs(&repository.release(&[("app", 1)]));
    let entry = last(&watch);
    assert_eq!((&entry["first_of_epoch"], &entry["roles"]), (&json!(true), &json!([])));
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
