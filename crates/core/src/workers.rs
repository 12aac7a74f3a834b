//! Runs jobs on all cores while the caller prepares the next ones, and gives the results in order.

use std::{collections::VecDeque, sync::mpsc};

use anyhow::{Context, Result};

const MOST_JOBS_IN_FLIGHT: usize = 16;
const MOST_BYTES_IN_FLIGHT: usize = 32 << 20;

pub struct Workers<T> {
    in_flight: VecDeque<(usize, mpsc::Receiver<T>)>,
    bytes: usize,
}

impl<T> Default for Workers<T> {
    fn default() -> Self {
        Self { in_flight: VecDeque::new(), bytes: 0 }
    }
}

impl<T: Send + 'static> Workers<T> {
    /// Whether enough jobs are in flight that the caller should take a result before it starts another.
    pub fn is_full(&self) -> bool {
        self.in_flight.len() >= MOST_JOBS_IN_FLIGHT || self.bytes >= MOST_BYTES_IN_FLIGHT
    }

    /// `bytes` is what the job holds in memory.
    pub fn start(&mut self, bytes: usize, job: impl FnOnce() -> T + Send + 'static) {
        let (sender, receiver) = mpsc::sync_channel(1);
        rayon::spawn_fifo(move || _ = sender.send(job()));
        self.bytes += bytes;
        self.in_flight.push_back((bytes, receiver));
    }

    /// Waits for the oldest job. None if there is none.
    pub fn next_result(&mut self) -> Result<Option<T>> {
        let Some((bytes, receiver)) = self.in_flight.pop_front() else { return Ok(None) };
        self.bytes -= bytes;
        receiver.recv().map(Some).context("a worker thread stopped")
    }
}
