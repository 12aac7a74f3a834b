//! `full_export`, in a directory.

use std::{
    collections::BTreeMap,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::{
    kept::{keeping, offer},
    support::*,
};

fn exporting(repository: &Repository) -> (Watch, PathBuf) {
    let watch = keeping(repository, "*");
    let url = format!("file://{}/out", watch.path().display());
    let folder = watch.path().join("out/v1/repositories/default/metadata");
    (watch.with(&[&"--full-export", &"--export", &url]), folder)
}

/// With their inodes, which change when they are written again.
fn files_in(folder: &Path, prefix: &str) -> BTreeMap<String, u64> {
    let mut files = BTreeMap::new();
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().to_str().unwrap());
        match entry.path().is_dir() {
            true => files.extend(files_in(&entry.path(), &format!("{name}/"))),
            false => _ = files.insert(name, entry.metadata().unwrap().ino()),
        }
    }
    files
}

fn install(watch: &Watch, folder: &Path, target: &str) -> String {
    let client = Client::new(watch);
    let trusted = client.folder.path().join("trusted");
    let out = client.folder.path().join("out");
    let places: Arguments =
        &[&"--metadata-url", &folder, &"--target-base-url", &folder.join("targets"), &"--target-dir", &out];
    run(&[
        &[&"client" as _, &"--metadata-dir" as _, &trusted as _, &"--target-name" as _, &target as _],
        places,
        &[&"download"],
    ]
    .concat())
    .ok();
    std::fs::read_to_string(out.join(target)).unwrap()
}

#[test]
fn a_client_installs_from_the_export_alone_in_every_shape() {
    for shape in SHAPES {
        let mut repository = Repository::new(shape);
        offer(&mut repository, "app", "app/x", "one");
        repository.release(&[]);
        let (watch, folder) = exporting(&repository);
        watch.signs();
        assert_eq!(install(&watch, &folder, "app/x"), "one", "{shape:?}");
        repository.rotate("targets");
        offer(&mut repository, "app", "app/x", "two");
        repository.release(&[("app", 2), ("targets", 2)]);
        watch.signs();
        offer(&mut repository, "app", "app/x", "flawed");
        repository.release(&[("app", 1)]);
        watch.refuses("rollback");
        assert_eq!(install(&watch, &folder, "app/x"), "two", "{shape:?}");
    }
}

#[test]
fn a_release_writes_only_what_is_new_and_a_lost_file_comes_back() {
    let mut repository = Repository::new(PLAIN);
    repository.rotate("targets");
    repository.offer("lib", "lib/same", "same");
    repository.release(&[]);
    let (watch, folder) = exporting(&repository);
    watch.write("root.json", repository.files.text("2.root.json"));
    watch.signs();
    let written_by = |work: &mut dyn FnMut()| {
        let before = files_in(&folder, "");
        work();
        Vec::from_iter(
            files_in(&folder, "")
                .into_iter()
                .filter(|(name, inode)| before.get(name) != Some(inode))
                .map(|it| it.0),
        )
    };
    assert!(folder.join("1.root.json").exists());
    repository.offer("app", "app/x", "one");
    repository.release(&[("app", 2)]);
    let target = format!("targets/app/{}.x", sha256("one"));
    assert_eq!(
        written_by(&mut || _ = watch.signs()),
        ["2.app.json", "2.snapshot.json", &target, "timestamp.json"]
    );
    std::fs::remove_file(folder.join(&target)).unwrap();
    assert_eq!(written_by(&mut || _ = watch.signs()), [target]);

    // An older copy in its place.
    std::fs::write(folder.join("../serial"), "1").unwrap();
    std::fs::write(folder.join("2.app.json"), "stale").unwrap();
    watch.signs();
    assert_eq!(install(&watch, &folder, "app/x"), "one");
}

#[test]
fn the_timestamp_goes_last_and_a_failure_is_an_error() {
    let mut repository = Repository::new(PLAIN);
    repository.release(&[]);
    let (watch, folder) = exporting(&repository);
    watch.signs();
    let first = std::fs::read(folder.join("timestamp.json")).unwrap();
    std::fs::create_dir(folder.join("2.app.json")).unwrap();
    let second = repository.release(&[("app", 2)]);
    watch.try_audit(&[]).exits(2, "cannot export \"metadata/2.app.json\"").exits(2, "is counter-signed");
    let node = watch.start();
    eventually(|| (node.metric("export_failing", "") == 1.0).then_some(()));
    assert!(std::fs::read(folder.join("timestamp.json")).unwrap() == first);
    std::fs::remove_dir(folder.join("2.app.json")).unwrap();
    let served = node.serves(&second);
    eventually(|| {
        (serde_json::from_slice::<Value>(&std::fs::read(folder.join("timestamp.json")).unwrap()).unwrap()
            == served)
            .then_some(())
    });
}

#[test]
fn no_name_leaves_its_folder_or_replaces_another_file() {
    let roles = ["1.root", "targets/x", "../../up", "a/b"];
    let mut repository = Repository::with_roles(Shape { consistent: false, ..PLAIN }, &roles);
    for path in ["../timestamp.json", "/y", "y", "y/below", "good"] {
        repository.offer("targets", path, path);
        repository.files.put(&format!("targets/{path}"), path);
    }
    let (watch, folder) = exporting(&repository);
    repository.release(&[]);
    for _ in 0..2 {
        assert!(kinds(&watch.signs()["warnings"]).contains(&"unexported_file"));
    }
    let names = Vec::from_iter(files_in(&folder, "").into_keys());
    assert_eq!(
        names,
        [
            "1.root.json",
            "a/b.json",
            "root.json",
            "snapshot.json",
            "targets.json",
            "targets/good",
            "targets/y",
            "timestamp.json"
        ]
    );
    assert!(std::fs::read(folder.join("1.root.json")).unwrap() == std::fs::read(&watch.root).unwrap());
    assert_eq!(install(&watch, &folder, "y"), "y");
}

fn exported_version(folder: &Path) -> Option<u64> {
    let timestamp: Value =
        serde_json::from_slice(&std::fs::read(folder.join("timestamp.json")).ok()?).unwrap();
    timestamp["signed"]["version"].as_u64()
}

#[test]
fn a_node_fills_an_export_again_that_was_emptied_under_it() {
    let mut repository = Repository::new(PLAIN);
    offer(&mut repository, "lib", "lib/x", "one");
    repository.release(&[]);
    let (watch, folder) = exporting(&repository);
    let _node = watch.start();
    eventually(|| exported_version(&folder));
    std::fs::rename(watch.path().join("out"), watch.path().join("taken away")).unwrap();
    repository.release(&[("app", 2)]);
    eventually(|| exported_version(&folder).filter(|&version| version == 2));
    assert_eq!(install(&watch, &folder, "lib/x"), "one");
}

#[test]
fn the_export_waits_for_a_slow_target_longer_than_the_node() {
    let mut repository = Repository::new(PLAIN);
    repository.release(&[]);
    let (watch, folder) = exporting(&repository);
    let watch = watch.with(&[&"--timeout=1h"]);
    let node = watch.start();
    eventually(|| exported_version(&folder));
    let gate = std::sync::Arc::new(std::sync::Mutex::new(()));
    let closed = gate.lock().unwrap();
    let waiting = gate.clone();
    watch.server.answer(".slow", move |_| {
        drop(waiting.lock());
        Ok(())
    });
    offer(&mut repository, "app", "app/slow", "one");
    node.serves(&repository.release(&[("app", 2)]));
    (0..10).for_each(|_| _ = node.polls());
    assert_eq!(exported_version(&folder), Some(1));
    drop(closed);
    eventually(|| exported_version(&folder).filter(|&version| version == 2));
}

#[test]
fn a_single_run_says_that_the_export_is_behind_and_leaves_no_partial_file() {
    let mut repository = Repository::new(PLAIN);
    repository.release(&[]);
    let (watch, folder) = exporting(&repository);
    watch.signs();
    let partial = folder.join("../.partial/left");
    std::fs::write(&partial, "half").unwrap();
    repository.offer("app", "app/x", "one");
    repository.release(&[("app", 2)]);
    watch.server.fail(".x", 404);
    watch.try_audit(&[]).exits(0, "the export has timestamp 1, as clients do not get timestamp 2 yet");
    assert!(!partial.exists());
}
