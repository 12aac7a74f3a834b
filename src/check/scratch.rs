//! A temporary directory that goes also when the process is told to end.

use anyhow::{Context, Result};
use tempfile::TempDir;
use tokio::signal::unix::{SignalKind, signal};

use crate::runtime::runtime;

/// The audit may still be writing there.
const MOST_ATTEMPTS: usize = 100;

pub(super) fn create() -> Result<TempDir> {
    let runtime = runtime()?;
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let [interrupt, terminate, hangup] = runtime.block_on(async { kinds.map(signal) });
    let mut signals = [interrupt?, terminate?, hangup?];
    let folder = tempfile::Builder::new().prefix("tuf-auditor-check-").tempdir();
    let folder = folder.context("cannot make a temporary directory; set TMPDIR to a writable one")?;
    let path = folder.path().to_owned();
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        let first = futures_util::future::select_all(signals.iter_mut().map(|it| Box::pin(it.recv())));
        let (_, place, _) = runtime.block_on(first);
        // A command that has lost its directory must not get to report that.
        let _output = (std::io::stdout().lock(), std::io::stderr().lock());
        for _ in 0..MOST_ATTEMPTS {
            if std::fs::remove_dir_all(&path).is_ok() || !path.exists() {
                break;
            }
        }
        std::process::exit(128 + kinds[place].as_raw_value());
    })?;
    Ok(folder)
}
