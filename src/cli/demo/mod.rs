//! `demo`: the real node against a sample repository on loopback.

mod sample;

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use axum::{Router, extract, http::StatusCode, routing::get};
use sample::Sample;
use tokio::sync::watch;
use tuf_auditor_core::{
    audit::Verdict,
    changes::Change,
    digest::Digest,
    tuf::{FileName, percent_encode},
};

use super::{config::DEFAULT_LISTEN, output::say};
use crate::{
    node::{self, Repository, Settings},
    publisher::Published,
    runtime::runtime,
    server::{Node, Port, serve},
    store::{Histories, StateDir},
};

const TARGET: &str = "acme/installer.sh";
/// The bin that `TARGET` falls into.
const ROLE: &str = "bin-295";
const FAR_AHEAD: u64 = 1_000_000_000;
const ANY_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);

#[derive(clap::Args)]
pub struct Demo {
    /// Exit after the story, with 0 only if each step gave the expected verdict
    #[arg(long)]
    once: bool,
    /// The address of the status page. A free port is taken if this one is busy
    #[arg(long, value_name = "ADDR", default_value_t = DEFAULT_LISTEN)]
    listen: SocketAddr,
}

impl Demo {
    pub fn execute(self) -> Result<()> {
        let folder = tempfile::Builder::new()
            .prefix("tuf-auditor-demo-")
            .tempdir()
            .context("cannot make a temporary directory")?;
        let metadata = folder.path().join("metadata");
        let state_path = folder.path().join("state");
        let mut sample = Sample::create(&metadata)?;
        sample.set_version(ROLE, 1, Some(TARGET))?;
        let first = sample.release(true)?;

        let repository_listener = TcpListener::bind(ANY_PORT)?;
        let url = format!("http://{}/metadata/", repository_listener.local_addr()?);
        let mut settings = Settings::new("demo".into(), vec![url.parse().map_err(anyhow::Error::msg)?]);
        settings.root = Some(metadata.join("1.root.json"));
        settings.interval = Duration::from_millis(250);
        settings.deep = true;
        settings.watch = vec!["acme/*".parse().map_err(anyhow::Error::msg)?];
        serve_files(repository_listener, metadata.clone())?;

        let histories = Histories::in_directory(StateDir::lock(&state_path)?);
        let lineup = node::Lineup { repositories: vec![settings], map: None };
        let opened = lineup.open(&histories)?;
        let repository = opened.auditors.first().context("the sample is not audited")?.repository.clone();
        let listener = TcpListener::bind(self.listen).or_else(|_| TcpListener::bind(ANY_PORT))?;
        let address = listener.local_addr()?;
        let read_again = Box::new(|| anyhow::bail!("the demo has no config"));
        let node = Node::start(histories, (lineup, opened), read_again, listener, &Port::default())?;

        say(format_args!(
            "Auditing a sample repository with 1,024 bins in a prefix tree at {url}, and watching acme/*\n"
        ));
        let refused = tell_story(&mut sample, &first, &repository)?;
        if !self.once {
            invite(address, refused, &metadata, &state_path);
            node.run_until_signalled()?;
        }
        Ok(())
    }
}

/// Gives the digest of the refused rollback.
fn tell_story(sample: &mut Sample, first: &Published, repository: &Arc<Repository>) -> Result<Digest> {
    let step = |story: &str, published: &Published, expected| -> Result<Digest> {
        say(format_args!("{}. {story}", published.timestamp_version));
        await_verdict(repository, published, expected)?;
        Ok(published.timestamp_sha256)
    };
    step("The repository publishes its first release.", first, Verdict::Ok)?;
    sample.set_version(ROLE, 2, Some(TARGET))?;
    let story = format!("A security fix to {TARGET} raises its role {ROLE} to version 2.");
    step(&story, &sample.release(true)?, Verdict::Ok)?;
    let changes = repository.store.notable_changes(1)?;
    let has_a_watched_target =
        |change: &&Change| change.targets.as_ref().is_some_and(|it| it.watched_count > 0);
    for line in
        changes.iter().find(has_a_watched_target).context("the watched change is not on record")?.lines(1)
    {
        say(format_args!("   {line}"));
    }
    sample.list_version(ROLE, 1);
    let story = "A thief with the timestamp key lists version 1 again. A fresh client would accept that.";
    let refused = step(story, &sample.release(false)?, Verdict::Violation)?;
    sample.list_version(ROLE, FAR_AHEAD);
    let story =
        format!("The thief fast-forwards it to {FAR_AHEAD}. Nothing fell (--max-version-jump would object).");
    step(&story, &sample.release(false)?, Verdict::Ok)?;
    sample.set_version(ROLE, 3, Some(TARGET))?;
    step("Now the owner's next release looks like a rollback.", &sample.release(false)?, Verdict::Violation)?;
    sample.rotate_online_key()?;
    step(
        "The owner rotates the stolen key, which resets history, and publishes again.",
        &sample.release(true)?,
        Verdict::Ok,
    )?;
    Ok(refused)
}

fn await_verdict(repository: &Repository, published: &Published, expected: Verdict) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        let report = repository.report();
        let problem = report.findings.first().map_or("", |finding| &finding.message);
        let has_read_the_roles = repository
            .store
            .status()
            .deep
            .as_ref()
            .is_some_and(|it| it.tree == report.merkle_root.map(|root| root.hash()));
        if report.timestamp_sha256 == Some(published.timestamp_sha256)
            && (report.verdict == Verdict::Violation || (report.verdict == Verdict::Ok && has_read_the_roles))
        {
            match report.verdict {
                Verdict::Ok => {
                    say(format_args!("   signed: {} leaves checked, epoch {}", report.leaves, report.epoch))
                }
                _ => say(format_args!("   REFUSED: {problem}")),
            }
            ensure!(report.verdict == expected, "the verdict should have been {expected}");
            return Ok(());
        }
        if Instant::now() > deadline {
            bail!(
                "the node gave no verdict: {}",
                repository.live().local_error.as_deref().unwrap_or(problem)
            );
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn invite(address: SocketAddr, refused: Digest, metadata: &Path, state: &Path) {
    let base = format!("http://{address}/v1/repositories/demo");
    let program = std::env::args().next().unwrap_or_else(|| "tuf-auditor".into());
    say(format_args!(
        "\nThe status page is at http://{address}/\nTry these in another terminal, and press Ctrl-C here to stop.\n
  curl {base}/metadata/timestamp.json
  curl {base}/proofs/{ROLE}
  curl {base}/signatures/{refused}
  curl -s http://{address}/metrics | grep open_incidents
  curl -o proof.json {base}/incidents/demo-1/evidence
  {program} evidence verify proof.json --root {0}
  {program} changes --state {1}
  {program} incidents ack demo-1 --state {1}",
        metadata.join("1.root.json").display(),
        state.display(),
    ));
}

/// Serves the sample until the process ends.
fn serve_files(listener: TcpListener, folder: PathBuf) -> Result<()> {
    let file = async move |extract::Path(name): extract::Path<String>| {
        let file = if FileName::tile_at(&name).is_some() { name } else { percent_encode(&name).into_owned() };
        std::fs::read(folder.join(file)).map_err(|_| StatusCode::NOT_FOUND)
    };
    let closing = watch::Sender::new(false);
    let port = Port::default();
    let router = Router::new().route("/metadata/{*name}", get(file));
    let (_, most_clients) = watch::channel(port.max_connections);
    let _inside = runtime()?.enter();
    tokio::spawn(serve(listener, router, &port, most_clients, closing.subscribe())?);
    Ok(())
}
