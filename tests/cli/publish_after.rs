//! `publish --after`, in a build that starts in an empty directory.

use std::fs;

use crate::support::*;

struct Pipeline {
    /// What the repository's own tool keeps, with its own count of timestamps.
    source: Repository,
    /// Audits what is deployed.
    watch: Watch,
}

impl Pipeline {
    /// The tool's plain release is served, with `app` at 3.
    fn new(consistent: bool) -> Self {
        let mut source = Repository::new(Shape { consistent, ..PLAIN });
        source.release(&[("app", 3)]);
        let mut watch = Watch::new(&source);
        watch.server = Server::new(&source.files.frozen());
        watch.signs();
        Self { source, watch }
    }

    /// The build has only the newest snapshot and timestamp, and replaces all that is served.
    fn deploy(&self) -> Output {
        self.deploy_with(&[])
    }

    fn deploy_with(&self, flags: Arguments) -> Output {
        let build = tempfile::tempdir().unwrap();
        let files = self.source.files.frozen();
        let newest = format!("{}.snapshot.json", self.source.snapshot_version);
        let is_old = |name: &str| name.ends_with(".timestamp.json") || name.ends_with(".snapshot.json");
        files.0.lock().unwrap().retain(|name, _| *name == newest || !is_old(name));
        files.write_to(build.path());
        let key = self.source.keys["timestamp"][0].save(self.watch.path());
        let mut publish = command(&[&"publish", &build.path(), &"--timestamp-key", &key]);
        let output = Output::of(publish.arg("--after").arg(self.watch.server.url()).args(flags));
        if output.code == 0 {
            let served = &self.watch.server.files;
            served.0.lock().unwrap().clear();
            for file in fs::read_dir(build.path()).unwrap().flatten() {
                served.put(file.file_name().to_str().unwrap(), fs::read(file.path()).unwrap());
            }
            self.watch.signs();
        }
        output
    }
}

#[test]
fn each_build_continues_from_what_is_served() {
    for consistent in [true, false] {
        let mut pipeline = Pipeline::new(consistent);
        for (timestamp, version) in [(3, 4), (6, 5)] {
            pipeline.source.prepare(&[("app", version - 2)]);
            pipeline.deploy().exits(1, "rollback");
            pipeline.source.release(&[("app", version)]);
            pipeline.deploy().exits(0, &format!("timestamp {timestamp} for a new tree"));
            pipeline.deploy().exits(0, "the unchanged tree");
            pipeline.deploy().ok();
        }
        pipeline.source.rotate("timestamp");
        pipeline.source.release(&[("app", 1)]);
        pipeline.deploy().exits(0, "timestamp 9");
    }
}

#[test]
fn a_cached_timestamp_is_followed_by_the_numbered_ones() {
    let pipeline = Pipeline::new(true);
    pipeline.deploy().ok();
    let cached = pipeline.watch.server.files.text("timestamp.json");
    pipeline.deploy().exits(0, "timestamp 3");
    pipeline.watch.server.files.put("timestamp.json", cached);
    pipeline.deploy().exits(0, "timestamp 4");
}

#[test]
fn a_build_fails_if_it_cannot_tell_what_it_follows() {
    let mut pipeline = Pipeline::new(true);
    pipeline.deploy().ok();
    pipeline.source.release(&[("app", 4)]);
    let server = pipeline.watch.server.clone();
    let served = pipeline.watch.server.files.clone();
    for (file, status, saying) in [
        ("timestamp.json", 404, "only for the first release"),
        ("3.timestamp.json", 500, "HTTP 500"),
        ("leaves.jsonl", 500, "HTTP 500"),
    ] {
        server.fail(file, status);
        pipeline.deploy().exits(1, saying);
    }
    server.mend();
    let mut other = Repository::new(PLAIN);
    other.write_root(json!({}));
    other.release(&[]);
    for (file, saying) in [
        ("timestamp.json", "no root in the directory accepts"),
        ("1.root.json", "must never change"),
        ("2.root.json", "a root after version 1"),
    ] {
        served.put(file, other.files.text(file));
        pipeline.deploy().exits(1, saying);
    }
}

#[test]
fn a_snapshot_after_a_listing_must_be_above_it() {
    let mut pipeline = Pipeline::new(true);
    pipeline.source.snapshot_version = 6;
    pipeline.source.release(&[]);
    pipeline.deploy().exits(0, "timestamp 3");
    let cached = pipeline.watch.server.files.text("timestamp.json");
    let listing = pipeline.watch.write("leaves", lines(&pipeline.source.leaves()));
    pipeline.deploy_with(&[&"--leaves-from", &listing]).exits(0, "timestamp 8");
    pipeline.watch.server.files.put("timestamp.json", cached);
    pipeline.source.snapshot_version = 3;
    pipeline.source.release(&[]);
    pipeline.deploy().exits(1, "a version above 8");
    pipeline.source.snapshot_version = 8;
    pipeline.source.release(&[]);
    pipeline.deploy().ok();
}

#[test]
fn a_recovery_does_not_continue_a_thiefs_count() {
    let mut pipeline = Pipeline::new(true);
    pipeline.source.timestamp_version = u64::MAX / 2 - 1;
    pipeline.source.stamp();
    pipeline.watch.server.files.put("timestamp.json", pipeline.source.files.text("timestamp.json"));
    pipeline.source.timestamp_version = 1;
    pipeline.source.rotate("timestamp");
    pipeline.source.release(&[]);
    pipeline.deploy().exits(0, "timestamp 3 ");
}
