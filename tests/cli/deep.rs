//! The deep audit's warnings and downloads.

use crate::support::*;

fn warnings(report: &Value) -> Vec<String> {
    let text = |warning: &Value| {
        format!("{} {}", warning["kind"].as_str().unwrap(), warning["role"].as_str().unwrap())
    };
    let mut all: Vec<_> = report["warnings"].as_array().unwrap().iter().map(text).collect();
    all.sort();
    all
}

#[test]
fn warnings_last_until_mended_and_never_withhold_the_signature() {
    let mut repository =
        Repository::with_roles(BOTH, &["absent", "expired", "leafless", "rehashed", "stray", "stale"]);
    repository.body("expired")["expires"] = PAST.into();
    repository.extras.insert("rehashed".into(), json!({"hashes": {"sha256": "00"}}));
    repository.offer("stray", "elsewhere/x", "x");
    repository.versions.remove("leafless");
    repository.release(&[("stale", 2)]);
    repository.files.take("1.absent.json");
    repository.files.put("2.stale.json", repository.files.text("1.stray.json"));
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    let all = [
        "bad_role expired",
        "bad_role rehashed",
        "bad_role stale",
        "misplaced_target stray",
        "missing_role absent",
        "missing_role leafless",
    ];
    assert_eq!(warnings(&watch.signs()), all);
    let report = watch.signs();
    assert_eq!(warnings(&report), all);
    assert!(report["warnings"].as_array().unwrap().iter().any(|it| it["target"] == "elsewhere/x"));
    assert!(!watch.server.asked().iter().any(|name| name.contains("stray")));
    repository.extras.clear();
    repository.release(&[("leafless", 1)]);
    let node = watch.start();
    eventually(|| (node.metric("warnings", "") == 2.0).then_some(()));
    assert!(node.get("/").body.contains("misplaced_target"));
}

#[test]
fn downloads_follow_changed_leaves_and_changed_delegations() {
    let (mut repository, watch) = signed(LISTING_ONLY);
    let watch = watch.with(&[&"--deep"]);
    let roles = || {
        let mut asked = watch.server.asked();
        asked.retain(|name| !["root", "timestamp", "leaves"].iter().any(|other| name.contains(other)));
        asked
    };
    watch.signs();
    assert_eq!(roles().len(), 5);
    repository.release(&[("lib", 2)]);
    assert_eq!(watch.signs()["warning_count"], 0);
    assert_eq!(roles(), ["2.lib.json"]);
    repository.body("targets")["delegations"]["roles"][3]["threshold"] = 2.into();
    repository.release(&[("targets", 2)]);
    assert_eq!(warnings(&watch.signs()), ["bad_role web"]);
    assert_eq!(roles(), ["2.targets.json", "1.web.json"]);
}

#[test]
fn a_target_in_the_wrong_bin_is_misplaced() {
    let mut repository = Repository::with_roles(PLAIN, &["bin-0", "bin-1", "bin-3"]);
    let key = repository.delegate.clone();
    repository.body("targets")["delegations"] = json!({"keys": key.ring(), "succinct_roles": key.signs(json!({"bit_length": 2, "name_prefix": "bin"}))});
    repository.offer("bin-0", "x", "right");
    repository.offer("bin-3", "x", "wrong");
    repository.release(&[]);
    assert_eq!(
        warnings(&Watch::new(&repository).with(&[&"--deep"]).signs()),
        ["misplaced_target bin-3", "missing_role bin-2"]
    );
}

#[test]
fn a_role_cannot_widen_its_own_paths_and_an_outage_keeps_the_cache() {
    let mut repository = Repository::new(PLAIN);
    let key = repository.delegate.clone();
    repository.body("app")["delegations"] =
        json!({"keys": key.ring(), "roles": [key.signs(json!({"name": "app", "paths": ["*/*"]}))]});
    repository.offer("app", "lib/x", "x");
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    assert_eq!(warnings(&watch.signs()), ["misplaced_target app"]);
    repository.release(&[("targets", 2)]);
    watch.server.fail("2.targets.json", 401);
    assert_eq!(warnings(&watch.signs()), ["missing_role targets"]);
    watch.server.mend();
    watch.signs();
    assert_eq!(watch.server.asked()[2..], ["2.targets.json"]);
}

#[test]
fn a_missing_file_is_asked_for_again_without_a_new_timestamp() {
    let mut repository = Repository::new(PLAIN);
    repository.release(&[]);
    let app = repository.files.take("1.app.json");
    let lib = repository.files.take("1.lib.json");
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    watch.signs();
    repository.files.put("1.app.json", app);
    assert_eq!(warnings(&watch.signs()), ["missing_role lib"]);
    let node = watch.start();
    eventually(|| (node.metric("polls_total", "\"ok\"") > 2.0).then_some(()));
    repository.files.put("1.lib.json", lib);
    eventually(|| (node.metric("warnings", "") == 0.0).then_some(()));
    drop(node);
    watch.signs();
    assert_eq!(watch.server.asked(), ["2.root.json", "timestamp.json"]);
}

#[test]
fn replaced_role_files_are_freed_and_the_rest_is_in_the_backup() {
    let (mut repository, watch) = signed(PLAIN);
    let watch = watch.with(&[&"--deep"]);
    let mut size_after = |versions: std::ops::Range<u64>| {
        for version in versions {
            let noise = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(200_000));
            repository.body("lib")["noise"] = noise.into();
            repository.release(&[("lib", version)]);
            watch.signs();
        }
        watch.admin(&[&"backup", &watch.path().join("backup")]).ok();
        watch.path().join("backup").metadata().unwrap().len()
    };
    assert!(size_after(2..5) + 100_000 > size_after(5..9));

    let restored = Watch::new(&repository).with(&[&"--deep"]);
    restored.admin(&[&"restore", &watch.path().join("backup")]).ok();
    repository.release(&[("web", 2)]);
    assert_eq!(restored.signs()["warning_count"], 0);
    assert_eq!(restored.server.asked()[2..], ["9.snapshot.json", "2.web.json"]);
}

#[test]
fn no_signature_waits_for_the_deep_audit_and_clients_move_on_when_it_ends() {
    for (shape, is_the_first) in [(PLAIN, true), (PLAIN, false), (TILED, false), (UNVERSIONED, false)] {
        let (mut repository, watch) = signed(shape);
        let watch = watch.with(&[&"--deep", &"--timeout=1h"]);
        if !is_the_first {
            watch.signs();
        }
        let gate = std::sync::Arc::new(std::sync::RwLock::new(()));
        let closed = gate.write().unwrap();
        let waiting = gate.clone();
        watch.server.intercept(move |request, _| {
            request.name.ends_with("lib.json").then(|| drop(waiting.read()));
            None
        });
        let mut last = repository.release(&[("lib", 2)]);
        watch.server.requests();
        let node = watch.start();
        eventually(|| watch.server.asked().iter().any(|name| name.ends_with("lib.json")).then_some(()));
        for version in 2..14 {
            last = repository.release(&[("web", version)]);
            node.signs(&last);
        }
        assert_eq!(node.served().unwrap()["signed"]["version"], 1);
        drop(closed);
        node.serves(&last);
        assert_eq!(node.polls()["warning_count"], 0);
    }
}

#[test]
fn a_stored_role_is_checked_again_when_its_delegation_narrows() {
    let mut repository = Repository::new(PLAIN);
    repository.offer("app", "app/x", "x");
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    assert_eq!(watch.signs()["warning_count"], 0);
    repository.body("targets")["delegations"]["roles"][0]["paths"] = json!(["app/y"]);
    repository.release(&[("targets", 2)]);
    assert_eq!(warnings(&watch.signs()), ["misplaced_target app"]);
}

#[test]
fn costly_patterns_are_a_warning_about_their_own_role() {
    let mut repository = Repository::new(PLAIN);
    let key = repository.delegate.clone();
    let long = "x".repeat(2000);
    let paths = Vec::from_iter((0..100).map(|number| format!("app/*y{long}{number}*")));
    repository.body("app")["delegations"] =
        json!({"keys": key.ring(), "roles": [key.signs(json!({"name": "slow", "paths": paths}))]});
    repository.offer("slow", &format!("app/{long}"), "x");
    repository.offer("web", "elsewhere", "x");
    repository.release(&[("slow", 1)]);
    assert_eq!(
        warnings(&Watch::new(&repository).with(&[&"--deep"]).signs()),
        ["bad_role app", "misplaced_target web"]
    );
}

#[test]
fn what_an_unfinished_deep_audit_has_written_is_freed() {
    let mut repository = Repository::new(PLAIN);
    repository.body("targets")["noise"] =
        String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(12 << 20)).into();
    repository.release(&[]);
    let mut watch = Watch::new(&repository).with(&[&"--deep", &"--timeout=1h"]);
    let size = |watch: &Watch| {
        watch.admin(&[&"backup", &watch.path().join("backup")]).ok();
        watch.path().join("backup").metadata().unwrap().len()
    };
    watch.server.answer("app.json", |stream| std::io::Read::read(stream, &mut [0]).map(drop));
    let node = watch.start();
    eventually(|| watch.server.asked().iter().any(|name| name.ends_with("app.json")).then_some(()));
    drop(node);
    assert!(size(&watch) > 8 << 20);
    watch.flags.clear();
    watch.signs();
    assert!(size(&watch) < 1 << 20);
}

#[test]
fn a_target_must_be_within_the_paths_of_every_parent_on_some_way() {
    let mut repository = Repository::with_roles(PLAIN, &["app", "lib", "child"]);
    let delegations = repository.body("targets")["delegations"].clone();
    let entry = |name: &str, path: &str| {
        let mut entry = delegations["roles"][0].clone();
        entry["name"] = name.into();
        entry["paths"] = json!([path]);
        entry
    };
    let to = |roles: Vec<Value>| json!({"keys": delegations["keys"], "roles": roles});
    repository.body("targets")["delegations"] = to(vec![entry("app", "app/*"), entry("lib", "lib/*")]);
    repository.body("app")["delegations"] = to(vec![entry("child", "*/*")]);
    ["app/x", "lib/x"].iter().for_each(|path| repository.offer("child", path, "x"));
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    let misplaced = || {
        Vec::from_iter(watch.signs()["warnings"].as_array().unwrap().iter().map(|it| it["target"].clone()))
    };
    assert_eq!(misplaced(), ["lib/x"]);
    repository.body("lib")["delegations"] = to(vec![entry("app", "*/*")]);
    repository.release(&[("lib", 2)]);
    assert!(misplaced().is_empty());
    repository.body("targets")["delegations"] = to(vec![entry("app", "other/*"), entry("lib", "lib/*")]);
    repository.release(&[("targets", 2)]);
    assert_eq!(misplaced(), ["app/x"]);
}
