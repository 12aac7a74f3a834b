//! How often one file is asked for.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Seven failures in a row, at one in a hundred, are unlikely even among 100 million files.
const RETRIES: usize = 6;

/// The retries that are left for one file.
pub(super) struct Attempts {
    pub delays: ExponentialBackoff,
    pub asked_to_wait: Duration,
    pub forgive_a_stall: bool,
}

impl Attempts {
    /// `forgive_a_stall` is for one file among very many, where giving up wastes the rest.
    pub fn new(forgive_a_stall: bool) -> Self {
        let delays = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(10))
            .with_max_times(RETRIES)
            .with_jitter();
        Self {
            delays: delays.with_jitter_seed(fastrand::u64(..)).build(),
            asked_to_wait: Duration::ZERO,
            forgive_a_stall,
        }
    }
}
