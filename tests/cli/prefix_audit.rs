//! The auditor and the node, with a prefix tree.

use std::collections::BTreeSet;

use crate::support::*;

fn registry(shape: Shape) -> (Repository, Watch) {
    let mut repository = Repository::new(shape);
    repository.add_bulk(300);
    repository.release(&[("app", 3)]);
    let watch = Watch::new(&repository);
    watch.signs();
    (repository, watch)
}

fn tiles_of(repository: &Repository) -> BTreeSet<String> {
    prefix::cut(&prefix::tree(&repository.leaves())).1.into_keys().collect()
}

fn tiles_asked(watch: &Watch) -> Vec<String> {
    let mut asked =
        Vec::from_iter(watch.server.asked().into_iter().filter(|name| name.starts_with("tiles/")));
    asked.sort();
    asked
}

fn release_the_tree(repository: &mut Repository, tree: &Value) {
    repository.prepare(&[]);
    repository.write_tiles(tree);
    repository.stamp();
}

/// Gives the evidence, once it has verified.
#[track_caller]
fn convicts(watch: &Watch, kind: &str) -> Value {
    watch.refuses(kind);
    let incident = watch.incidents().into_iter().rfind(|incident| incident["kind"] == kind).unwrap();
    let text = watch.admin(&[&"incidents", &"export", &incident["id"].as_str().unwrap()]).ok().out;
    run(&[&"evidence", &"verify", &watch.write("proof", &text), &"--root", &watch.root]).ok();
    serde_json::from_str(&text).unwrap()
}

#[test]
fn each_tile_is_read_once_in_either_mode_and_the_changes_are_on_record() {
    let (mut repository, watch) = registry(TILED);
    assert_eq!(tiles_asked(&watch), Vec::from_iter(tiles_of(&repository)));
    let watch = watch.with(&[&"--leaves=listing"]);
    let before = tiles_of(&repository);
    repository.release(&[("web", 2), ("app", 4), ("bulk-new", 1)]);
    assert_eq!(watch.signs()["merkle_root"], repository.timestamp["merkle_root"]);
    assert_eq!(tiles_asked(&watch), Vec::from_iter(&tiles_of(&repository) - &before));
    let changes = watch.start().wait_for("changes", 200);
    let role =
        |name, previous: Option<u64>, found| json!({"name": name, "previous": previous, "found": found});
    assert_eq!(
        changes[1]["roles"],
        json!([role("app", Some(3), 4), role("bulk-new", None, 1), role("web", Some(1), 2)])
    );
}

#[test]
fn history_carries_on_between_any_two_shapes() {
    for (first, second) in
        [PLAIN, LISTING_ONLY, TILED_WITH_A_SNAPSHOT].into_iter().flat_map(|it| [(it, TILED), (TILED, it)])
    {
        let (mut repository, watch) = registry(first);
        let watch = watch.with(&if first.merkle_files { vec![&"--leaves=listing" as _] } else { vec![] });
        repository.shape = second;
        repository.release(&[("app", 2)]);
        convicts(&watch, "rollback");
        let version = repository.versions.remove("bulk00007").unwrap();
        repository.release(&[("app", 3)]);
        convicts(&watch, "role_removed");
        repository.release(&[("bulk00007", version), ("lib", 2)]);
        assert_eq!(watch.signs()["leaves"], 305);
        repository.shape = first;
        repository.release(&[("lib", 1)]);
        convicts(&watch, "rollback");
    }
}

#[test]
fn known_tiles_in_a_wrong_place_are_convicted_and_the_evidence_cannot_be_bent() {
    let (mut repository, watch) = registry(TILED);
    let right = prefix::tree(&repository.leaves());
    let [bit, left, other] = [0, 1, 2].map(|place| right[place].clone());
    let twice = json!([bit, left, left]);
    for wrong in [json!([bit, other, left]), json!([1, left, other]), json!([0, right, right]), twice] {
        release_the_tree(&mut repository, &wrong);
        let mut evidence = convicts(&watch, "inconsistent_tree");
        evidence["offending"] =
            json!({"timestamp": repository.files.text("1.timestamp.json"), "proof": right.to_string()});
        run(&[&"evidence", &"verify", &watch.write("bent", evidence.to_string()), &"--root", &watch.root])
            .exits(1, "nothing that a right tree could not have");
    }
}

#[test]
fn a_tile_that_is_missing_or_wrong_proves_nothing_and_hides_no_fall() {
    for shape in [TILED, TILED_WITH_A_SNAPSHOT] {
        let (mut repository, watch) = registry(shape);
        repository.release(&[("lib", 2)]);
        let path = repository.tiles_towards("lib").pop().unwrap();
        let tile = String::from_utf8(repository.files.take(&path)).unwrap();
        watch.refuses("missing_file");
        repository.files.put(&path, tile.replace(r#""lib","version":2"#, r#""lib","version":0"#));
        watch.refuses("hash_mismatch");

        assert!(!repository.tiles_towards("app").contains(&path));
        repository.release(&[("app", 2)]);
        repository.files.take(&path);
        repository.files.0.lock().unwrap().retain(|name, _| !name.ends_with("snapshot.json"));
        convicts(&watch, "rollback");
    }
}

#[test]
fn a_snapshot_convicts_without_the_tiles_and_must_hold_their_leaves() {
    let (mut repository, watch) = registry(TILED_WITH_A_SNAPSHOT);
    let earlier = prefix::tree(&repository.leaves());
    repository.release(&[("app", 2)]);
    repository.files.take(&repository.tiles_towards("app")[0]);
    convicts(&watch, "rollback");
    repository.versions.insert("app".into(), 4);
    release_the_tree(&mut repository, &earlier);
    convicts(&watch, "inconsistent_tree");
}

#[test]
fn a_fall_has_evidence_whatever_stands_beside_the_tree() {
    let (mut repository, watch) = registry(TILED_WITH_A_SNAPSHOT);
    let honest_snapshot = repository.timestamp["meta"].clone();
    repository.prepare(&[("app", 2)]);
    let top = repository.tiles_towards("app").remove(0);
    let fallen_snapshot = repository.timestamp["meta"].clone();
    repository.timestamp["meta"] = honest_snapshot;
    repository.stamp();
    convicts(&watch, "rollback");

    // The snapshot's sorted root, as if it were a prefix tree's.
    repository.timestamp =
        json!({"meta": fallen_snapshot, "merkle_root": format!("mpt:{}", merkle_root(&repository.leaves()))});
    repository.stamp();
    convicts(&watch, "rollback");

    repository.keys.insert("snapshot", vec![Key::new()]);
    repository.release(&[]);
    let tile = repository.files.take(&top);
    watch.refuses("bad_signature");
    repository.files.put(&top, tile);
    convicts(&watch, "rollback");
}

#[test]
fn a_bad_copy_is_taken_from_another_mirror_and_limits_are_named() {
    let mut repository = Repository::new(TILED);
    repository.add_bulk(300);
    repository.release(&[]);
    let watch = Watch::new(&repository);
    let mirror = Server::new(&repository.files.frozen());
    for (flag, setting) in [("--max-tile-size=1000", "max_tile_size"), ("--max-leaves=304", "max_leaves")] {
        watch.try_audit(&[&flag]).exits(3, setting);
    }
    repository.files.put(&repository.tiles_towards("app").pop().unwrap(), "[");
    watch.try_audit(&[&"--mirror", &mirror.url()]).ok();
}

#[test]
fn a_late_auditor_skips_trees_that_are_gone_but_not_an_outage() {
    let (mut repository, watch) = registry(TILED);
    repository.release(&[("app", 9)]);
    let top = repository.tiles_towards("app").remove(0);
    repository.files.take(&top);
    repository.release(&[("app", 10)]);
    watch
        .server
        .intercept(move |request, stream| (request.name == top).then(|| final_reply(stream, 500, "", b"")));
    watch.refuses("unreachable");
    watch.server.mend();
    assert_eq!(watch.signs()["skipped"], 1);
}

#[test]
fn a_node_serves_the_tiles_of_its_last_two_releases_and_keeps_no_others() {
    let (mut repository, watch) = registry(TILED);
    let node = watch.start();
    let mut trees = Vec::new();
    let mut sizes = Vec::new();
    for version in 4..12 {
        node.serves(&repository.release(&[("app", version), ("bulk00001", 5 + version)]));
        trees.push(tiles_of(&repository));
        let kept = Vec::from_iter(trees.iter().rev().take(2).flatten());
        for path in trees.iter().flatten().collect::<BTreeSet<_>>() {
            let reply = node.get(&format!("metadata/{path}"));
            match kept.contains(&path) {
                true => assert_eq!(
                    (reply.body, reply.head.contains("immutable")),
                    (repository.files.text(path), true)
                ),
                false => assert_eq!(reply.status, 302),
            }
        }
        let backup = watch.path().join(format!("backup-{version}"));
        watch.admin(&[&"backup", &backup]).ok();
        sizes.push(backup.metadata().unwrap().len());
    }
    drop(node);

    // A backup has what is served, and only what is served.
    let restored = Watch::new(&repository);
    restored.admin(&[&"restore", &watch.path().join("backup-11"), &"--keep-key"]).ok();
    restored.server.fail("", 503);
    let node = restored.start();
    for (role, leaf) in [("app", Some(json!({"name": "app", "version": 11}))), ("no/such role", None)] {
        let read = &mut |path: &str| node.get(&format!("metadata/{path}")).body;
        assert_eq!(prefix::look_up(&repository.timestamp["merkle_root"], role, read), leaf);
        let answer = node.wait_for(&format!("proofs/{}", role.replace(' ', "%20")), 200);
        assert_eq!(answer["merkle_root"], format!("mpt:{}", prefix::hash(&answer["proof"])));
        assert_eq!(
            (&answer["merkle_root"], &answer["timestamp_version"]),
            (&repository.timestamp["merkle_root"], &json!(9))
        );
        assert_eq!(prefix::look_up(&answer["proof"], role, &mut |_| panic!("not whole")), leaf);
    }
    assert!(sizes[7] - sizes[2] < 5 * 4000, "{sizes:?}");
}

#[test]
fn check_reads_the_tree() {
    let (mut repository, watch) = registry(TILED);
    let served = Server::new(&repository.files.frozen());
    let staged = watch.path().join("staged");
    for (version, code, saying) in
        [(2, 1, "fell from version 3 to 2"), (4, 0, r#"role "app" goes from version 3 to 4"#)]
    {
        repository.timestamp_version = 1;
        repository.release(&[("app", version)]);
        repository.files.write_to(&staged);
        run(&[&"check", &staged, &"--against", &served.url(), &"--root", &watch.root]).exits(code, saying);
    }
}
