//! Installs targets side by side, and only if a quorum of auditors vouches for the release.
//!
//!     cargo run --example install -- ROOT_FILE METADATA_URL TARGETS_URL AUDITORS_FILE TARGET...
//!
//! It keeps its metadata in `trusted/`, and puts the targets in `downloads/`.

use std::{env, fs, process::ExitCode, sync::Arc};

use tokio::task::JoinSet;
use tuf_auditor_client::{Auditors, Client, Lookup, Options};

type Failure = Box<dyn std::error::Error + Send + Sync>;

#[tokio::main(flavor = "multi_thread")]
async fn main() -> ExitCode {
    match install_all(&Vec::from_iter(env::args().skip(1))).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("error: {failure}");
            ExitCode::FAILURE
        }
    }
}

async fn install_all(arguments: &[String]) -> Result<(), Failure> {
    let [root_file, metadata_url, targets_url, auditors_file, paths @ ..] = arguments else {
        return Err("give ROOT_FILE METADATA_URL TARGETS_URL AUDITORS_FILE TARGET...".into());
    };
    // A real program would embed its root with `include_bytes!`.
    let root = fs::read(root_file).map_err(|error| format!("cannot read {root_file}: {error}"))?;
    let auditors = Auditors::from_file(auditors_file)?;
    let options = Options::new("trusted")
        .with_trusted_root(root)
        .with_metadata_url(metadata_url)
        .with_targets_url(targets_url)
        .with_auditors(auditors);
    let client = Arc::new(Client::open(options).await?);
    client.refresh().await?;

    let mut installs = JoinSet::new();
    let paths = Vec::from_iter(paths.iter().map(String::as_str));
    for (path, lookup) in paths.iter().zip(client.lookup_each(&paths).await?) {
        let Lookup::Found(target) = lookup? else {
            return Err(format!("the repository does not list {path}").into());
        };
        let client = client.clone();
        installs.spawn(async move { client.download(&target, "downloads").await });
    }
    while let Some(installed) = installs.join_next().await {
        println!("installed {}", installed??.display());
    }
    Ok(())
}
