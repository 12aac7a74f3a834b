//! Listings and deltas of leaves that have only a regular name and a version.

use std::{fs, hint::black_box, process::Command, time::Instant};

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::{
    input::{Site, spread},
    rig::{AUDITOR, Cost, Rig, disk_megabytes, measure, median, output, settle, wait_until},
};

pub const LISTING: &str = "--leaves=listing";
pub const TEN_MILLION: u64 = 10_000_000;

/// Of SHA-256: one for such a leaf, and three for an inner node.
const BLOCKS_PER_LEAF: u64 = 4;

/// The seconds that one core takes for this many blocks of SHA-256 a leaf.
pub fn hashing_floor(leaves: u64, blocks_per_leaf: u64) -> Result<f64> {
    let cost = median(|| {
        let started = Instant::now();
        let mut hash = Sha256::new();
        let block = [7; 64 * 400];
        (0..leaves * blocks_per_leaf / 400).for_each(|_| hash.update(black_box(&block)));
        black_box(hash.finalize());
        Ok(Cost { seconds: started.elapsed().as_secs_f64(), megabytes: 0.0 })
    })?;
    Ok(cost.seconds)
}

fn site(rig: &Rig, name: &str, leaves: u64) -> Result<(Site, String)> {
    let mut site = Site::new(rig.path(name))?;
    site.prepare(spread(leaves, 1, 1), false)?;
    let digest = site.publish()?;
    settle();
    Ok((site, digest))
}

fn first_audit(rig: &Rig, name: &str, leaves: u64) -> Result<()> {
    let cost = median(|| rig.first_audit(name, &[LISTING]))?;
    let floor = hashing_floor(leaves, BLOCKS_PER_LEAF)?;
    println!(
        "  first audit of {leaves} leaves: {cost}; raw SHA-256 {floor:.2} s; {:.2} times that",
        cost.seconds / floor
    );
    Ok(())
}

pub fn first_audits(rig: &Rig) -> Result<()> {
    let (mut million, _) = site(rig, "1m", 1_000_000)?;
    first_audit(rig, "1m", 1_000_000)?;
    let state = rig.state()?;
    for version in [3, 2] {
        million.prepare(spread(1_000_000, 1, version), false)?;
        million.publish()?;
        rig.auditor("audit", (&rig.address, "1m"), state.path(), &[LISTING]).output()?;
    }
    let proof = output(
        Command::new(AUDITOR).args(["incidents", "export", "default-1", "--state"]).arg(state.path()),
    )?;
    println!("  evidence of a rollback among them: {} bytes", proof.len());
    site(rig, "10m", TEN_MILLION)?;
    first_audit(rig, "10m", TEN_MILLION)?;
    Ok(fs::remove_dir_all(rig.path("10m"))?)
}

pub fn later_releases(rig: &Rig) -> Result<()> {
    let (mut site, digest) = site(rig, "delta", TEN_MILLION)?;
    let state = rig.state()?;
    let full = median(|| rig.first_audit("delta", &[LISTING]))?.seconds;
    let node = rig.node("delta", state.path(), &[LISTING, "--interval=10ms"])?;
    node.seconds_to_sign(&digest)?;
    println!("  first audit: {full:.2} s, and {:.1} MB written", node.written_megabytes()?);
    let mut version = 1;
    let mut in_front = 0;
    let mut release = |what: &str, with_delta: bool, inserts: bool| {
        let cost = median(|| {
            version += u64::from(!inserts);
            // A new leaf near the front shifts every block after it.
            in_front += u64::from(inserts);
            let inserted = (1..=in_front).map(|number| (number, 1, inserts && number == in_front));
            let others = spread(TEN_MILLION, 100, version)
                .map(|(number, version, raised)| (number, version, raised && !inserts));
            fs::remove_file(site.folder.join(format!("{}.leaves.jsonl", site.repository.timestamp_version)))?;
            site.prepare(inserted.chain(others), with_delta)?;
            settle();
            let before = node.written_megabytes()?;
            let seconds = node.seconds_to_sign(&site.publish()?)?;
            let report = format!("\"timestamp_version\":{},", site.repository.timestamp_version);
            wait_until(|| node.get("/v1/repositories/default").is_some_and(|text| text.contains(&report)))?;
            Ok(Cost { seconds, megabytes: node.written_megabytes()? - before })
        })?;
        println!(
            "  {what}: {:.3} s, {:.1} times faster than the first audit; {:.1} MB written",
            cost.seconds,
            full / cost.seconds,
            cost.megabytes
        );
        anyhow::Ok(())
    };
    release("delta that raises 100", true, false)?;
    release("full listing that raises 100", false, false)?;
    release("delta that inserts a leaf at the front", true, true)?;
    release("full listing that inserts a leaf at the front", false, true)?;
    println!("  the node's peak memory: {:.0} MB", node.peak_megabytes()?);
    Ok(fs::remove_dir_all(&site.folder)?)
}

pub fn fifty_million(rig: &Rig) -> Result<()> {
    let (mut site, digest) = site(rig, "50m", 5 * TEN_MILLION)?;
    let state = rig.state()?;
    first_audit(rig, "50m", 5 * TEN_MILLION)?;
    measure(&rig.auditor("audit", (&rig.address, "50m"), state.path(), &[LISTING]))?;
    let node = rig.node("50m", state.path(), &[LISTING, "--interval=10ms"])?;
    node.seconds_to_sign(&digest)?;
    let ready = node.seconds_to_ready;
    let memory = node.peak_megabytes()?;
    let disk = disk_megabytes(state.path())?;
    println!("  start on that history: {ready:.2} s to ready, {memory:.0} MB; {disk:.0} MB on disk");
    fs::remove_file(site.folder.join("1.leaves.jsonl"))?;
    site.prepare(spread(5 * TEN_MILLION, 100, 2), true)?;
    settle();
    println!("  delta that raises 100: {:.3} s", node.seconds_to_sign(&site.publish()?)?);
    Ok(fs::remove_dir_all(&site.folder)?)
}
