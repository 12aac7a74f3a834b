//! A package registry, whose releases raise 90 leaves and insert 10.

use std::{fs, path::Path, process::Command};

use anyhow::Result;

use crate::{
    listings::{LISTING, hashing_floor},
    registry_input::Registry,
    rig::{AUDITOR, Node, Rig, disk_megabytes, measure, median, settle, wait_until},
};

const NAME: &str = "registry";
pub const RAISED: usize = 90;
pub const INSERTED: usize = 10;
/// Of SHA-256. Such a leaf takes three, and so does an inner node.
const BLOCKS_OF_A_FIRST_AUDIT: u64 = 6;
const BLOCKS_OF_A_RELEASE: u64 = 3;

struct Watched {
    registry: Registry,
    node: Node,
}

/// Seconds to the signature, and megabytes written until the poll has ended.
type Release = (f64, f64);

impl Watched {
    fn start(rig: &Rig, registry: Registry, digest: &str, state: &Path) -> Result<Self> {
        let node = rig.node(NAME, state, &[LISTING, "--interval=10ms"])?;
        node.seconds_to_sign(digest)?;
        Ok(Self { registry, node })
    }

    fn publish(&mut self) -> Result<Release> {
        let site = &mut self.registry.site;
        let node = &self.node;
        let before = node.written_megabytes()?;
        let seconds = node.seconds_to_sign(&site.publish()?)?;
        let report = format!("\"timestamp_version\":{},", site.repository.timestamp_version);
        wait_until(|| node.get("/v1/repositories/default").is_some_and(|text| text.contains(&report)))?;
        Ok((seconds, node.written_megabytes()? - before))
    }

    /// Gives the median time, and a line about them all.
    fn releases(&mut self, count: usize, raised: usize, inserted: usize) -> Result<(f64, String)> {
        let before = self.node.written_megabytes()?;
        let release = |_| self.registry.prepare(raised, inserted).and_then(|_| self.publish());
        let mut releases = (0..count).map(release).collect::<Result<Vec<_>>>()?;
        // This also counts the tidying between releases.
        let mean = (self.node.written_megabytes()? - before) / count as f64;
        let most = releases.iter().map(|release| release.1).fold(0.0, f64::max);
        releases.sort_by(|a, b| a.0.total_cmp(&b.0));
        let middle = releases[count / 2].0;
        let slowest = releases[count - 1].0;
        Ok((
            middle,
            format!("{middle:.3} s, slowest {slowest:.3} s; {mean:.1} MB written, most {most:.1} MB"),
        ))
    }
}

fn audit_and_follow(rig: &Rig, leaves: usize, count: usize) -> Result<()> {
    let mut registry = Registry::new(rig.path(NAME), leaves)?;
    let state = rig.state()?;
    let digest = registry.site.publish()?;
    let first = median(|| {
        settle();
        rig.first_audit(NAME, &[LISTING])
    })?;
    let floor = hashing_floor(leaves as u64, BLOCKS_OF_A_FIRST_AUDIT)?;
    println!(
        "  first audit of {leaves} leaves: {first}; raw SHA-256 {floor:.2} s; {:.2} times that",
        first.seconds / floor
    );

    let mut watched = Watched::start(rig, registry, &digest, state.path())?;
    fs::remove_file(rig.path(NAME).join("1.leaves.jsonl"))?;
    settle();
    println!("  {:.0} MB on disk", disk_megabytes(state.path())?);
    let (seconds, line) = watched.releases(count, RAISED, INSERTED)?;
    let floor = hashing_floor(leaves as u64, BLOCKS_OF_A_RELEASE)?;
    println!("  a release: {line}; raw SHA-256 {floor:.2} s; {:.2} times that", seconds / floor);
    println!("  one that only raises 100: {}", watched.releases(5, RAISED + INSERTED, 0)?.1);

    fs::remove_file(watched.registry.prepare(RAISED, INSERTED)?)?;
    watched.registry.write_the_listing()?;
    settle();
    let (seconds, written) = watched.publish()?;
    println!("  a release without a delta: {seconds:.2} s; {written:.1} MB written");
    let memory = watched.node.peak_megabytes()?;
    let disk = disk_megabytes(state.path())?;
    println!("  the node's peak memory: {memory:.0} MB; {disk:.0} MB on disk");
    drop(watched);
    println!(
        "  a start on that history: {:.2} s",
        rig.node(NAME, state.path(), &[LISTING])?.seconds_to_ready
    );
    Ok(fs::remove_dir_all(rig.path(NAME))?)
}

pub fn ten_million(rig: &Rig) -> Result<()> {
    audit_and_follow(rig, 10_000_000, 51)
}

pub fn fifty_million(rig: &Rig) -> Result<()> {
    audit_and_follow(rig, 50_000_000, 15)
}

pub fn soak(rig: &Rig) -> Result<()> {
    const RELEASES_PER_LINE: usize = 250;
    let mut registry = Registry::new(rig.path(NAME), 1_000_000)?;
    let state = rig.state()?;
    let digest = registry.site.publish()?;
    let mut watched = Watched::start(rig, registry, &digest, state.path())?;
    println!("  at first: {:.0} MB on disk", disk_megabytes(state.path())?);
    for line in 1..=4 {
        let (_, releases) = watched.releases(RELEASES_PER_LINE, RAISED, INSERTED)?;
        let memory = watched.node.peak_megabytes()?;
        let disk = disk_megabytes(state.path())?;
        println!(
            "  up to release {}: {releases}; {disk:.0} MB on disk; peak memory {memory:.0} MB",
            line * RELEASES_PER_LINE
        );
    }
    Ok(fs::remove_dir_all(rig.path(NAME))?)
}

/// The second release, so that `publish` compares it with the first and writes a delta.
fn publish(rig: &Rig, leaves: usize) -> Result<()> {
    let mut registry = Registry::new(rig.path(NAME), leaves)?;
    let folder = rig.path(NAME);
    let scratch = rig.state()?;
    registry.site.publish()?;
    fs::remove_file(registry.prepare(RAISED, INSERTED)?)?;
    let listing = scratch.path().join("leaves.jsonl");
    fs::rename(registry.write_the_listing()?, &listing)?;
    let mut publish = Command::new(AUDITOR);
    publish.arg("publish").arg(&folder).arg("--leaves-from").arg(listing);
    publish.arg("--timestamp-key").arg(registry.site.repository.keys["timestamp"][0].save(scratch.path()));
    let before = disk_megabytes(&folder)?;
    settle();
    let dry_run = measure(Command::new(AUDITOR).args(publish.get_args()).arg("--dry-run"))?;
    let cost = measure(&publish)?;
    let written = disk_megabytes(&folder)? - before;
    println!(
        "  a release of {leaves} leaves: {cost}; {written:.0} MB more on disk; with --dry-run {dry_run}"
    );
    Ok(fs::remove_dir_all(folder)?)
}

pub fn publish_a_million(rig: &Rig) -> Result<()> {
    publish(rig, 1_000_000)
}

pub fn publish_ten_million(rig: &Rig) -> Result<()> {
    publish(rig, 10_000_000)
}
