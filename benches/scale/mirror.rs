//! Downloads many small targets, and serves kept ones beside nginx.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::process::Signal;
use serde_json::json;

use crate::{
    input::Site,
    repository::{PLAIN, sha256},
    rig::{AUDITOR, Node, Rig, measure, median, settle, wait_until, wrk},
};

const NAME: &str = "mirror";
const TARGETS_PER_ROLE: usize = 25_000;

/// Gives the name of each under `targets/`, and the flags to audit them.
fn publish(rig: &Rig, name: &str, lengths: &[usize]) -> Result<(Vec<String>, [String; 2])> {
    _ = fs::remove_dir_all(rig.path(name));
    let mut site = Site::new(rig.path(name))?;
    let mut random = fastrand::Rng::with_seed(23);
    let mut names = Vec::new();
    let repository = &mut site.repository;
    let mut delegations = Vec::new();
    for (number, lengths) in lengths.chunks(TARGETS_PER_ROLE).enumerate() {
        let role = format!("team-{number}");
        fs::create_dir_all(site.folder.join("targets").join(&role))?;
        for (file, &length) in lengths.iter().enumerate() {
            let mut content = vec![0; length];
            random.fill(&mut content);
            let hash = sha256(&content);
            names.push(format!("{role}/{hash}.package-{file}.tgz"));
            fs::write(site.folder.join("targets").join(&names[names.len() - 1]), content)?;
            repository.body(&role)["targets"][format!("{role}/package-{file}.tgz")] =
                json!({"length": length, "hashes": {"sha256": hash}});
        }
        delegations.push(repository.delegate.signs(json!({"name": role, "paths": [format!("{role}/*")]})));
        repository.versions.insert(role, 1);
    }
    repository.body("targets")["delegations"]["roles"] = delegations.into();
    repository.shape = PLAIN;
    repository.prepare(&[]);
    site.publish()?;
    Ok((names, ["--deep".into(), format!("--targets-url=http://{}/{name}/targets", rig.address)]))
}

fn small_lengths(count: usize) -> Vec<usize> {
    (0..count).map(|number| 500 + number * 7919 % 3000).collect()
}

pub fn first_mirror(rig: &Rig) -> Result<()> {
    for count in [10_000, 100_000] {
        let (names, [deep, url]) = publish(rig, NAME, &small_lengths(count))?;
        settle();
        let (baseline, _) = wrk(&format!("http://{}/{NAME}/targets/{}", rig.address, names[count / 2]), 3)?;
        println!("  {count} targets of 0.5 to 3.5 kB; wrk gets {baseline:.0}/s on one");
        let export = rig.state()?;
        let to_export = format!("--export=file://{}", export.path().display());
        let keep = [&*deep, &url, "--keep-targets=*", "--full-export", &to_export];
        for (work, flags) in [("kept", &keep[..3]), ("checked", &[&*deep, &url, "--check-targets"])] {
            let cost = median(|| rig.first_audit(NAME, flags))?;
            let rate = count as f64 / cost.seconds;
            println!("    {work}: {cost}; {rate:.0}/s, {:.2} times wrk", rate / baseline);
        }
        println!("    kept and exported, one run: {}", rig.first_audit(NAME, &keep)?);
    }
    Ok(())
}

pub fn serving(rig: &Rig) -> Result<()> {
    let lengths = [4_000, 1_000_000, 16_000_000, 1_000_000_000];
    let (names, [deep, url]) = publish(rig, NAME, &lengths)?;
    settle();
    let state = rig.state()?;
    let flags = [&*deep, &url, "--keep-targets=*"];
    println!(
        "  keeping 1 GB in four targets: {}",
        measure(&rig.auditor("audit", (&rig.address, NAME), state.path(), &flags))?
    );
    let node = rig.node(NAME, state.path(), &flags)?;
    wait_until(|| node.get("/v1/repositories/default/metadata/timestamp.json").is_some())?;
    for (name, length) in names.iter().zip(lengths).take(3) {
        let (own, _) =
            wrk(&format!("http://{}/v1/repositories/default/metadata/targets/{name}", node.address), 10)?;
        let (nginx, _) = wrk(&format!("http://{}/{NAME}/targets/{name}", rig.address), 10)?;
        let speed = |rate: f64| format!("{rate:.0}/s, {:.0} MB/s", rate * length as f64 / 1e6);
        println!("  {length} bytes: {}; nginx {}; {:.2} times that", speed(own), speed(nginx), own / nginx);
    }
    println!("  the node's peak memory: {:.0} MB", node.peak_megabytes()?);
    Ok(fs::remove_dir_all(rig.path(NAME))?)
}

/// Each repository's targets are kept and exported, by a node that may open 1,024 files.
pub fn many_repositories(rig: &Rig) -> Result<()> {
    let names = Vec::from_iter((0..200).map(|number| format!("mirror-{number}")));
    let state = rig.state()?;
    let export = rig.state()?;
    let mut config = format!(
        "state = {:?}\nexport = \"file://{}\"\nfull_export = true\ndeep = true\nkeep_targets = [\"*\"]\ninterval = \"5s\"\n",
        state.path(),
        export.path().display()
    );
    for name in &names {
        publish(rig, name, &small_lengths(100))?;
        config += &format!(
            "[[repository]]\nname = \"{name}\"\nurls = [\"http://{0}/{name}\"]\nroot = \"{name}/1.root.json\"\n\
             targets_url = \"http://{0}/{name}/targets\"\n",
            rig.address
        );
    }
    fs::write(rig.path("mirrors.toml"), config)?;
    let mut command = Command::new("sh");
    command
        .args(["-c", "ulimit -n 1024; exec \"$@\"", "sh", AUDITOR, "run", "--config"])
        .arg(rig.path("mirrors.toml"));
    settle();
    let started = Instant::now();
    let mut node = Node::start(command)?;
    let mut most_descriptors = 0;
    let mut count_descriptors = || most_descriptors = most_descriptors.max(node.descriptors());
    for name in &names {
        let timestamp = export.path().join("v1/repositories").join(name).join("metadata/timestamp.json");
        wait_until(|| {
            count_descriptors();
            timestamp.exists()
        })?;
    }
    let exported = started.elapsed();
    while started.elapsed() < exported + Duration::from_secs(20) {
        count_descriptors();
        std::thread::sleep(Duration::from_millis(10));
    }
    println!("  200 repositories of 100 targets: kept and exported in {:.1} s", exported.as_secs_f64());
    println!(
        "  with 20 s of polls after that: {most_descriptors} descriptors and {:.0} MB at most",
        node.peak_megabytes()?
    );
    node.signal(Signal::TERM)?;
    println!("  it ends {:.2} s after SIGTERM", wait_until(|| node.has_ended())?);
    Ok(())
}
