//! `cargo bench [-- ROW…]`: the release binary against nginx on loopback, each figure beside its baseline.
//!
//! Needs nginx, wrk and GNU time, and for the `snapshot` row a `python3` (or `$PYTHON`) that has python-tuf.

mod files;
mod input;
mod listings;
mod nodes;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/cli/support/repository.rs"]
mod repository;
mod rig;

use anyhow::{Result, ensure};
use rig::Rig;

type Row = fn(&Rig) -> Result<()>;

const ROWS: [(&str, Row); 13] = [
    ("files", files::hundred_thousand),
    ("latency", files::with_latency),
    ("snapshot", files::snapshot),
    ("listing", listings::first_audits),
    ("delta", listings::later_releases),
    ("hashes", listings::with_hashes),
    ("signatures", nodes::signatures),
    ("gate", nodes::gate),
    ("soak", nodes::soak),
    ("many", nodes::many_repositories),
    ("50m", listings::fifty_million),
    ("million-files", files::million),
    ("client", files::client_bytes),
];

fn main() -> Result<()> {
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = ROWS.map(|(name, _)| name);
    ensure!(wanted.iter().all(|name| names.contains(&name.as_str())), "the rows are: {}", names.join(", "));
    let rig = Rig::start()?;
    for (name, row) in
        ROWS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name))
    {
        println!("{name}");
        row(&rig)?;
    }
    Ok(())
}
