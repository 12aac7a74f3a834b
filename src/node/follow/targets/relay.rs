//! Downloads on a second thread, so that storing a target does not hold up the next.

use std::{
    ops::ControlFlow,
    sync::mpsc::{SyncSender, sync_channel},
};

use anyhow::{Context, Result, anyhow};
use tuf_auditor_core::fault::Checked;

use super::download::{Request, Sink, download};
use crate::mirrors::Mirrors;

/// Waking a thread for each small target would cost what it saves.
const BYTES_PER_BATCH: usize = 256 << 10;
const CALLS_PER_BATCH: usize = 256;
const BATCHES_UNDER_WAY: usize = 64;

/// Of a [`Sink`].
enum Call {
    /// With whom to tell when it has returned.
    BeforeALargeOne(u64, SyncSender<()>),
    Start,
    Write(Vec<u8>),
    End(usize, Checked<()>),
}

struct Relay {
    sender: SyncSender<Vec<Call>>,
    batch: Vec<Call>,
    bytes: usize,
}

impl Relay {
    fn add(&mut self, call: Call) -> Result<()> {
        self.batch.push(call);
        if self.bytes >= BYTES_PER_BATCH || self.batch.len() >= CALLS_PER_BATCH {
            self.send()
        } else {
            Ok(())
        }
    }

    fn send(&mut self) -> Result<()> {
        self.bytes = 0;
        self.sender.send(std::mem::take(&mut self.batch)).ok().context("no more is wanted")
    }
}

impl Sink for Relay {
    fn before_a_large_one(&mut self, length: u64) -> Result<()> {
        let (done, wait) = sync_channel(1);
        self.batch.push(Call::BeforeALargeOne(length, done));
        self.send().and_then(|()| Ok(wait.recv()?))
    }

    fn start(&mut self) {
        self.batch.push(Call::Start);
    }

    fn write(&mut self, chunk: &[u8]) -> Result<()> {
        self.bytes += chunk.len();
        self.add(Call::Write(chunk.to_vec()))
    }

    fn end(&mut self, number: usize, outcome: Checked<()>) -> Result<ControlFlow<()>> {
        self.add(Call::End(number, outcome)).map(ControlFlow::Continue)
    }
}

/// As [`download`].
pub(super) fn download_beside(
    server: &Mirrors,
    concurrency: usize,
    requests: Vec<Request>,
    sink: &mut impl Sink,
) -> Result<()> {
    let (sender, batches) = sync_channel(BATCHES_UNDER_WAY);
    let mut relay = Relay { sender, batch: Vec::new(), bytes: 0 };
    std::thread::scope(|scope| {
        let work = move || download(server, concurrency, requests, &mut relay).and_then(|()| relay.send());
        let downloads =
            std::thread::Builder::new().spawn_scoped(scope, work).context("cannot start a thread")?;
        for call in batches.into_iter().flatten() {
            match call {
                Call::BeforeALargeOne(length, done) => {
                    sink.before_a_large_one(length).map(|()| _ = done.send(()))?
                }
                Call::Start => sink.start(),
                Call::Write(chunk) => sink.write(&chunk)?,
                Call::End(number, outcome) => {
                    if sink.end(number, outcome)?.is_break() {
                        return Ok(());
                    }
                }
            }
        }
        downloads.join().unwrap_or_else(|_| Err(anyhow!("a download stopped on an internal error")))
    })
}
