//! `publish` and `gc`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use crate::support::*;

struct Site {
    repository: Repository,
    watch: Watch,
    folder: PathBuf,
}

impl Site {
    fn new(repository: Repository) -> Self {
        let watch = Watch::new(&repository);
        Self { folder: watch.path().join("metadata"), repository, watch }
    }

    /// The repository's own tool writes roles and a snapshot, and then `publish` runs.
    fn release(&mut self, changes: &[(&str, u64)], flags: Arguments) -> Output {
        self.repository.prepare(changes);
        self.publish(flags)
    }

    fn publish(&self, flags: Arguments) -> Output {
        self.repository.files.write_to(&self.folder);
        let mut publish = command(&[&"publish", &self.folder]);
        self.repository.keys["timestamp"]
            .iter()
            .for_each(|key| _ = publish.arg("--timestamp-key").arg(key.save(self.watch.path())));
        Output::of(publish.args(flags))
    }

    fn audit(&self, flags: Arguments) -> Value {
        let mut audit = command(&[
            &"audit",
            &self.folder,
            &"--root",
            &self.watch.root,
            &"--state",
            &self.watch.state,
            &"--json",
        ]);
        Output::of(audit.args(flags)).ok().json_lines().remove(0)
    }
}

fn contents(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    fs::read_dir(folder)
        .unwrap()
        .flatten()
        .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap_or_default()))
        .collect()
}

#[test]
fn releases_are_audited_and_an_unchanged_snapshot_gets_only_a_timestamp() {
    for consistent in [true, false] {
        let mut site =
            Site::new(Repository::with_roles(Shape { consistent, ..PLAIN }, &["app", "a b", "../up", "é"]));
        site.repository.add_bulk(1100);
        site.release(&[], &[]).exits(0, "a new tree of 1105 leaves");
        assert_eq!(site.audit(&[])["merkle_root"], merkle_root(&site.repository.leaves()));
        let before = contents(&site.folder);
        site.publish(&[&"--expires=3d"]).exits(0, "timestamp 2 for the unchanged tree");
        assert_eq!(
            contents(&site.folder).keys().filter(|name| !before.contains_key(*name)).collect::<Vec<_>>(),
            ["2.timestamp.json"]
        );
        site.release(&[("app", 2)], &[]).ok();
        assert_eq!(site.audit(&[])["timestamp_version"], 3);
        let delta = fs::read_to_string(site.folder.join(if consistent {
            "2.leaves-delta.jsonl"
        } else {
            "leaves-delta.jsonl"
        }))
        .unwrap();
        assert_eq!(delta.lines().skip(1).collect::<Vec<_>>(), [r#"{"name":"app","version":2}"#]);
        assert!(!site.watch.path().join("up-snapshot.json").exists());
        assert_eq!(site.folder.join("1.../up-snapshot.json").exists(), consistent);
    }
}

#[test]
fn a_refused_release_changes_nothing() {
    type Spoil = fn(&mut Repository);
    let cases: [(Spoil, &str); 7] = [
        (|it| it.prepare(&[("app", 2)]), "fell from version 3 to 2"),
        (|it| _ = (it.versions.remove("lib"), it.prepare(&[])), "is gone"),
        (|it| it.prepare(&[("app-snapshot", 1)]), "would collide"),
        (|it| it.prepare(&[(&"bulk".repeat(70), 1)]), "too long"),
        (|it| _ = it.keys.insert("timestamp", vec![Key::new()]), "does not authorise"),
        (|it| it.add_auditors(&[Key::new()]), "--co-auditor"),
        (|it| _ = (it.keys.insert("snapshot", vec![Key::new()]), it.prepare(&[])), "by snapshot keys"),
    ];
    for (spoil, message) in cases {
        let mut site = Site::new(Repository::new(PLAIN));
        site.release(&[("app", 3)], &[]).ok();
        spoil(&mut site.repository);
        site.repository.files.write_to(&site.folder);
        let before = contents(&site.folder);
        site.publish(&[]).exits(1, message);
        assert!(contents(&site.folder) == before);
    }
}

#[test]
fn a_tool_that_overwrites_the_timestamp_hides_no_rollback() {
    let mut site = Site::new(Repository::new(PLAIN));
    site.repository.release(&[("app", 3)]);
    site.publish(&[]).exits(0, "timestamp 2");
    site.repository.release(&[("app", 2)]);
    site.publish(&[]).exits(1, "rollback");
}

#[test]
fn several_keys_and_an_auditor_meet_a_threshold() {
    let mut site = Site::new(Repository::new(PLAIN));
    let auditor = Key::new();
    site.repository.auditors = vec![auditor.clone()];
    site.repository.timestamp_threshold = 3;
    site.repository.set_keys("timestamp", vec![Key::new(), Key::new()]);
    site.release(&[], &[&"--co-auditor", &auditor.id]).ok();
    assert_eq!(site.audit(&[&"--key", &auditor.save(site.watch.path()), &"--new-history"])["verdict"], "ok");
}

#[test]
fn a_listing_takes_the_place_of_a_snapshot() {
    let mut site = Site::new(Repository::new(Shape { snapshot: false, ..PLAIN }));
    for version in [1, 2] {
        site.repository.prepare(&[("app", version)]);
        let listing = site
            .watch
            .write("leaves", format!("\u{feff}{}", lines(&site.repository.leaves()).replace('\n', "\r\n")));
        site.publish(&[&"--leaves-from", &listing]).ok();
        assert_eq!(site.audit(&[])["merkle_root"], merkle_root(&site.repository.leaves()));
    }
    let unsorted =
        site.watch.write("leaves", lines(&site.repository.leaves().into_iter().rev().collect::<Vec<_>>()));
    site.publish(&[&"--leaves-from", &unsorted]).exits(1, "sort the leaves");
}

#[test]
fn gc_removes_the_trees_of_earlier_epochs_and_nothing_else() {
    let mut site = Site::new(Repository::with_roles(PLAIN, &["app", "x-snapshot"]));
    site.release(&[("app", 3)], &[]).ok();
    site.release(&[("app", 4)], &[]).ok();
    run(&[&"gc", &site.folder]).exits(0, "Removed 0 files");
    site.repository.rotate("timestamp");
    site.release(&[("app", 1)], &[]).ok();
    let before = contents(&site.folder);
    run(&[&"gc", &site.folder, &"--dry-run"]).exits(0, "Would remove 9 files of 2 trees");
    assert!(contents(&site.folder) == before);
    run(&[&"gc", &site.folder]).exits(0, "Removed 9 files");
    let after = contents(&site.folder);
    assert!(
        ["1.x-snapshot.json", "1.snapshot.json", "3.app.json", "1.timestamp.json"]
            .iter()
            .all(|name| after.contains_key(*name))
    );
    assert!(!after.contains_key("1.x-snapshot-snapshot.json") && !after.contains_key("2.leaves.jsonl"));
    assert_eq!(site.audit(&[&"--deep"])["warning_count"], 0);
}

#[test]
fn a_plain_release_is_a_floor_too() {
    let mut site = Site::new(Repository::new(PLAIN));
    site.repository.prepare(&[("app", 3)]);
    site.release(&[("app", 2)], &[]).exits(1, "from version 3 to 2");
    site.release(&[("app", 3)], &[]).ok();
    site.repository.timestamp_version = 1;
    site.repository.release(&[("app", 5)]);
    site.release(&[("app", 4)], &[]).exits(1, "from version 5 to 4");
}

#[test]
fn recovery_from_a_fast_forward_leaves_the_thiefs_snapshot_behind() {
    let mut site = Site::new(Repository::new(PLAIN));
    let lasting = site.repository.keys["timestamp"][0].clone();
    site.repository.set_keys("timestamp", vec![lasting.clone(), Key::new()]);
    site.repository.snapshot_version = 999;
    site.release(&[("app", 900), ("a/b", 1)], &[]).exits(0, "snapshot 1000");
    site.repository.files.take("1000.snapshot.json");
    site.repository.set_keys("timestamp", vec![lasting]);
    site.repository.snapshot_version = 0;
    site.release(&[("app", 2)], &[]).exits(1, "--snapshot-version");
    site.publish(&[&"--snapshot-version=1"]).ok();
    site.release(&[("app", 3)], &[]).exits(0, "snapshot 2");
    run(&[&"gc", &site.folder]).exits(0, "Removed 8 files of 1 tree");
    assert!(!site.folder.join("1000.a").exists());
    assert_eq!(site.audit(&[])["timestamp_version"], 3);
}

#[test]
fn a_snapshot_that_a_recovery_has_rewritten_is_noticed_whatever_the_files_times() {
    let mut site = Site::new(Repository::new(PLAIN));
    site.release(&[("app", 1)], &[]).ok();
    site.release(&[("app", 900)], &[]).exits(0, "snapshot 2");
    site.repository.rotate("timestamp");
    site.repository.snapshot_version = 0;
    site.release(&[("app", 2)], &[]).exits(1, "snapshot 1 was never published");
    fs::File::open(site.folder.join("1.snapshot.json")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    site.publish(&[]).exits(1, "snapshot 1 was never published");
}

#[test]
fn a_key_that_stays_goes_on_above_what_it_has_signed() {
    let mut site = Site::new(Repository::new(PLAIN));
    let [_, lasting] = site.repository.overlap("timestamp");
    site.release(&[], &[]).ok();
    site.publish(&[]).exits(0, "timestamp 2");
    site.audit(&[]);
    site.repository.set_keys("timestamp", vec![lasting]);
    site.repository.prepare(&[]);
    // The repository's own tool has its own count.
    site.repository.stamp();
    site.repository.files.take("1.timestamp.json");
    site.publish(&[]).exits(0, "timestamp 3");
    assert_eq!(site.audit(&[])["epoch"], 3);
}

#[test]
fn a_plain_floor_goes_only_with_a_revocation_and_a_new_snapshot() {
    let mut site = Site::new(Repository::new(PLAIN));
    site.repository.release(&[("app", 3)]);
    site.repository.set_keys("snapshot", vec![site.repository.keys["snapshot"][0].labelled("renamed")]);
    site.release(&[("app", 2)], &[]).exits(1, "from version 3 to 2");
    site.repository.rotate("snapshot");
    let listing = site.watch.write("leaves", lines(&site.repository.leaves()));
    site.publish(&[&"--leaves-from", &listing]).exits(1, "from version 3 to 2");
    site.release(&[], &[]).ok();
}

#[test]
fn names_whose_files_would_collide_are_refused_and_their_neighbours_are_not() {
    let cases: [(&[&str], bool); 11] = [
        (&["root.json/x"], true),
        (&["2.timestamp.json/x"], true),
        (&[".published/x"], true),
        (&["a/b", "a%2Fb"], true),
        (&["a /b", "a%20%2Fb"], true),
        (&["a/b", "a%2Fb-snapshot"], true),
        (&["a/b", "a/b.json/c"], true),
        (&["a/b", "a%2Fb-snapshot.json/c"], true),
        (&["a", "a-snapshot.json/x"], true),
        (&["a.json/x", "b/root.json/x", "b", "c%2Fd", "e%"], false),
        (&["a/b", "a%2fb"], false),
    ];
    for (names, collide) in cases {
        let mut site = Site::new(Repository::new(Shape { snapshot: false, ..PLAIN }));
        site.repository.versions.extend(names.iter().map(|name| (name.to_string(), 1)));
        let output =
            site.publish(&[&"--leaves-from", &site.watch.write("leaves", lines(&site.repository.leaves()))]);
        if collide {
            output.exits(1, "would collide");
        } else {
            output.ok();
            site.audit(&[]);
        }
    }
}

impl Site {
    fn publish_a_listing(&mut self, changes: &[(&str, u64)]) -> Output {
        self.repository.versions.extend(changes.iter().map(|&(role, version)| (role.into(), version)));
        self.publish(&[&"--leaves-from", &self.watch.write("leaves", lines(&self.repository.leaves()))])
    }
}

#[test]
fn a_change_of_consistent_snapshots_hides_no_rollback() {
    for consistent in [true, false] {
        let mut site = Site::new(Repository::new(Shape { consistent, ..PLAIN }));
        site.release(&[("app", 3)], &[]).ok();
        site.audit(&[]);
        site.repository.shape.consistent = !consistent;
        site.repository.write_root(json!({}));
        site.release(&[("app", 2)], &[]).exits(1, "from version 3 to 2");
        site.release(&[("app", 4)], &[]).ok();
        site.audit(&[]);
        // The files of the first tree are still there, and are not this one's.
        site.repository.shape.consistent = consistent;
        site.repository.write_root(json!({}));
        site.release(&[], &[]).ok();
        site.audit(&[]);
    }
}

#[test]
fn earlier_leaves_that_are_gone_or_changed_stop_a_release() {
    let mut site = Site::new(Repository::new(Shape { consistent: false, ..PLAIN }));
    site.release(&[("app", 3)], &[]).ok();
    let listing = site.folder.join("leaves.jsonl");
    let before = contents(&site.folder);
    site.repository.prepare(&[("app", 2)]);
    fs::write(&listing, lines(&site.repository.leaves())).unwrap();
    site.publish(&[]).exits(1, "leaves.jsonl is missing, or is not the one of timestamp 1");
    fs::remove_file(&listing).unwrap();
    site.release(&[("app", 4)], &[]).exits(1, "cannot be ruled out");
    fs::write(&listing, &before["leaves.jsonl"]).unwrap();
    site.publish(&[]).ok();
}

#[test]
fn a_release_that_was_cut_off_after_its_listing_does_not_stop_the_next() {
    let mut site = Site::new(Repository::new(Shape { consistent: false, ..PLAIN }));
    site.release(&[("app", 3)], &[]).ok();
    let blocker = site.folder.join("web-snapshot.json");
    fs::remove_file(&blocker).and_then(|()| fs::create_dir(&blocker)).unwrap();
    site.release(&[("app", 5)], &[]).exits(1, "cannot write");
    fs::remove_dir(&blocker).unwrap();
    // That was the next step.
    fs::write(site.folder.join("leaves.jsonl"), lines(&site.repository.leaves())).unwrap();
    site.release(&[("app", 2)], &[]).exits(1, "rollback");
    site.release(&[("app", 5)], &[]).ok();
    site.audit(&[]);
}

#[test]
fn a_listing_frees_neither_a_snapshot_version_nor_a_trees_number() {
    for lost in ["nothing", ".published", "2.timestamp.json 3.timestamp.json"] {
        let mut site = Site::new(Repository::new(PLAIN));
        site.repository.prepare(&[]);
        site.release(&[], &[]).exits(0, "timestamp 1 for a new tree of 5 leaves from snapshot 2");
        site.publish(&[]).ok();
        site.publish_a_listing(&[]).exits(0, "timestamp 3");
        site.publish_a_listing(&[]).ok();
        lost.split(' ').for_each(|name| _ = fs::remove_file(site.folder.join(name)));
        site.publish(&[&"--snapshot-version=1"]).exits(1, "rollback");
        site.release(&[("app", 2)], &[]).exits(1, "tree 3 is already published");
        site.repository.snapshot_version = 4;
        site.release(&[], &[]).ok();
        site.audit(&[]);
    }
}

#[test]
fn a_dry_run_without_a_key_gets_the_same_ruling() {
    let mut site = Site::new(Repository::new(PLAIN));
    site.release(&[("app", 3)], &[]).ok();
    site.repository.prepare(&[("app", 2)]);
    for (code, saying) in [(1, "from version 3 to 2"), (0, "Would publish")] {
        site.repository.files.write_to(&site.folder);
        run(&[&"publish", &site.folder, &"--dry-run"]).exits(code, saying);
        site.repository.rotate("timestamp");
    }
}

#[test]
fn a_gentle_rotation_uses_no_version_again() {
    let mut site = Site::new(Repository::new(PLAIN));
    let [old, new] = site.repository.overlap("timestamp");
    site.repository.keys.insert("timestamp", vec![old]);
    site.release(&[], &[]).ok();
    site.publish(&[]).exits(0, "timestamp 2");
    site.audit(&[]);
    site.repository.set_keys("timestamp", vec![new]);
    site.repository.release(&[]);
    site.repository.files.take("1.timestamp.json");
    site.publish(&[]).exits(0, "timestamp 3");
    // An auditor that has not got the new root yet.
    fs::remove_file(site.folder.join("3.root.json")).unwrap();
    site.audit(&[]);
}

#[test]
fn a_damaged_listing_of_an_unchanged_tree_is_written_again() {
    let mut site = Site::new(Repository::new(Shape { consistent: false, snapshot: false, ..PLAIN }));
    site.publish_a_listing(&[]).ok();
    fs::write(site.folder.join("leaves.jsonl"), "{").unwrap();
    site.publish_a_listing(&[]).exits(0, "the unchanged tree");
    site.audit(&[]);
}

#[test]
fn a_plain_release_whose_timestamp_is_overwritten_is_still_a_floor() {
    type Prepare = fn(&mut Site);
    let cases: [Prepare; 2] = [
        |it| _ = it.release(&[], &[]).ok(),
        |it| ["timestamp", "snapshot"].into_iter().for_each(|role| it.repository.rotate(role)),
    ];
    for prepare in cases {
        for consistent in [true, false] {
            let mut site = Site::new(Repository::new(PLAIN));
            prepare(&mut site);
            site.repository.snapshot_version = 20;
            site.repository.release(&[("app", 3)]);
            site.repository.files.take("1.timestamp.json");
            site.repository.shape.consistent = consistent;
            site.repository.write_root(json!({}));
            site.repository.release(&[("app", 2)]);
            site.publish(&[]).exits(1, "from version 3 to 2");
        }
    }
}
