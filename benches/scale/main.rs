//! `cargo bench [-- ROW…]`: the release binary against nginx on loopback, each figure beside its baseline.
//!
//! Needs nginx, wrk, GNU time and PostgreSQL, and for the `snapshot` row a `python3` (or `$PYTHON`) that has python-tuf.

mod cluster;
mod deep;
mod files;
mod input;
mod listings;
mod mirror;
mod nodes;
mod postgres;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/cli/support/prefix.rs"]
mod prefix;
mod prefix_clients;
mod prefix_registry;
mod registry;
mod registry_input;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/cli/support/repository.rs"]
mod repository;
mod rig;

use anyhow::{Result, ensure};
use rig::Rig;

type Row = fn(&Rig) -> Result<()>;

const ROWS: [(&str, Row); 26] = [
    ("prefix", prefix_registry::one_and_ten_million),
    ("prefix-soak", prefix_registry::soak),
    ("prefix-client", prefix_clients::installs),
    ("registry", registry::ten_million),
    ("registry-soak", registry::soak),
    ("publish", registry::publish_a_million),
    ("files", files::hundred_thousand),
    ("latency", files::with_latency),
    ("snapshot", files::snapshot),
    ("listing", listings::first_audits),
    ("delta", listings::later_releases),
    ("deep", deep::hash_bins),
    ("mirror", mirror::first_mirror),
    ("mirror-serving", mirror::serving),
    ("many-mirrors", mirror::many_repositories),
    ("signatures", nodes::signatures),
    ("gate", nodes::gate),
    ("soak", nodes::soak),
    ("many", nodes::many_repositories),
    ("cluster", cluster::small),
    ("cluster-takeover", cluster::takeover),
    ("cluster-registry", cluster::registry),
    ("cluster-many", cluster::many_repositories),
    ("50m", listings::fifty_million),
    ("million-files", files::million),
    ("client", files::client_bytes),
];

/// They need tens of gigabytes of disk, so they run only when they are named.
const LARGE_ROWS: [(&str, Row); 3] = [
    ("prefix-50m", prefix_registry::fifty_million),
    ("registry-50m", registry::fifty_million),
    ("publish-10m", registry::publish_ten_million),
];

fn main() -> Result<()> {
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let all = [&ROWS[..], &LARGE_ROWS].concat();
    let names = Vec::from_iter(all.iter().map(|(name, _)| *name));
    ensure!(wanted.iter().all(|name| names.contains(&name.as_str())), "the rows are: {}", names.join(", "));
    let rig = Rig::start()?;
    let named = all.into_iter().filter(|(name, _)| wanted.iter().any(|it| it == name));
    for (name, row) in if wanted.is_empty() { ROWS.to_vec() } else { named.collect() } {
        println!("{name}");
        row(&rig)?;
    }
    Ok(())
}
