//! A package registry with a prefix tree, from `publish` to the node's signature.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Instant,
};

use anyhow::{Context, Result};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    input::Site,
    listings::hashing_floor,
    registry::{INSERTED, RAISED},
    registry_input::{Name, new_name, new_roles, write_lines},
    repository::digest,
    rig::{AUDITOR, Cost, Node, Rig, disk_megabytes, measure, median_of, output, settle, wait_until},
};

const NAME: &str = "prefix";
/// Of SHA-256: one for the key, three for the value, and two each for the leaf's node and an inner one.
const BLOCKS_OF_A_LEAF: u64 = 8;

struct Registry {
    folder: PathBuf,
    key: PathBuf,
    scratch: TempDir,
    random: fastrand::Rng,
    roles: Vec<(Name, u32)>,
    inserted: BTreeSet<Name>,
}

struct Release {
    seconds: f64,
    seconds_in_publish: f64,
    files: usize,
    megabytes: f64,
}

impl Registry {
    /// Also gives the cost of its first publication.
    fn publish(rig: &Rig, leaves: usize) -> Result<(Self, Cost)> {
        let site = Site::new(rig.path(NAME))?;
        let scratch = rig.state()?;
        let mut random = fastrand::Rng::with_seed(16);
        let key = site.repository.keys["timestamp"][0].save(scratch.path());
        let roles = new_roles(leaves, &mut random);
        let all = scratch.path().join("all");
        write_lines(&roles, &all)?;
        let registry = Self { folder: site.folder, key, scratch, random, roles, inserted: BTreeSet::new() };
        settle();
        let cost = measure(registry.command("--leaves-from", &all).arg("--tree=prefix"))?;
        fs::remove_file(all)?;
        Ok((registry, cost))
    }

    fn command(&self, flag: &str, input: &Path) -> Command {
        let mut publish = Command::new(AUDITOR);
        publish.arg("publish").arg(&self.folder).arg("--timestamp-key").arg(&self.key).arg(flag).arg(input);
        publish
    }

    fn next_changes(&mut self) -> Result<Command> {
        let mut raised = BTreeSet::new();
        let mut changes = Vec::new();
        while changes.len() < RAISED {
            let place = self.random.usize(..self.roles.len());
            if raised.insert(place) {
                self.roles[place].1 += 1;
                changes.push(self.roles[place]);
            }
        }
        while changes.len() < RAISED + INSERTED {
            let name = new_name(&mut self.random);
            if self.roles.binary_search_by_key(&name, |role| role.0).is_err() && self.inserted.insert(name) {
                changes.push((name, 1));
            }
        }
        let file = self.scratch.path().join("changes");
        write_lines(&changes, &file)?;
        Ok(self.command("--changes", &file))
    }

    fn digest(&self) -> Result<String> {
        Ok(digest(
            &serde_json::from_slice::<Value>(&fs::read(self.folder.join("timestamp.json"))?)?["signed"],
        ))
    }

    fn release(&mut self, node: &Node) -> Result<Release> {
        let mut publish = self.next_changes()?;
        let started = Instant::now();
        let written: Value = serde_json::from_str(&output(publish.arg("--json"))?)?;
        let seconds_in_publish = started.elapsed().as_secs_f64();
        node.seconds_to_sign(&self.digest()?)?;
        let seconds = started.elapsed().as_secs_f64();
        let report = format!("\"timestamp_version\":{},", written["timestamp_version"]);
        wait_until(|| node.get("/v1/repositories/default").is_some_and(|text| text.contains(&report)))?;
        let files = written["files"].as_array().context("no files")?;
        let mut bytes = 0;
        for file in files.iter().filter_map(Value::as_str) {
            bytes += self.folder.join(file).metadata()?.len();
        }
        Ok(Release { seconds, seconds_in_publish, files: files.len(), megabytes: bytes as f64 / 1e6 })
    }

    /// Gives the median time, and a line about them all.
    fn releases(&mut self, node: &Node, count: usize) -> Result<(f64, String)> {
        let before = node.written_megabytes()?;
        let releases = (0..count).map(|_| self.release(node)).collect::<Result<Vec<_>>>()?;
        let written = (node.written_megabytes()? - before) / count as f64;
        let sorted = |figure: fn(&Release) -> f64| {
            let mut figures = Vec::from_iter(releases.iter().map(figure));
            figures.sort_by(f64::total_cmp);
            figures
        };
        let seconds = sorted(|it| it.seconds);
        let middle = count / 2;
        let last = count - 1;
        let line = format!(
            "{:.3} s, {:.3} s of it in publish, slowest {:.3} s; at most {} files and {:.2} MB to upload; \
             the node writes {written:.1} MB",
            seconds[middle],
            sorted(|it| it.seconds_in_publish)[middle],
            seconds[last],
            sorted(|it| it.files as f64)[last],
            sorted(|it| it.megabytes)[last],
        );
        Ok((seconds[middle], line))
    }

    fn follow(&self, rig: &Rig, state: &Path) -> Result<Node> {
        let node = rig.node(NAME, state, &["--interval=10ms"])?;
        node.seconds_to_sign(&self.digest()?)?;
        settle();
        Ok(node)
    }
}

fn publish_audit_and_follow(rig: &Rig, leaves: usize, first_audits: usize) -> Result<()> {
    let (mut registry, publication) = Registry::publish(rig, leaves)?;
    let floor = hashing_floor(leaves as u64, BLOCKS_OF_A_LEAF)?;
    println!("  {leaves} leaves; the floor, raw SHA-256, is {floor:.2} s");
    let disk = disk_megabytes(&registry.folder)?;
    println!(
        "  first publication: {publication}; {:.2} times the floor; {disk:.0} MB on disk",
        publication.seconds / floor
    );
    let mut state = rig.state()?;
    let audit = median_of(first_audits, || {
        state = rig.state()?;
        settle();
        // The server has them in memory, as a CDN would.
        output(Command::new("grep").args(["-rc", "x"]).arg(&registry.folder))?;
        measure(&rig.auditor("audit", (&rig.address, NAME), state.path(), &[]))
    })?;
    println!("  first audit: {audit}; {:.2} times the floor", audit.seconds / floor);

    let node = registry.follow(rig, state.path())?;
    let (seconds, line) = registry.releases(&node, 51)?;
    println!("  a release: {line}; {:.3} times the floor", seconds / floor);
    println!("  the memory of publish --changes: {:.0} MB", measure(&registry.next_changes()?)?.megabytes);
    node.seconds_to_sign(&registry.digest()?)?;
    let timestamp = fs::read_to_string(registry.folder.join("timestamp.json"))?;
    let root = &timestamp.split_once("mpt:").context("no prefix tree")?.1[..64];
    let tile = format!("/v1/repositories/default/metadata/{}", crate::prefix::path(root));
    println!("  the first tile that the node serves: {:.2} s", wait_until(|| node.get(&tile).is_some())?);
    let memory = node.peak_megabytes()?;
    let disk = disk_megabytes(state.path())?;
    println!("  the node's peak memory: {memory:.0} MB; {disk:.0} MB on disk");
    drop(node);
    println!("  a start on that history: {:.2} s", rig.node(NAME, state.path(), &[])?.seconds_to_ready);
    Ok(fs::remove_dir_all(&registry.folder)?)
}

pub fn one_and_ten_million(rig: &Rig) -> Result<()> {
    publish_audit_and_follow(rig, 1_000_000, 3)?;
    publish_audit_and_follow(rig, 10_000_000, 3)
}

pub fn fifty_million(rig: &Rig) -> Result<()> {
    publish_audit_and_follow(rig, 50_000_000, 1)
}

pub fn soak(rig: &Rig) -> Result<()> {
    const RELEASES_PER_LINE: usize = 1000;
    let (mut registry, _) = Registry::publish(rig, 250_000)?;
    let state = rig.state()?;
    let node = registry.follow(rig, state.path())?;
    let pages = || disk_megabytes(&state.path().join("repositories/default/pages"));
    println!("  at first: {:.0} MB of pages", pages()?);
    for line in 1..=10 {
        let (_, releases) = registry.releases(&node, RELEASES_PER_LINE)?;
        let gc = measure(Command::new(AUDITOR).arg("gc").arg(&registry.folder).arg("--keep=100"))?;
        println!(
            "  up to release {}: {releases}; {:.0} MB of pages, {:.0} MB in all; peak memory {:.0} MB; \
             gc --keep=100 takes {gc} and leaves {:.0} MB",
            line * RELEASES_PER_LINE,
            pages()?,
            disk_megabytes(state.path())?,
            node.peak_megabytes()?,
            disk_megabytes(&registry.folder)?,
        );
    }
    Ok(fs::remove_dir_all(&registry.folder)?)
}
