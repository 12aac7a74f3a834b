//! Merkle files, snapshots, and what a client downloads.

use std::{
    fs,
    process::Command,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::{Value, json};

use crate::{
    input::Site,
    repository::{envelope, metadata, sha256},
    rig::{AUDITOR, Cost, Rig, Traffic, measure, median, median_of, output, settle, wrk},
};

const TARGET: &str = "package.tgz";

/// A plain repository of `roles` roles, in which one TAP 15 bin has a target. Gives the site's name.
fn plain(rig: &Rig, roles: usize) -> Result<String> {
    let name = format!("roles-{roles}");
    if rig.path(&name).exists() {
        return Ok(name);
    }
    let mut site = Site::new(rig.path(&name))?;
    let repository = &mut site.repository;
    let bin = format!("bin-{}", &sha256(TARGET)[..8]);
    let key = repository.delegate.clone();
    repository.body("targets")["delegations"] = json!({"keys": key.ring(), "succinct_roles": key.signs(json!({"bit_length": 32, "name_prefix": "bin"}))});
    repository.body(&bin)["targets"] = json!({TARGET: {"length": 0, "hashes": {"sha256": sha256("")}}});
    repository.files.put(&format!("{}.{TARGET}", sha256("")), "");
    repository.shape.listing = false;
    repository.prepare(&[(&bin, 1)]);
    let names = (2..roles).map(|number| format!("bin-{number:08x}")).chain([bin, "targets".into()]);
    let snapshot = metadata(
        "snapshot",
        1,
        json!({"meta": names.map(|name| (name + ".json", json!({"version": 1}))).collect::<Value>()}),
    );
    let compact =
        serde_json::from_str::<Value>(&envelope(&snapshot, &repository.keys["snapshot"]))?.to_string();
    repository.timestamp = json!({"meta": {"snapshot.json": {"version": 1, "length": compact.len(), "hashes": {"sha256": sha256(&compact)}}}});
    repository.files.put("1.snapshot.json", compact);
    repository.files.put("key.pem", repository.keys["timestamp"][0].pem.clone());
    site.publish()?;
    Ok(name)
}

/// The same site with a tree. Gives the cost of `publish` too, if it ran.
fn with_tree(rig: &Rig, roles: usize) -> Result<(String, Option<Cost>)> {
    let name = plain(rig, roles)?;
    let folder = rig.path(&name);
    settle();
    let mut publish = Command::new(AUDITOR);
    publish.arg("publish").arg(&folder).arg("--timestamp-key").arg(folder.join("key.pem"));
    Ok((name, (!folder.join("2.timestamp.json").exists()).then(|| measure(&publish)).transpose()?))
}

fn audit_files(rig: &Rig, name: &str, roles: usize, runs: usize) -> Result<()> {
    let file = format!("http://{}/{name}/1.bin-00000002-snapshot.json", rig.address);
    let mut baselines = Vec::new();
    let cost = median_of(runs, || {
        baselines.push(wrk(&file, 3)?.0);
        rig.first_audit(name, &["--max-catch-up=0"])
    })?;
    baselines.sort_by(f64::total_cmp);
    let baseline = baselines[runs / 2];
    let rate = roles as f64 / cost.seconds;
    println!(
        "  {roles} Merkle files: {cost}, {rate:.0}/s; wrk on one {baseline:.0}/s; {:.0}% of that",
        100.0 * rate / baseline
    );
    Ok(())
}

pub fn hundred_thousand(rig: &Rig) -> Result<()> {
    let (name, publish) = with_tree(rig, 100_000)?;
    let sample = fs::read(rig.path(&name).join("1.bin-00000002-snapshot.json"))?;
    let scratch = rig.path("scratch");
    let started = Instant::now();
    fs::create_dir(&scratch)?;
    (0..100_000).try_for_each(|number| {
        fs::write(scratch.join(format!("1.bin-{number:08x}-snapshot.json")), &sample)
    })?;
    settle();
    publish.iter().for_each(|cost| {
        println!(
            "  publish: {cost}; writing and syncing as many files {:.2} s",
            started.elapsed().as_secs_f64()
        )
    });
    audit_files(rig, &name, 100_000, 3)
}

pub fn million(rig: &Rig) -> Result<()> {
    audit_files(rig, &with_tree(rig, 1_000_000)?.0, 1_000_000, 1)
}

pub fn with_latency(rig: &Rig) -> Result<()> {
    let (name, _) = with_tree(rig, 5000)?;
    let address = rig.slow_server(Duration::from_millis(50), Arc::default())?;
    for concurrency in [16, 32, 64, 128, 256] {
        let flags = ["--max-catch-up=0", &format!("--concurrency={concurrency}")];
        let cost = measure(&rig.auditor("audit", (&address, &name), rig.state()?.path(), &flags))?;
        println!("  50 ms per response, concurrency {concurrency}: {:.0} files/s", 5000.0 / cost.seconds);
    }
    Ok(())
}

pub fn snapshot(rig: &Rig) -> Result<()> {
    const PARSE_AND_VERIFY: &str = "import sys; from tuf.api.metadata import Metadata as M
snapshot = M.from_file(sys.argv[1] + '/1.snapshot.json')
M.from_file(sys.argv[1] + '/1.root.json').signed.verify_delegate('snapshot', snapshot.signed_bytes, snapshot.signatures)";
    let name = plain(rig, 1_000_000)?;
    settle();
    let cost = median(|| rig.first_audit(&name, &[]))?;
    let mut python = Command::new(std::env::var("PYTHON").unwrap_or_else(|_| "python3".into()));
    python.args(["-c", PARSE_AND_VERIFY]).arg(rig.path(&name));
    let baseline = median(|| measure(&python))?;
    let speed = baseline.seconds / cost.seconds;
    let memory = 100.0 * cost.megabytes / baseline.megabytes;
    println!(
        "  1000000 entries: {cost}; python-tuf {baseline}; {speed:.1} times faster in {memory:.0}% of its memory"
    );
    Ok(())
}

pub fn client_bytes(rig: &Rig) -> Result<()> {
    let traffic = Arc::new(Traffic::default());
    let address = rig.slow_server(Duration::ZERO, traffic.clone())?;
    for roles in [1000, 100_000, 1_000_000] {
        let (name, _) = with_tree(rig, roles)?;
        let site = rig.path(&name);
        let url = format!("http://{address}/{name}");
        let first_install = |timestamp: &str| {
            fs::copy(site.join(timestamp), site.join("timestamp.json"))?;
            let folder = rig.state()?;
            let client = |arguments: &[&str]| {
                output(
                    Command::new(AUDITOR)
                        .current_dir(&folder)
                        .args(["client", "--metadata-dir=."])
                        .args(arguments),
                )
            };
            client(&["init", &site.join("1.root.json").to_string_lossy()])?;
            client(&[
                "--metadata-url",
                &url,
                "--target-base-url",
                &url,
                "--target-name",
                TARGET,
                "--target-dir=.",
                "download",
            ])?;
            anyhow::Ok(traffic.bytes.swap(0, Relaxed))
        };
        let without = first_install("1.timestamp.json")?;
        let with = first_install("2.timestamp.json")?;
        println!(
            "  metadata for one target among {roles} roles: {without} bytes without the tree, {with} with it"
        );
    }
    Ok(())
}
