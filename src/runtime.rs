//! The one runtime of the process.
//!
//! Its workers move the bytes of every connection and answer the node's clients, so nothing may block them. Work that
//! blocks runs on a thread of its own or in `spawn_blocking`, and waits for the network with `block_on`.

use std::{
    num::NonZero,
    sync::{LazyLock, OnceLock},
    time::Duration,
};

use anyhow::{Result, anyhow};
use tokio::runtime::{Builder, Handle, Runtime};

/// A step that stalls keeps its thread, and must not keep another step from getting one.
const MOST_BLOCKING_THREADS: usize = 1 << 16;
/// A thread holds on to the memory that it has used. tokio gives work to its idle threads in turn, so with a longer life
/// a little work would keep all threads of a burst alive.
const LIFE_OF_AN_IDLE_THREAD: Duration = Duration::from_millis(10);

static MOST_WORKERS: OnceLock<usize> = OnceLock::new();

/// It is never dropped, so a name lookup that hangs does not hold up the exit.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    Builder::new_multi_thread()
        .worker_threads(MOST_WORKERS.get().map_or(cores, |&most| most.clamp(1, cores)))
        .max_blocking_threads(MOST_BLOCKING_THREADS)
        .thread_keep_alive(LIFE_OF_AN_IDLE_THREAD)
        .enable_all()
        .build()
});

/// For a command that serves nobody, before it first uses the runtime. One worker keeps up with one repository, and
/// several would spend their time waking each other.
pub fn expect_only_downloads_from(repositories: usize) {
    _ = MOST_WORKERS.set(repositories);
}

pub fn runtime() -> Result<&'static Handle> {
    match &*RUNTIME {
        Ok(runtime) => Ok(runtime.handle()),
        Err(error) => Err(anyhow!("cannot start I/O; check the limit on open files: {error}")),
    }
}
