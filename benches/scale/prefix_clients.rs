//! What a new client downloads from a registry of 250,000 packages, each with a 32-bit bin, in each shape.

use std::{
    collections::BTreeMap,
    fs,
    process::Command,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use serde_json::json;

use crate::{
    input::Site,
    repository::{PLAIN, envelope, metadata, sha256},
    rig::{AUDITOR, Rig, Traffic, measure, median, output},
};

const NAME: &str = "prefix-client";
const PACKAGES: usize = 250_000;
const INSTALLED: usize = 300;
const LATENCY: Duration = Duration::from_millis(50);

fn package(number: usize) -> String {
    format!("package-{number}")
}

/// Only the packages that are installed have role files.
fn write_a_plain_release(site: &mut Site) -> Result<()> {
    let repository = &mut site.repository;
    let bins = repository.delegate.signs(json!({"bit_length": 32, "name_prefix": "bin"}));
    *repository.body("targets") =
        json!({"delegations": {"keys": repository.delegate.ring(), "succinct_roles": bins}});
    repository.shape = PLAIN;
    repository.prepare(&[]);
    let mut files = BTreeMap::new();
    for number in (0..PACKAGES).rev() {
        let path = package(number);
        let bin = format!("bin-{}", &sha256(package(number))[..8]);
        let mut text = path.repeat(40);
        if number < INSTALLED {
            let targets = json!({"targets": {&path: {"length": 1, "hashes": {"sha256": sha256("x")}}}});
            text = envelope(&metadata("targets", 1, targets), std::slice::from_ref(&repository.delegate));
            repository.put(1, &format!("{bin}.json"), text.clone());
        }
        files.insert(bin, json!({"length": text.len(), "hashes": {"sha256": sha256(text)}}));
    }
    repository.versions.extend(files.keys().map(|bin| (bin.clone(), 1)));
    repository.extras = files;
    repository.write_snapshot(json!({}));
    site.publish().map(drop)
}

pub fn installs(rig: &Rig) -> Result<()> {
    let mut site = Site::new(rig.path(NAME))?;
    let scratch = rig.state()?;
    let traffic = Arc::new(Traffic::default());
    write_a_plain_release(&mut site)?;
    let url = format!("http://{}/{NAME}", rig.slow_server(LATENCY, traffic.clone())?);
    let key = site.repository.keys["timestamp"][0].save(scratch.path());
    for tree in [None, Some("sorted"), Some("prefix")] {
        if let Some(tree) = tree {
            output(
                Command::new(AUDITOR)
                    .arg("publish")
                    .arg(&site.folder)
                    .args(["--tree", tree, "--timestamp-key"])
                    .arg(&key),
            )?;
        }
        for count in [1, INSTALLED] {
            let cost = median(|| {
                let folder = rig.state()?;
                let mut init = Command::new(AUDITOR);
                let mut lookup = Command::new(AUDITOR);
                output(
                    init.args(["client", "--metadata-dir"])
                        .arg(folder.path())
                        .arg("init")
                        .arg(site.folder.join("1.root.json")),
                )?;
                lookup.args(["client", "--metadata-url", &url, "--metadata-dir"]).arg(folder.path());
                [&traffic.bytes, &traffic.requests].iter().for_each(|count| count.store(0, Relaxed));
                measure(
                    lookup.args((0..count).map(|it| format!("--target-name={}", package(it)))).arg("lookup"),
                )
            })?;
            let bytes = traffic.bytes.load(Relaxed);
            let requests = traffic.requests.load(Relaxed);
            println!(
                "  {}, {count} at once: {bytes} bytes, {requests} requests, {cost}",
                tree.unwrap_or("snapshot")
            );
        }
    }
    Ok(fs::remove_dir_all(&site.folder)?)
}
