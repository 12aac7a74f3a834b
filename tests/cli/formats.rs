//! A tree of several pages, as each store format keeps it.
//!
//! Each archive has a `state` and its `backup`. With `--deep`, that has signed the first release of [`repository`]
//! and refused a second, with `app` at 4. `metadata` is a third, with `app` at 3.

use crate::support::*;

/// Every fourth of its many leaves has a hash.
fn repository() -> Repository {
    let mut repository = Repository::with_roles(Shape { merkle_files: false, ..BOTH }, &[]);
    repository.keys.values_mut().for_each(|keys| *keys = vec![Key::from_seed([1; 32])]);
    repository.delegate = Key::from_seed([2; 32]);
    repository.root_version = 0;
    repository.bodies.clear();
    repository.write_root(json!({}));
    repository.add_bulk(2100);
    for name in (0..2100).step_by(4).map(|number| format!("bulk{number:05}")) {
        repository.extras.insert(name.clone(), json!({"length": 9, "hashes": {"sha256": sha256(name)}}));
    }
    repository.release(&[("app", 5)]);
    repository
}

fn unpacked(repository: &Repository, format: u32, is_restored: bool) -> Watch {
    let watch = if is_restored { Watch::new(repository) } else { Watch::on_disk(repository) };
    let watch = watch.with(&[&"--accept-clock"]).with_key(&Key::new());
    let archive = format!("{}/tests/formats/{format}-tree.tar.gz", env!("CARGO_MANIFEST_DIR"));
    Output::of(std::process::Command::new("tar").args(["-xzf", &archive]).current_dir(watch.path())).ok();
    if is_restored {
        std::fs::remove_dir_all(&watch.state).unwrap();
        watch.admin(&[&"restore", &watch.path().join("backup")]).ok();
    }
    watch
}

#[test]
fn the_tree_and_the_evidence_of_every_format_go_on() {
    for (format, is_restored) in [(1, false), (1, true), (2, false), (2, true)] {
        let mut repository = repository();
        let watch = unpacked(&repository, format, is_restored);
        let log = watch.try_audit(&[]).ok().err;
        assert_eq!(log.contains("upgrading the history: 0 of 2102 leaves"), format == 1, "{log}");
        assert!(log.contains("upgraded the history to format 3"), "{log}");
        assert_eq!(
            watch.start().get("metadata/1.snapshot.json").body,
            repository.files.text("1.snapshot.json")
        );

        // There is no listing, so only the stored leaves can give this root.
        let header = json!({"from": repository.timestamp["merkle_root"]});
        repository.shape = Shape { listing: false, ..LISTING_ONLY };
        repository.timestamp_version = 3;
        repository.release(&[("bulk-new", 1)]);
        repository.put(4, "leaves-delta.jsonl", lines(&[header, json!({"name": "bulk-new", "version": 1})]));
        assert_eq!(watch.signs()["leaves"], 2103);
        repository.shape = LISTING_ONLY;
        repository.release(&[("bulk02096", 2)]);
        watch.refuses("rollback");

        for (incident, fall) in [("default-1", "from version 5 to 4"), ("default-2", "from version 5 to 2")] {
            let proof = watch.write("proof", watch.admin(&[&"incidents", &"export", &incident]).ok().out);
            run(&[&"evidence", &"verify", &proof, &"--root", &watch.root]).exits(0, fall);
        }
    }
}

#[test]
fn a_history_that_is_not_upgraded_yet_can_be_backed_up() {
    let mut repository = repository();
    let watch = unpacked(&repository, 1, false);
    watch.admin(&[&"backup", &watch.path().join("new")]).ok();
    let restored = Watch::new(&repository).with(&[&"--accept-clock"]);
    restored.admin(&[&"restore", &watch.path().join("new")]).ok();
    repository.timestamp_version = 3;
    repository.release(&[("bulk01500", 2)]);
    restored.refuses("rollback");
}
