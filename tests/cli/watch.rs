//! The ways in which a watched target could change in silence.

use std::collections::BTreeMap;

use crate::support::*;

/// Each watched change on record, as its timestamp's version, its path and what became of it.
fn told(watch: &Watch) -> Vec<String> {
    let mut lines = Vec::new();
    for entry in watch.admin(&[&"changes", &"--json"]).ok().json_lines() {
        for it in entry["targets"].as_array().into_iter().flatten().filter(|it| it["watched"] == true) {
            let path = it["path"].as_str().unwrap();
            let change = it["change"].as_str().unwrap();
            lines.push(format!("{} {path} {change}", entry["timestamp_version"]));
        }
    }
    lines
}

fn watching(pattern: &str) -> (Repository, Watch) {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/x", "good");
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep", &"--watch", &pattern]);
    watch.signs();
    (repository, watch)
}

fn is_in_doubt(node: &Node) -> bool {
    node.metric("watch_unknown_since_timestamp_seconds", "") > 0.0
}

#[test]
fn any_difference_is_a_change_and_the_record_names_it() {
    let (mut repository, watch) = watching("app/x");
    for (version, field, value) in [
        (2, "custom", json!({"use": "ca"})),
        (3, "length", json!(5)),
        (4, "hashes", json!({"sha256": sha256("good"), "sha512": "00"})),
    ] {
        repository.body("app")["targets"]["app/x"][field] = value;
        repository.release(&[("app", version)]);
        watch.signs();
        watch.admin(&[&"changes"]).exits(0, &format!("watched target \"app/x\" is changed ({field})"));
    }
    repository.body("targets")["targets"] = repository.body("app")["targets"].clone();
    repository.release(&[("targets", 2)]);
    watch.signs();
    watch.admin(&[&"changes"]).exits(0, "is changed (role, which is now \"targets\")");
}

#[test]
fn audits_without_deep_or_without_the_pattern_lose_no_change() {
    for flags in [&[][..], &["--deep"], &["--deep", "--watch=web/*"]] {
        let (mut repository, mut watch) = watching("app/*");
        let usual = std::mem::replace(&mut watch.flags, flags.iter().map(|it| it.to_string()).collect());
        repository.offer("app", "app/x", "evil");
        repository.release(&[("app", 2)]);
        watch.signs();
        watch.flags = usual;
        watch.signs();
        assert_eq!(told(&watch), ["2 app/x changed"], "{flags:?}");
    }
}

#[test]
fn a_new_pattern_tells_only_of_what_changes_from_then_on() {
    let (mut repository, watch) = watching("web/*");
    repository.offer("app", "app/y", "new");
    repository.release(&[("app", 2)]);
    let watch = watch.with(&[&"--watch=app/*"]);
    watch.signs();
    assert_eq!(told(&watch), ["2 app/y added"]);
}

#[test]
fn a_change_that_is_taken_back_between_two_polls_stands_at_its_releases() {
    let (mut repository, watch) = watching("app/*");
    for (version, content) in [(2, "evil"), (3, "good")] {
        repository.offer("app", "app/x", content);
        repository.offer("lib", "lib/x", content);
        repository.release(&[("app", version), ("lib", version)]);
    }
    watch.signs();
    assert_eq!(told(&watch), ["2 app/x changed", "3 app/x changed"]);
    watch.admin(&[&"changes"]).exits(0, "this covers several releases, from timestamp 2 on");
}

#[test]
fn another_publisher_cannot_use_up_the_key_sets() {
    let mut repository = Repository::new(PLAIN);
    let key = repository.delegate.clone();
    let thief = Key::new();
    let delegation = |key: &Key, paths| json!({"paths": [paths], "min_roles_in_agreement": 1, "roleinfo": [key.signs(json!({"rolename": "deep"}))]});
    let labels = Vec::from_iter((0..20).map(|number| thief.labelled(&number.to_string())));
    repository.body("app")["keys_for_delegations"] =
        labels.iter().map(|it| (it.id.clone(), it.public.clone())).collect();
    repository.body("app")["delegations"] = labels.iter().map(|key| delegation(key, "app/*")).collect();
    *repository.body("web") =
        json!({"keys_for_delegations": key.ring(), "delegations": [delegation(&key, "web/*")]});
    repository.offer("deep", "web/x", "good");
    repository.release(&[("deep", 1)]);
    let watch = Watch::new(&repository).with(&[&"--deep", &"--watch=web/*"]);
    watch.signs();
    repository.offer("deep", "web/x", "evil");
    repository.release(&[("deep", 2)]);
    let node = watch.start();
    eventually(|| (told(&watch) == ["2 web/x changed"]).then_some(()));
    assert!(!is_in_doubt(&node));
}

#[test]
fn a_role_that_comes_during_a_refusal_is_read() {
    let (mut repository, watch) = watching("app/x");
    repository.offer("app", "app/x", "evil");
    repository.release(&[("app", 2), ("lib", 2)]);
    watch.server.fail("app.json", 404);
    watch.signs();
    repository.release(&[("lib", 1)]);
    watch.server.mend();
    watch.refuses("rollback");
    assert_eq!(told(&watch), ["2 app/x changed"]);
}

#[test]
fn a_new_targets_key_that_signs_the_same_version_anew_is_a_change_and_a_warning() {
    let (mut repository, watch) = watching("app/x");
    repository.rotate("targets");
    repository.offer("targets", "app/x", "evil");
    repository.release(&[]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["role_rewritten"]);
    assert_eq!(told(&watch), ["2 app/x changed"]);
}

#[test]
fn a_file_that_is_replaced_in_place_is_a_warning_and_a_doubt() {
    let (mut repository, watch) = watching("app/x");
    repository.offer("app", "app/x", "evil");
    repository.prepare(&[]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["role_rewritten"]);
    let node = watch.start();
    assert!(is_in_doubt(&node));
    repository.release(&[("app", 2)]);
    eventually(|| (!is_in_doubt(&node)).then_some(()));
    assert_eq!(told(&watch), ["2 app/x changed"]);
}

#[test]
fn a_snapshot_that_is_swapped_upwards_is_a_warning_and_a_doubt() {
    let (mut repository, watch) = watching("app/x");
    repository.pins_snapshot = false;
    repository.release(&[]);
    let node = watch.start();
    node.polls();
    assert!(!is_in_doubt(&node));
    repository.versions.insert("app".into(), 2);
    repository.write_snapshot(json!({}));
    eventually(|| is_in_doubt(&node).then_some(()));
    assert_eq!(kinds(&node.polls()["warnings"]), ["role_rewritten"]);
}

#[test]
fn no_client_is_sent_to_a_watched_role_that_only_the_auditor_cannot_read() {
    let (mut repository, watch) = watching("app/*");
    repository.offer("app", "app/new", "evil");
    let timestamp = repository.release(&[("app", 2), ("lib", 2)]);
    for name in ["2.app.json", "2.lib.json"] {
        repository.files.put(name, repository.files.text(name).replacen('{', "{\"note\": 1.5,", 1));
    }
    let node = watch.start();
    node.serves(&timestamp);
    assert!(is_in_doubt(&node));
    assert_eq!(["app", "lib"].map(|role| node.get(&format!("metadata/2.{role}.json")).status), [404, 302]);
}

#[test]
fn a_second_body_that_only_the_auditor_cannot_read_is_a_doubt() {
    let (mut repository, watch) = watching("app/x");
    repository.pins_snapshot = false;
    repository.release(&[]);
    let node = watch.start();
    node.polls();
    for name in ["1.app.json", "2.snapshot.json"] {
        let good = repository.files.text(name);
        repository.files.put(name, good.replacen('{', "{\"note\": 1.5,", 1));
        eventually(|| is_in_doubt(&node).then_some(()));
        repository.files.put(name, good);
        eventually(|| (!is_in_doubt(&node)).then_some(()));
    }
}

#[test]
fn a_change_through_a_delegation_that_came_and_went_is_told() {
    let (mut repository, watch) = watching("app/*");
    let usual = repository.body("targets").clone();
    let key = repository.delegate.clone();
    let roles = repository.body("targets")["delegations"]["roles"].as_array_mut().unwrap();
    roles.insert(0, key.signs(json!({"name": "guest", "paths": ["app/*"]})));
    repository.release(&[("targets", 2), ("guest", 1)]);
    repository.offer("guest", "app/x", "evil");
    repository.release(&[("guest", 2)]);
    *repository.body("targets") = usual;
    repository.release(&[("targets", 3)]);
    watch.signs();
    assert_eq!(told(&watch), ["3 app/x changed", "4 app/x changed"]);
}

#[test]
fn a_release_whose_watched_role_was_never_seen_says_so() {
    for audits_each in [false, true] {
        let (mut repository, watch) = watching("app/x");
        repository.release(&[("app", 2)]);
        repository.files.take("2.app.json");
        if audits_each {
            watch.signs();
        }
        repository.release(&[("app", 3)]);
        watch.signs();
        let entries = watch.admin(&[&"changes", &"--json"]).ok().json_lines();
        assert_eq!(Vec::from_iter(entries.iter().map(|it| &it["unresolved"])), [false, true, false]);
    }
}

const ROLES: [&str; 4] = ["targets", "a", "b", "c"];
const PATHS: [&str; 5] = ["w/1", "w/2", "w/3", "literal", "other"];

/// What a new client finds for a path, or None if it fails.
fn look_up(watch: &Watch, path: &str) -> Option<Value> {
    let client = Client::new(watch);
    let folder = client.folder.path().join("trusted");
    let output = run(&[
        &"client",
        &"--metadata-dir",
        &folder,
        &"--metadata-url",
        &watch.server.url(),
        &"--target-name",
        &path,
        &"lookup",
    ]);
    (output.code != 1).then(|| if output.code == 0 { output.json_lines().remove(0) } else { Value::Null })
}

fn edit(repository: &mut Repository, random: &mut fastrand::Rng) -> &'static str {
    let role = ROLES[random.usize(..4)];
    let path = PATHS[random.usize(..5)];
    let key = repository.delegate.clone();
    match random.u8(..6) {
        0 | 1 => repository.offer(role, path, ["one", "two"][random.usize(..2)]),
        2 => {
            repository.offer(role, path, "one");
            repository.body(role)["targets"][path]["custom"] = json!({"n": random.u8(..2)});
        }
        3 => repository.body(role)["targets"] = json!({}),
        _ => {
            let mut below = Vec::from_iter(ROLES[1..].iter().filter(|_| random.u8(..4) > 0));
            random.shuffle(&mut below);
            let mut delegation = |name| {
                let paths = [json!(["*", "*/*"]), json!(["w/*"]), json!(["w/1", "literal"])];
                key.signs(json!({"name": name, "paths": paths[random.usize(..3)], "terminating": random.u8(..5) == 0}))
            };
            let roles = Vec::from_iter(below.into_iter().map(&mut delegation));
            repository.body(role)["delegations"] = json!({"keys": key.ring(), "roles": roles});
        }
    }
    role
}

#[test]
fn the_record_equals_what_fresh_clients_saw_in_random_histories() {
    let seeds = std::env::var("MODEL_SEEDS").map_or(6, |it| it.parse().unwrap());
    let mut changes_seen = 0;
    let mut failures_seen = 0;
    for seed in (first_seed()..).take(seeds) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut repository =
            Repository::with_roles([PLAIN, TILED, UNVERSIONED][seed as usize % 3], &ROLES[1..]);
        for role in repository.body("targets")["delegations"]["roles"].as_array_mut().unwrap() {
            role["paths"] = json!(["*", "*/*"]);
        }
        repository.release(&[]);
        let watch = Watch::new(&repository).with(&[&"--deep", &"--watch=w/*", &"--watch=literal"]);
        watch.signs();
        let mut seen = BTreeMap::from_iter(PATHS[..4].iter().map(|&path| (path, Value::Null)));
        let mut compare = |step: &str| {
            let before = told(&watch).len();
            let report = watch.signs();
            let mut expected = Vec::new();
            for (path, last) in &mut seen {
                let Some(now) = look_up(&watch, path) else {
                    assert_ne!(report["warning_count"], 0, "seed {seed}, {step}");
                    failures_seen += 1;
                    continue;
                };
                let change = if last.is_null() {
                    "added"
                } else if now.is_null() {
                    "removed"
                } else {
                    "changed"
                };
                expected.extend((*last != now).then(|| format!("{path} {change}")));
                *last = now;
            }
            let mut found = Vec::from_iter(
                told(&watch)[before..].iter().map(|it| it.split_once(' ').unwrap().1.to_owned()),
            );
            found.sort();
            assert_eq!(found, expected, "seed {seed}, {step}");
            changes_seen += found.len();
        };
        for step in 0..12 {
            let edited = Vec::from_iter((0..3).map(|_| edit(&mut repository, &mut random)));
            if random.u8(..6) == 0 {
                repository.rotate(["timestamp", "targets"][random.usize(..2)]);
                *repository.versions.get_mut("targets").unwrap() += 1;
            }
            edited.iter().for_each(|role| *repository.versions.get_mut(*role).unwrap() += 1);
            repository.release(&[]);
            // Its new file is late, odd, or never comes.
            let role = edited[0];
            let fault = random.u8(..6);
            let version = if repository.shape.consistent {
                format!("{}.", repository.versions[role])
            } else {
                String::new()
            };
            let name = format!("{version}{role}.json");
            let file = repository.files.text(&name);
            match fault {
                0 | 1 => drop(repository.files.take(&name)),
                2 => repository.files.put(&name, file.replace("\"sig\": \"", "\"sig\": \"00")),
                _ => {}
            }
            compare(&format!("release {step}"));
            if fault == 0 || fault == 2 {
                repository.files.put(&name, file);
                compare(&format!("after release {step}"));
            }
        }
    }
    assert!(changes_seen > 5 * seeds && failures_seen > 0, "{changes_seen} {failures_seen}");
}
