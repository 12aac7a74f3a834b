//! The client, with a prefix tree.

use crate::support::*;

fn bin_of(path: &str) -> String {
    format!("bin-{}", &sha256(path)[..8])
}

/// Each package has a 32-bit bin of its own.
fn registry(packages: &[&str]) -> (Repository, Watch) {
    let mut repository = Repository::with_roles(TILED, &[]);
    let bins = repository.delegate.signs(json!({"bit_length": 32, "name_prefix": "bin"}));
    *repository.body("targets") =
        json!({"delegations": {"keys": repository.delegate.ring(), "succinct_roles": bins}});
    repository.add_bulk(300);
    packages.iter().for_each(|package| add(&mut repository, package, 2));
    repository.release(&[]);
    let watch = Watch::new(&repository);
    (repository, watch)
}

fn add(repository: &mut Repository, package: &str, version: u64) {
    repository.offer(&bin_of(package), package, &format!("{package} {version}"));
    repository.versions.insert(bin_of(package), version);
}

fn look_up(client: &Client, watch: &Watch, paths: &[&str]) -> Output {
    let trusted = client.folder.path().join("trusted");
    let mut command =
        command(&[&"client", &"--metadata-dir", &trusted, &"--metadata-url", &watch.server.url()]);
    Output::of(command.args(paths.iter().map(|path| format!("--target-name={path}"))).arg("lookup"))
}

#[test]
fn each_tile_is_downloaded_once_and_a_spoilt_copy_again() {
    let packages = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];
    let (repository, watch) = registry(&packages);
    let client = Client::new(&watch);
    let tiles_asked = || {
        assert_eq!(look_up(&client, &watch, &packages).ok().json_lines().len(), packages.len());
        let mut asked =
            Vec::from_iter(watch.server.asked().into_iter().filter(|name| name.starts_with("tiles/")));
        asked.sort();
        asked
    };
    let roles = packages.map(bin_of).into_iter().chain(["targets".into()]);
    let needed = Vec::from_iter(
        roles.flat_map(|it| repository.tiles_towards(&it)).collect::<std::collections::BTreeSet<_>>(),
    );
    assert_eq!(tiles_asked(), needed);
    assert_eq!(tiles_asked(), [""; 0]);
    for file in std::fs::read_dir(client.folder.path().join("trusted/tiles")).unwrap().flatten() {
        let text = std::fs::read_to_string(file.path()).unwrap();
        std::fs::write(file.path(), text.replace("[0,", "[9,").replace("\"version\":", "\"version\":1"))
            .unwrap();
    }
    assert_eq!(tiles_asked(), needed);
}

#[test]
fn an_absent_bin_is_empty_unless_the_client_has_seen_it() {
    let (mut repository, watch) = registry(&["a"]);
    let client = Client::new(&watch);
    assert_eq!(
        look_up(&client, &watch, &["nobody", "a"]).exits(4, "nobody").json_lines()[0]["role"],
        bin_of("a")
    );
    repository.versions.remove(&bin_of("a"));
    repository.release(&[]);
    look_up(&client, &watch, &["a"]).exits(1, "last at version 2, is gone");
    look_up(&Client::new(&watch), &watch, &["a"]).exits(4, "");
    fails_with(Client::new(&watch).download("a", &[&"--check-history=1"]), "last at version 2, is gone");
}

#[test]
fn any_other_absent_role_stops_the_search() {
    let mut repository = Repository::new(TILED);
    repository.versions.remove("app");
    repository.release(&[]);
    let watch = Watch::new(&repository).with(&[&"--deep"]);
    look_up(&Client::new(&watch), &watch, &["app/x"]).exits(1, r#"role "app" is not in the tree"#);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["missing_role"]);
}

#[test]
fn a_fall_is_refused_by_memory_by_earlier_trees_and_by_auditors() {
    let (mut repository, watch) = registry(&["a"]);
    let client = Client::new(&watch);
    let node = watch.start();
    let auditors = auditors_file(&watch, 1, &[pin(&node)]);
    assert_eq!(client.download("a", &[&"--auditors", &auditors]).unwrap(), "a 2");
    add(&mut repository, "a", 1);
    node.refuses(&repository.release(&[]));
    fails_with(client.download("a", &[]), "fell from version 2 to 1");
    fails_with(Client::new(&watch).download("a", &[&"--check-history=1"]), "fell from version 2 to 1");
    assert_eq!(Client::new(&watch).download("a", &[&"--auditors", &auditors]).unwrap(), "a 2");
    assert_eq!(Client::new(&watch).through(&node).download("a", &[]).unwrap(), "a 2");
}

#[test]
fn the_deep_audit_takes_an_absent_bin_for_empty() {
    let (mut repository, watch) = registry(&["a"]);
    let watch = watch.with(&[&"--deep", &"--watch=*"]);
    assert_eq!(watch.signs()["warnings"], json!([]));
    add(&mut repository, "b", 1);
    // No client would find it there.
    repository.offer(&bin_of("b"), "stray", "x");
    repository.release(&[]);
    assert_eq!(kinds(&watch.signs()["warnings"]), ["misplaced_target"]);
    let changes = watch.start().wait_for("changes", 200);
    assert_eq!((&changes[1]["target_count"], &changes[1]["targets"][0]["path"]), (&json!(1), &json!("b")));
}

#[test]
fn a_pruned_copy_of_a_tile_strands_no_client() {
    let (repository, watch) = registry(&["a"]);
    let [.., above, last] = &repository.tiles_towards(&bin_of("a"))[..] else { panic!("one tile") };
    let honest = repository.files.frozen();
    // The forged copy of the last tile links to one that only the forger has, and that to one that nobody has.
    let mut node: Value = serde_json::from_str(&honest.text(last)).unwrap();
    let forge = |node: &Value| {
        repository.files.put(&prefix::path(&prefix::hash(node)), prefix::pruned(node).to_string());
    };
    forge(&node);
    let side = if node[1].to_string().contains(&bin_of("a")) { 1 } else { 2 };
    node = node[side].take();
    forge(&node);
    let client = Client::new(&watch);
    look_up(&client, &watch, &["a"]).exits(1, "404");

    let mirror = Server::new(&honest);
    Client::new(&watch).download("a", &[&"--metadata-url", &mirror.url()]).unwrap();
    repository.files.take(&prefix::path(&prefix::hash(&node)));
    repository.files.put(last, honest.text(last));
    watch.server.requests();
    look_up(&client, &watch, &["a"]).ok();
    assert!(!watch.server.asked().contains(above));
    look_up(&client, &watch, &["a"]).ok();
    assert!(!watch.server.asked().iter().any(|name| name.starts_with("tiles/")));
}

#[test]
fn a_pruned_copy_of_a_tile_keeps_no_auditor_from_its_good_mirror() {
    let (repository, watch) = registry(&["a"]);
    let mirror = Server::new(&repository.files.frozen());
    for path in repository.tiles_towards(&bin_of("a")).iter().skip(1) {
        let tile = serde_json::from_str(&repository.files.text(path)).unwrap();
        repository.files.put(path, prefix::pruned(&tile).to_string());
    }
    watch.refuses("missing_file");
    let watch = watch.with(&[&"--mirror", &mirror.url()]);
    assert_eq!(watch.signs()["leaves"], 302);
}

#[test]
fn a_bin_with_only_a_siblings_targets_proves_nothing_absent() {
    let (mut repository, watch) = registry(&["a", "b"]);
    let siblings = repository.body(&bin_of("b")).clone();
    *repository.body(&bin_of("a")) = siblings;
    repository.release(&[(&bin_of("a"), 3)]);
    look_up(&Client::new(&watch), &watch, &["a"]).exits(1, "lists only targets of other bins");
    // A bin whose package was taken down is empty.
    *repository.body(&bin_of("a")) = json!({});
    repository.release(&[(&bin_of("a"), 4)]);
    look_up(&Client::new(&watch), &watch, &["a"]).exits(4, "no trusted role lists");
}
