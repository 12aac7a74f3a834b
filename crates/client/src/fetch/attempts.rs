//! How often one file is asked for.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Seven failures in a row, at one in a hundred, are unlikely even among 100 million files.
const RETRIES: usize = 6;
/// A file that is refused this often while others are served has a fault of its own.
const MOST_FRESH_STARTS: u32 = 30;
/// Between attempts at a busy server, once the usual retries are spent.
const LONG_DELAY: Duration = Duration::from_millis(500);

/// The retries that are left for one file.
pub(super) struct Attempts {
    delays: ExponentialBackoff,
    pub asked_to_wait: Duration,
    pub forgive_a_stall: bool,
    /// Otherwise another mirror can serve the file sooner than a busy one.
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
    /// `forgive_a_stall` is for one file among very many, where giving up wastes the rest.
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

    /// For a source that others stand in for. One more attempt is enough for a connection that was closed meanwhile.
    pub fn few() -> Self {
        Self { delays: delays(1), is_the_last_source: false, ..Self::new(false) }
    }

    /// A refusal does not count if the server has `served` other files since the last one.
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
