//! How often one file is asked for.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// How often a failed request is repeated. If one request in a hundred fails, seven failures in a row are unlikely even
/// among 100 million files.
const RETRIES: usize = 6;
/// How often a file's retries may start afresh. If a server refuses one file this often while it serves others, the
/// cause is that file and not the server's load.
const MOST_FRESH_STARTS: u32 = 30;
/// The delay between attempts at a busy server, once the usual retries are spent.
const LONG_DELAY: Duration = Duration::from_millis(500);

/// The retries that are left for one file.
pub(super) struct Attempts {
    delays: ExponentialBackoff,
    pub asked_to_wait: Duration,
    pub forgive_a_stall: bool,
    /// Whether no healthy source is left to ask after this one. Only then is a busy server waited for patiently, since
    /// otherwise another mirror can serve the file sooner.
    pub is_the_last_source: bool,
    fresh_starts: u32,
    /// How many files the server had served when it last refused this one.
    served_before: Option<u32>,
}

fn delays(retries: usize) -> ExponentialBackoff {
    let delays = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(10))
        .with_max_times(retries)
        .with_jitter();
    delays.with_jitter_seed(fastrand::u64(..)).build()
}

impl Attempts {
    /// `forgive_a_stall` allows one retry after a stall. It is for one file among very many, where giving up would
    /// waste the other downloads.
    pub fn new(forgive_a_stall: bool) -> Self {
        Self {
            delays: delays(RETRIES),
            asked_to_wait: Duration::ZERO,
            forgive_a_stall,
            is_the_last_source: true,
            fresh_starts: 0,
            served_before: None,
        }
    }

    /// Allows a single retry, for a source that others can stand in for. That is enough to get past a connection that
    /// the server has closed meanwhile.
    pub fn few() -> Self {
        Self { delays: delays(1), is_the_last_source: false, ..Self::new(false) }
    }

    /// Notes that a busy server has refused the file. `served` counts the files that the server has served. If that has
    /// risen since the last refusal, the server is making progress, and the retries start afresh.
    pub fn note_a_refusal(&mut self, served: u32) {
        let has_progressed = self.served_before.replace(served).is_some_and(|before| before < served);
        if has_progressed && self.fresh_starts < MOST_FRESH_STARTS {
            self.delays = delays(RETRIES);
            self.asked_to_wait = Duration::ZERO;
            self.fresh_starts += 1;
        }
    }

    /// None if the retries are spent.
    pub fn next_delay(&mut self) -> Option<Duration> {
        self.delays.next()
    }

    pub fn next_delay_at_a_busy_server(&mut self) -> Option<Duration> {
        self.next_delay().or((self.fresh_starts < MOST_FRESH_STARTS).then_some(LONG_DELAY))
    }
}
