//! Nodes on PostgreSQL, beside one on sled. The two take turns, so that a busy host slows both.

use std::{
    fs,
    process::Command,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    input::Site,
    listings::LISTING,
    postgres::Postgres,
    registry::{INSERTED, RAISED},
    registry_input::Registry,
    repository::{Key, PLAIN, Repository, digest},
    rig::{AUDITOR, Node, Rig, disk_megabytes, settle, wait_until, wrk},
};

const FAST_POLLS: &str = "--interval=10ms";

struct Running {
    node: Node,
    state: TempDir,
}

fn start(rig: &Rig, site: &str, shared: &[String], own: &[&str]) -> Result<Running> {
    let state = rig.state()?;
    let flags = Vec::from_iter(shared.iter().map(String::as_str).chain(own.iter().copied()));
    Ok(Running { node: rig.node(site, state.path(), &flags)?, state })
}

fn middle(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median of each of the two.
fn in_turns(turns: usize, mut measure: impl FnMut(usize) -> Result<f64>) -> Result<(f64, f64)> {
    let pairs = (0..turns).map(|_| Ok((measure(0)?, measure(1)?))).collect::<Result<(Vec<_>, Vec<_>)>>()?;
    Ok((middle(pairs.0), middle(pairs.1)))
}

/// A plain repository of five roles.
fn small_site(rig: &Rig, name: &str) -> Result<Site> {
    let site = Site { folder: rig.path(name), repository: Repository::new(PLAIN) };
    site.flush().map(|()| site)
}

/// Gives the timestamp's digest.
fn small_release(site: &mut Site) -> Result<String> {
    let version = site.repository.timestamp_version + 2;
    let timestamp = site.repository.release(&[("app", version)]);
    site.flush().map(|()| digest(&timestamp))
}

pub fn small(rig: &Rig) -> Result<()> {
    let database = Postgres::start()?;
    let flags = [Vec::new(), database.flags(rig.folder.path())];
    let names = ["small-sled", "small-shared"];
    let mut sites = [small_site(rig, names[0])?, small_site(rig, names[1])?];
    let both = |own: &[&str]| {
        anyhow::Ok([start(rig, names[0], &flags[0], own)?, start(rig, names[1], &flags[1], own)?])
    };
    let nodes = both(&[FAST_POLLS])?;
    settle();
    let (sled, shared) = in_turns(101, |side| {
        // Or each release would come at the same point between two polls.
        sleep(Duration::from_micros(fastrand::u64(20_000..40_000)));
        nodes[side].node.seconds_to_sign(&small_release(&mut sites[side])?)
    })?;
    println!(
        "  a small release: {:.1} ms; sled {:.1} ms; {:.2} times that",
        shared * 1e3,
        sled * 1e3,
        shared / sled
    );
    nodes.iter().try_for_each(|running| running.node.signal(Signal::TERM))?;

    let digests = [small_release(&mut sites[0])?, small_release(&mut sites[1])?];
    let nodes = both(&[])?;
    for route in ["signatures", "metadata"] {
        let (sled, shared) = in_turns(5, |side| {
            let node = &nodes[side].node;
            let digest = &digests[side];
            node.seconds_to_sign(digest)?;
            let file = if route == "signatures" { digest } else { "timestamp.json" };
            Ok(wrk(&format!("http://{}/v1/repositories/default/{route}/{file}", node.address), 3)?.0)
        })?;
        println!("  {route}: {shared:.0}/s; sled {sled:.0}/s; {:.0}% of that", 100.0 * shared / sled);
    }
    Ok(())
}

/// With the default lease and interval.
pub fn takeover(rig: &Rig) -> Result<()> {
    let database = Postgres::start()?;
    let mut site = small_site(rig, "takeover")?;
    let flags = database.flags(rig.folder.path());
    let mut leader = start(rig, "takeover", &flags, &[])?;
    for (name, signal) in [("SIGKILL", Signal::KILL), ("SIGTERM", Signal::TERM)] {
        let mut times = Vec::new();
        for _ in 0..7 {
            let follower = start(rig, "takeover", &flags, &[])?;
            follower.node.seconds_to_sign(&small_release(&mut site)?)?;
            sleep(Duration::from_millis(fastrand::u64(1000..2000)));
            let digest = small_release(&mut site)?;
            let started = Instant::now();
            leader.node.signal(signal)?;
            follower.node.seconds_to_sign(&digest)?;
            times.push(started.elapsed().as_secs_f64());
            leader = follower;
        }
        let slowest = times.iter().copied().fold(0.0, f64::max);
        println!("  from {name} to the next signature: {:.2} s, slowest {slowest:.2} s", middle(times));
    }
    Ok(())
}

pub fn registry(rig: &Rig) -> Result<()> {
    const LEAVES: usize = 10_000_000;
    let database = Postgres::start()?;
    let mut sides = Vec::new();
    let flags = [Vec::new(), database.flags(rig.folder.path())];
    for (name, flags) in ["registry-sled", "registry-shared"].into_iter().zip(&flags) {
        let mut registry = Registry::new(rig.path(name), LEAVES)?;
        let digest = registry.site.publish()?;
        settle();
        let running = start(rig, name, flags, &[LISTING, FAST_POLLS])?;
        println!("  {name}: first audit {:.1} s", running.node.seconds_to_sign(&digest)?);
        fs::remove_file(rig.path(name).join("1.leaves.jsonl"))?;
        sides.push((registry, running));
    }
    settle();
    let release = |(registry, running): &mut (Registry, Running)| {
        registry.prepare(RAISED, INSERTED)?;
        running.node.seconds_to_sign(&registry.site.publish()?)
    };
    let logged = database.logged_bytes()?;
    let turns = 31;
    let (sled, shared) = in_turns(turns, |side| release(&mut sides[side]))?;
    let logged = (database.logged_bytes()? - logged) / turns as f64 / 1e6;
    println!(
        "  a release: {shared:.2} s; sled {sled:.2} s; {:.2} times that; {logged:.1} MB of WAL",
        shared / sled
    );
    let (_, Running { node, state }) = &sides[1];
    println!(
        "  the node's peak memory: {:.0} MB; {:.0} MB in its state directory; {:.0} MB in the database",
        node.peak_megabytes()?,
        disk_megabytes(state.path())?,
        database.number("SELECT pg_database_size('postgres') / 1e6")?
    );
    node.signal(Signal::TERM)?;
    sides[1].1 = start(rig, "registry-shared", &flags[1], &[LISTING, FAST_POLLS])?;
    println!("  a new leader's first release: {:.2} s", release(&mut sides[1])?);
    ["registry-sled", "registry-shared"]
        .into_iter()
        .try_for_each(|name| Ok(fs::remove_dir_all(rig.path(name))?))
}

/// Of every series of that name.
fn total(node: &Node, metric: &str) -> Result<f64> {
    let text = node.get("/metrics").context("no metrics")?;
    let start = format!("tuf_auditor_{metric}{{");
    let lines = text.lines().filter(|line| line.starts_with(&start));
    lines.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<f64>()?)).sum()
}

pub fn many_repositories(rig: &Rig) -> Result<()> {
    const REPOSITORIES: usize = 1000;
    let database = Postgres::start()?;
    let mut sites = Vec::new();
    let mut config = format!("database = \"{}\"\nnew_history = true\ninterval = \"5s\"\n", database.url);
    for name in (0..REPOSITORIES).map(|number| format!("shared-{number}")) {
        let address = &rig.address;
        let key = Key::new().save(rig.folder.path());
        config += &format!(
            "[[repository]]\nname = \"{name}\"\nurls = [\"http://{address}/{name}\"]\nroot = \"{name}/1.root.json\"\nkey = {key:?}\n"
        );
        let mut site = small_site(rig, &name)?;
        small_release(&mut site)?;
        sites.push((site, name));
    }
    fs::write(rig.path("shared.toml"), config)?;
    let mut nodes = Vec::new();
    for number in 0..3 {
        let mut command = Command::new(AUDITOR);
        command.args(["run", "--config"]).arg(rig.path("shared.toml")).arg("--state");
        command.arg(rig.path(&format!("shared-state-{number}")));
        nodes.push(Node::start(command)?);
    }
    println!("  ready in {:.1?} s", Vec::from_iter(nodes.iter().map(|node| node.seconds_to_ready)));
    let sum = |nodes: &[Node], metric| nodes.iter().map(|node| total(node, metric)).sum::<Result<f64>>();
    sleep(Duration::from_secs(20));
    println!(
        "  each leads {:?}",
        nodes.iter().map(|node| total(node, "leader")).collect::<Result<Vec<_>>>()?
    );

    let started = Instant::now();
    let digests = sites.iter_mut().map(|(site, _)| small_release(site)).collect::<Result<Vec<_>>>()?;
    for ((_, name), digest) in sites.iter().zip(digests) {
        wait_until(|| nodes.iter().all(|node| node.signature(name, &digest).is_some()))?;
    }
    println!("  a release in all at once: served by every node in {:.1} s", started.elapsed().as_secs_f64());
    sleep(Duration::from_secs(12));
    let polls = sum(&nodes, "polls_total")?;
    let logged = database.logged_bytes()?;
    sleep(Duration::from_secs(30));
    let polls = sum(&nodes, "polls_total")? - polls;
    let logged = database.logged_bytes()? - logged;
    println!("  an idle poll: {:.0} bytes of WAL, over {polls} polls", logged / polls);
    // A pool never shrinks, so this is the peak.
    let connections =
        database.number("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tuf-auditor'")?;
    let memory = nodes.iter().map(Node::peak_megabytes).collect::<Result<Vec<_>>>()?;
    println!(
        "  {connections} connections; peak memory {memory:.0?} MB; {} local errors",
        sum(&nodes, "local_error")?
    );

    let started = Instant::now();
    nodes[0].signal(Signal::TERM)?;
    let orphans = "SELECT count(*) FROM tuf_auditor_repositories WHERE leader NOT IN (SELECT id FROM tuf_auditor_nodes)";
    let handed_over = format!("SELECT ({orphans}) + count(*) FROM tuf_auditor_nodes");
    wait_until(|| database.number(&handed_over).is_ok_and(|count| count == 2.0))?;
    println!("  after SIGTERM, the other two lead all of them in {:.2} s", started.elapsed().as_secs_f64());
    Ok(())
}
