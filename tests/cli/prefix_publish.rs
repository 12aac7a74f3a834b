//! `publish` and `gc`, with a prefix tree in a directory.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, SystemTime},
};

use crate::support::{prefix::Tiles, *};

struct Registry {
    /// Its `versions` are the registry's table.
    repository: Repository,
    watch: Watch,
    folder: PathBuf,
}

impl Registry {
    fn empty(leaves: usize) -> Self {
        let mut repository = Repository::with_roles(PLAIN, &[]);
        repository.add_bulk(leaves);
        let watch = Watch::new(&repository);
        let folder = watch.path().join("metadata");
        repository.files.write_to(&folder);
        Self { repository, watch, folder }
    }

    fn published(leaves: usize) -> Self {
        let registry = Self::empty(leaves);
        registry.all(&[&"--tree=prefix"]).ok();
        registry
    }

    fn command(&self, folder: &Path, flags: Arguments) -> Command {
        let key = self.repository.keys["timestamp"][0].save(self.watch.path());
        let mut command = command(&[&"publish", &folder, &"--timestamp-key", &key]);
        command.args(flags);
        command
    }

    fn all(&self, flags: Arguments) -> Output {
        let file = self.watch.write("all", lines(&self.repository.leaves()));
        Output::of(self.command(&self.folder, flags).arg("--leaves-from").arg(file))
    }

    fn changes_file(&mut self, changes: &[(&str, u64)]) -> PathBuf {
        self.repository.versions.extend(changes.iter().map(|&(name, version)| (name.into(), version)));
        let leaves =
            Vec::from_iter(changes.iter().map(|(name, version)| json!({"name": name, "version": version})));
        self.watch.write(&format!("changes-{}", fastrand::u64(..)), lines(&leaves))
    }

    fn change(&mut self, changes: &[(&str, u64)]) -> Output {
        let file = self.changes_file(changes);
        Output::of(&mut self.command(&self.folder, &[&"--changes", &file]))
    }

    fn expected(&self) -> (String, Tiles) {
        prefix::cut(&prefix::tree(&self.repository.leaves()))
    }

    #[track_caller]
    fn is_signed_as_its_table(&self) {
        let audit = run(&[
            &"audit",
            &self.folder,
            &"--root",
            &self.watch.root,
            &"--state",
            &self.watch.state,
            &"--json",
        ]);
        assert_eq!(audit.ok().json_lines()[0]["merkle_root"], self.expected().0);
    }

    fn gc(&self, flags: Arguments) -> Output {
        Output::of(command(&[&"gc", &self.folder]).args(flags))
    }
}

fn files_in(folder: &Path) -> Tiles {
    let mut files = Tiles::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().into_string().unwrap();
        files.extend(fs::read_to_string(entry.path()).map(|text| (name.clone(), text)));
        files.extend(
            files_in(&entry.path()).into_iter().map(|(below, text)| (format!("{name}/{below}"), text)),
        );
    }
    files
}

fn tiles_in(folder: &Path) -> Tiles {
    files_in(folder).into_iter().filter(|(path, _)| path.starts_with("tiles/")).collect()
}

#[test]
fn a_release_writes_only_its_new_tiles_and_keeps_no_state() {
    // So many take several batches.
    let mut registry = Registry::published(15_000);
    let mut tiles = registry.expected().1;
    assert!(tiles_in(&registry.folder) == tiles);
    registry.change(&[("new", 1), ("bulk00009", 6), ("line\n\"é", 1)]).exits(0, "timestamp 2 for a new tree");
    tiles.extend(registry.expected().1);
    registry.change(&[]).exits(0, "timestamp 3 for the unchanged tree");
    registry.repository.versions.insert("bulk00010".into(), 6);
    let before = tiles.clone();
    tiles.extend(registry.expected().1);
    let files = registry.all(&[&"--json"]).ok().json_lines().remove(0)["files"].take();
    assert_eq!(files.as_array().unwrap().len(), tiles.len() - before.len() + 2);
    assert!(tiles_in(&registry.folder) == tiles);
    assert!(!registry.folder.join(".published").exists());
    registry.is_signed_as_its_table();
}

#[test]
fn input_may_be_as_a_database_or_windows_gives_it() {
    let mut registry = Registry::published(100);
    let text = "\u{feff}{\"name\" : \"z\", \"version\" : 1}\r\n\r\n{\"a.json\": {\"version\": 2}}";
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [text.as_bytes(), &utf16] {
        let mut publish =
            registry.command(&registry.folder, &[&"--changes=-"]).stdin(Stdio::piped()).spawn().unwrap();
        publish.stdin.take().unwrap().write_all(bytes).unwrap();
        assert!(publish.wait().unwrap().success());
    }
    registry.repository.versions.extend([("z".into(), 1), ("a".into(), 2)]);
    registry.is_signed_as_its_table();
}

#[test]
fn bad_input_is_named_and_nothing_is_written() {
    let registry = Registry::published(100);
    let before = files_in(&registry.folder);
    let good = r#"{"name":"new","version":1}"#;
    let cases = [
        (good, r#"role "new" is given twice"#),
        (r#"{"name":"bulk00001","version":4}"#, r#"role "bulk00001" fell from version 5 to 4"#),
        (r#"{"name":"a","version":1,"length":null}"#, r#"role "a": length"#),
        (r#"{"name":"a","#, "line 2: the JSON ends early"),
        (r#"{"version":1}"#, r#"line 2: the field "name" is missing"#),
        ("[", "line 2: a JSON array"),
        ("(1 row)", "line 2: not a leaf"),
    ];
    for (line, saying) in cases {
        let others = lines(&registry.repository.leaves()).replace(r#"{"name":"bulk00001","version":5}"#, "");
        for (flag, rest) in [("--changes", ""), ("--leaves-from", &*others)] {
            let file = registry.watch.write("input", format!("{good}\n{line}\n{rest}"));
            Output::of(&mut registry.command(&registry.folder, &[&flag, &file])).exits(1, saying);
        }
    }
    let rewritten = registry.watch.write("input", r#"{"name":"bulk00001","version":5,"length":1}"#);
    Output::of(&mut registry.command(&registry.folder, &[&"--changes", &rewritten]))
        .exits(1, "still version 5");
    let too_few = registry.watch.write("input", good);
    Output::of(&mut registry.command(&registry.folder, &[&"--leaves-from", &too_few])).exits(1, "is gone");
    assert_eq!(files_in(&registry.folder), before);
    Registry::empty(1).change(&[]).exits(1, "--tree prefix --leaves-from");
}

#[test]
fn a_fall_is_refused_across_every_change_of_kind() {
    let mut registry = Registry::empty(100);
    for (version, flag) in
        (6..).zip(["--tree=sorted", "--tree=prefix", "--expires=2d", "--tree=sorted", "--tree=prefix"])
    {
        if version > 6 {
            registry.repository.versions.insert("bulk00001".into(), version - 2);
            registry.all(&[&flag]).exits(1, "fell from version");
        }
        registry.repository.versions.insert("bulk00001".into(), version);
        assert_eq!(registry.all(&[&flag]).ok().out.contains("mpt:"), flag != "--tree=sorted");
    }
    registry.repository.snapshot_version = 10;
    for (version, code) in [(1, 1), (20, 0)] {
        registry.repository.prepare(&[("bulk00001", version)]);
        registry.repository.files.write_to(&registry.folder);
        Output::of(&mut registry.command(&registry.folder, &[])).exits(code, "");
    }
    registry.is_signed_as_its_table();
}

#[test]
fn a_job_that_starts_empty_reads_one_path_and_lists_what_to_upload() {
    let mut registry = Registry::published(5000);
    let served = Files::default();
    let job = registry.watch.path().join("job");
    files_in(&registry.folder).into_iter().for_each(|(path, text)| served.put(&path, text));
    let server = Server::new(&served);
    let changes = registry.changes_file(&[("new", 1)]);
    registry.repository.files.write_to(&job);
    let mut publish = registry.command(&job, &[&"--changes", &changes, &"--after", &server.url(), &"--json"]);
    server.intercept(|request, stream| {
        request.name.starts_with("tiles/").then(|| final_reply(stream, 404, "", b""))
    });
    Output::of(&mut publish).exits(1, "is missing or damaged");
    server.mend();
    server.asked();
    let written = Output::of(&mut publish).ok().json_lines().remove(0);
    assert!(server.asked().iter().filter(|name| name.starts_with("tiles/")).count() <= 3);
    let files =
        Vec::from_iter(written["files"].as_array().unwrap().iter().map(|file| file.as_str().unwrap()));
    assert_eq!(
        (files.len() - 2, &files[files.len() - 2..]),
        (tiles_in(&job).len(), &["2.timestamp.json", "timestamp.json"][..])
    );
    for file in files {
        fs::create_dir_all(registry.folder.join(file).parent().unwrap()).unwrap();
        fs::copy(job.join(file), registry.folder.join(file)).unwrap();
    }
    registry.is_signed_as_its_table();
    Output::of(&mut publish).exits(1, "timestamp 2 is in the directory but is not served");
}

#[test]
fn the_next_publisher_goes_on_from_a_numbered_timestamp_and_through_a_rotation() {
    let mut registry = Registry::published(100);
    registry.change(&[("a", 1)]).ok();
    fs::copy(registry.folder.join("1.timestamp.json"), registry.folder.join("timestamp.json")).unwrap();
    registry.change(&[("b", 7)]).exits(0, "timestamp 3");
    fs::copy(registry.folder.join("2.timestamp.json"), registry.folder.join("timestamp.json")).unwrap();
    registry.repository.rotate("timestamp");
    registry.repository.files.write_to(&registry.folder);
    registry.change(&[("b", 6)]).exits(1, "takes --leaves-from");
    registry.change(&[("b", 8)]).exits(0, "timestamp 4");
    registry.is_signed_as_its_table();
    registry.repository.rotate("timestamp");
    registry.repository.files.write_to(&registry.folder);
    registry.repository.versions.remove("b");
    registry.all(&[]).ok();
    registry.gc(&[]).exits(0, "tiles from before epoch 3");
    assert_eq!(tiles_in(&registry.folder), registry.expected().1);
    registry.is_signed_as_its_table();
}

#[test]
fn after_a_fast_forward_no_release_continues_from_what_an_earlier_epoch_has_left() {
    let mut registry = Registry::published(100);
    for version in 2..=4 {
        registry.change(&[("a", version)]).ok();
    }
    registry.repository.timestamp = json!({"meta": {}, "merkle_root": registry.expected().0});
    registry.repository.timestamp_version = 1 << 40;
    registry.repository.stamp();
    registry.repository.rotate("timestamp");
    registry.repository.files.write_to(&registry.folder);
    registry.change(&[("b", 1)]).exits(0, "timestamp 1 ");
    // As if that had been killed before its last write.
    registry.repository.files.write_to(&registry.folder);
    registry.change(&[("c", 1)]).exits(0, "timestamp 2 ");
    registry.repository.rotate("timestamp");
    fs::write(registry.folder.join("3.root.json"), registry.repository.files.text("3.root.json")).unwrap();
    registry.change(&[("d", 1)]).exits(0, "timestamp 3 ");
    registry.is_signed_as_its_table();
}

#[test]
fn publishers_and_gc_at_once_lose_nothing() {
    let mut registry = Registry::published(1000);
    let files = ["a", "b", "c", "d", "e"].map(|name| registry.changes_file(&[(name, 1)]));
    let mut commands =
        Vec::from_iter(files.iter().map(|file| registry.command(&registry.folder, &[&"--changes", file])));
    commands.insert(2, command(&[&"gc", &registry.folder, &"--keep=1"]));
    let running =
        Vec::from_iter(commands.iter_mut().map(|command| command.stdout(Stdio::null()).spawn().unwrap()));
    running.into_iter().for_each(|mut process| assert!(process.wait().unwrap().success()));
    registry.is_signed_as_its_table();
}

#[test]
fn gc_keeps_releases_by_number_or_by_age_of_either_kind() {
    let mut registry = Registry::empty(200);
    registry.all(&[]).ok();
    registry.all(&[&"--tree=prefix"]).ok();
    let mut trees = Vec::new();
    for version in 3..=6 {
        registry.change(&[("a", version)]).ok();
        trees.push(registry.expected().1);
    }
    let last = |count: usize| Tiles::from_iter(trees.iter().rev().take(count).flat_map(Tiles::clone));
    let before = files_in(&registry.folder);
    registry.gc(&[]).exits(0, "Removed 0 files");
    registry.gc(&[&"--keep=1", &"--dry-run"]).exits(0, "1.leaves.jsonl");
    registry.gc(&[&"--keep=0"]).exits(2, "from 1 on");
    assert_eq!(files_in(&registry.folder), before);

    // Release 4 was the newest until a moment ago.
    let long_ago = SystemTime::now() - Duration::from_secs(8 * 86_400);
    for version in 1..=4 {
        fs::File::open(registry.folder.join(format!("{version}.timestamp.json")))
            .unwrap()
            .set_modified(long_ago)
            .unwrap();
    }
    registry.gc(&[&"--keep=7d"]).exits(0, "tiles and 202 files of 1 tree");
    assert_eq!(tiles_in(&registry.folder), last(3));
    registry.gc(&[&"--keep=1"]).ok();
    registry.gc(&[&"--keep=100"]).ok();
    assert_eq!(tiles_in(&registry.folder), last(1));
    registry.is_signed_as_its_table();

    fs::remove_file(registry.folder.join(prefix::path(&registry.expected().0[4..]))).unwrap();
    registry.gc(&[&"--keep=1"]).exits(1, "nothing is removed");
    registry.all(&[]).ok();
    assert_eq!(tiles_in(&registry.folder), last(1));
}
