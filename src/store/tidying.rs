//! Gives unused space back. A failure changes no verdict.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, LazyLock, atomic::Ordering::Relaxed},
};

use anyhow::anyhow;
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use super::Store;

/// All histories are tidied on one thread. Tidying copies a history, which needs tens of megabytes that the allocator
/// then keeps for that thread, and several copies at once would need their disk space at once.
static TIDIER: LazyLock<Result<ThreadPool, ThreadPoolBuildError>> =
    LazyLock::new(|| ThreadPoolBuilder::new().num_threads(1).thread_name(|_| "tidy".into()).build());

impl Store {
    /// Does nothing unless there is much to give back.
    pub fn tidy(&self) {
        if !self.needs_tidying() {
            return;
        }
        // sled panics on some kinds of damage, which would end a node or replace an audit's exit code.
        let outcome = catch_unwind(AssertUnwindSafe(|| self.backend.tidy()));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("tidying stopped on an internal error"))) {
            tracing::error!(repository = self.name, "{error:#}");
        }
    }

    pub fn tidy_in_the_background(self: &Arc<Self>) {
        if !self.needs_tidying() || self.waits_for_tidying.swap(true, Relaxed) {
            return;
        }
        let store = self.clone();
        match &*TIDIER {
            Ok(tidier) => tidier.spawn_fifo(move || {
                store.tidy();
                store.waits_for_tidying.store(false, Relaxed);
            }),
            Err(error) => tracing::error!(repository = self.name, "cannot start a thread to tidy: {error}"),
        }
    }

    fn needs_tidying(&self) -> bool {
        let complain = |error: &anyhow::Error| tracing::error!(repository = self.name, "{error:#}");
        self.backend.needs_tidying().inspect_err(complain).unwrap_or(false)
    }
}
