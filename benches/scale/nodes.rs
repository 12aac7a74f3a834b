//! A running node: its answers, its growth, and many repositories at once.

use std::{fs, process::Command, time::Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{
    input::{Site, spread},
    listings::{LISTING, TEN_MILLION},
    repository::{PLAIN, Repository},
    rig::{AUDITOR, Cost, Node, Rig, disk_megabytes, median_of, settle, wait_until, wrk},
};

pub fn signatures(rig: &Rig) -> Result<()> {
    let mut site = Site::new(rig.path("signatures"))?;
    let state = rig.state()?;
    site.prepare(spread(1000, 1, 1), false)?;
    let digest = site.publish()?;
    let node = rig.node("signatures", state.path(), &[LISTING, "--interval=100ms"])?;
    node.seconds_to_sign(&digest)?;
    fs::write(rig.path("signature"), node.signature("default", &digest).context("no signature")?)?;
    let url = format!("http://{}/v1/repositories/default/signatures/{digest}", node.address);
    let (baseline, _) = wrk(&format!("http://{}/signature", rig.address), 5)?;
    let (rate, p99) = wrk(&url, 5)?;
    println!(
        "  idle: {rate:.0}/s, p99 {p99}; nginx {baseline:.0}/s; {:.0}% of that",
        100.0 * rate / baseline
    );

    site.prepare(spread(3 * TEN_MILLION, 1, 1).map(|(number, ..)| (number, 2, true)), false)?;
    settle();
    let large = site.publish()?;
    let (rate, p99) = wrk(&url, 3)?;
    ensure!(node.signature("default", &large).is_none(), "the audit ended before the load did");
    node.seconds_to_sign(&large)?;
    println!("  during an audit of 30M leaves: {rate:.0}/s, p99 {p99}");
    Ok(fs::remove_dir_all(&site.folder)?)
}

/// A node beside a CI job: from its start, without a history, until clients get a timestamp.
pub fn gate(rig: &Rig) -> Result<()> {
    const SERVED: &str = "/v1/repositories/default/metadata/timestamp.json";
    let mut site = Site::new(rig.path("gate"))?;
    site.repository = Repository::new(PLAIN);
    site.repository.pins_snapshot = false;
    site.repository.release(&[]);
    site.flush()?;

    let mut file = String::from("quorum = 2\n");
    let mut auditors = Vec::new();
    for _ in 0..3 {
        let state = rig.state()?;
        let node = rig.node("gate", state.path(), &[])?;
        wait_until(|| node.get(SERVED).is_some())?;
        let key: Value = serde_json::from_str(&node.get("/v1/repositories/default/key").context("no key")?)?;
        let address = &node.address;
        let key = &key["key"]["keyval"]["public"];
        file += &format!("[[auditor]]\nurl = \"http://{address}/v1/repositories/default\"\nkey = {key}\n");
        auditors.push((node, state));
    }
    fs::write(rig.path("gate.toml"), file)?;
    let quorum = format!("--auditors={}", rig.path("gate.toml").display());
    for (name, flags) in [("alone", &[][..]), ("behind 2 of 3 auditors", &[quorum.as_str()][..])] {
        let cost = median_of(9, || {
            let state = rig.state()?;
            let started = Instant::now();
            let node = rig.node("gate", state.path(), flags)?;
            wait_until(|| node.get(SERVED).is_some())?;
            Ok(Cost { seconds: started.elapsed().as_secs_f64(), megabytes: node.peak_megabytes()? })
        })?;
        println!("  from a first start to a served timestamp, {name}: {cost}");
    }
    Ok(())
}

pub fn soak(rig: &Rig) -> Result<()> {
    const LEAVES: u64 = 20_000;
    let mut site = Site::new(rig.path("soak"))?;
    let state = rig.state()?;
    let node = rig.node("soak", state.path(), &[LISTING, "--interval=1ms", "--max-catch-up=0"])?;
    for release in 1..=10_000 {
        site.prepare(spread(LEAVES, 10, release), true)?;
        node.seconds_to_sign(&site.publish()?)?;
        fs::remove_file(site.folder.join(format!("{release}.leaves.jsonl")))?;
        if release % 2000 == 0 {
            let disk = disk_megabytes(state.path())?;
            let memory = node.peak_megabytes()?;
            let backup = Command::new(AUDITOR)
                .args(["backup", "-", "--state"])
                .arg(state.path())
                .output()?
                .stdout
                .len() as f64
                / 1e6;
            println!(
                "  {release} releases in {} epochs: {disk:.1} MB on disk, {backup:.1} MB of live records, peak memory {memory:.0} MB",
                release / 2000
            );
            site.repository.rotate("timestamp");
        }
    }
    Ok(())
}

pub fn many_repositories(rig: &Rig) -> Result<()> {
    let mut config = String::from("state = \"many-state\"\nleaves = \"listing\"\ninterval = \"1s\"\n");
    let mut sites = Vec::new();
    for name in (0..200).map(|number| format!("many-{number}")) {
        config += &format!(
            "[[repository]]\nname = \"{name}\"\nurls = [\"http://{}/{name}\"]\nroot = \"{name}/1.root.json\"\n",
            rig.address
        );
        sites.push((Site::new(rig.path(&name))?, name));
    }
    fs::write(rig.path("many.toml"), config)?;
    let mut command = Command::new(AUDITOR);
    command.args(["run", "--config"]).arg(rig.path("many.toml"));
    settle();
    let node = Node::start(command)?;
    println!("  200 repositories, first start: ready in {:.2} s", node.seconds_to_ready);
    for version in [1, 2] {
        sites.iter_mut().try_for_each(|(site, _)| site.prepare(spread(10_000, 10, version), false))?;
        settle();
        let started = Instant::now();
        let digests = sites.iter_mut().map(|(site, _)| site.publish()).collect::<Result<Vec<_>>>()?;
        for ((_, name), digest) in sites.iter().zip(digests) {
            wait_until(|| node.signature(name, &digest).is_some())?;
        }
        println!(
            "  release {version} of 10,000 leaves in all at once: signed in {:.2} s",
            started.elapsed().as_secs_f64()
        );
    }
    let scrape = wait_until(|| node.get("/metrics").is_some())?;
    println!(
        "  peak memory {:.0} MB; {:.0} MB on disk; a scrape takes {scrape:.3} s",
        node.peak_megabytes()?,
        disk_megabytes(&rig.path("many-state"))?
    );
    Ok(())
}
