//! Looks at the export before the first signature under a claim, since it may show that the history is an old copy.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use backon::{ConstantBuilder, Retryable};
use tokio::time::timeout;

use crate::{
    node::{
        Repository,
        site::{AnotherLog, Site},
    },
    runtime::runtime,
    store::{Claim, OldCopy},
};

/// The longest time for which an export that is down can delay the first poll.
const LONGEST_LOOK: Duration = Duration::from_secs(5);

/// Fails only if the export proves that the history is an old copy. Its other faults are the exporter's to report.
pub(super) fn look_for_a_later_log(repository: &Arc<Repository>, claim: &Claim) -> Result<()> {
    if repository.settings.export.is_none() {
        return Ok(());
    }
    match Site::open(repository.clone(), claim.clone()).and_then(look_at) {
        Err(error) if error.is::<OldCopy>() => Err(error),
        Err(error) if !error.is::<AnotherLog>() => {
            tracing::warn!("signing without a look at the export, which could show a later log: {error:#}");
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Checks whose log the export holds, with retries. A timeout cannot interrupt the read of a directory that hangs, so
/// the check runs on a thread of its own, and the poll stops waiting for it after `LONGEST_LOOK`.
fn look_at(site: Site) -> Result<()> {
    let runtime = runtime()?;
    let look = runtime.spawn_blocking(move || {
        let delays = ConstantBuilder::new().with_delay(Duration::from_millis(250)).without_max_times();
        let ask = || site.check_whose_it_is();
        let answer = ask.retry(delays).when(|error| !error.is::<OldCopy>() && !error.is::<AnotherLog>());
        runtime.block_on(async { timeout(LONGEST_LOOK, answer).await })
    });
    let answer =
        runtime.block_on(async { timeout(LONGEST_LOOK, look).await }).context("it cannot be read")?;
    answer?.context("it cannot be read")?
}
