//! Downloads targets and compares them with their signed length and hashes.
//!
//! They reach their reader through a bounded channel, so that storing one target does not hold up the next.

use std::{
    collections::VecDeque,
    sync::mpsc::{IntoIter, SyncSender, sync_channel},
    time::Instant,
};

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::task::JoinHandle;
use tuf_auditor_client::fetch::Sources;
use tuf_auditor_core::{
    fault::{Cause, Checked, separate},
    limits::Limit,
    tuf::{Content, FileName},
};

use crate::{
    mirrors::{Mirrors, go_on_if},
    node::Repository,
    runtime::runtime,
    store::Staging,
};

/// Targets up to this length are downloaded many at once, and each is in memory as a whole.
const LONGEST_SMALL_TARGET: u64 = 256 << 10;
/// After this many outages, the remaining targets would only wait for the same one.
pub(super) const MOST_OUTAGES: usize = 4;
/// Waking the reader for each small target would cost what the channel saves, so pieces travel in batches.
const BYTES_PER_BATCH: usize = 256 << 10;
const PIECES_PER_BATCH: usize = 256;
const BATCHES_UNDER_WAY: usize = 64;

/// The repository's secret goes to its targets only if they have the same origin as its metadata.
pub(in crate::node::follow) fn targets_server(repository: &Repository) -> Result<Mirrors> {
    let url = repository.settings.targets_url.as_ref().context("targets_url is not set")?;
    Mirrors::new(
        Sources::at(std::slice::from_ref(url), &repository.background_network())
            .with_the_secret_of(&repository.background_sources()?),
    )
}

pub(super) struct TargetRequest {
    /// The caller's own number for the target.
    pub number: usize,
    pub file: FileName,
    pub content: Content,
}

/// One target comes at a time.
pub(super) enum DownloadPiece {
    /// A target begins, or begins again after a broken download.
    Start,
    Bytes(Bytes),
    /// The bytes since the last start are the target only if `outcome` is ok.
    End {
        number: usize,
        outcome: Checked<()>,
    },
}

/// Gives the pieces. If it is dropped before its end, the downloads stop.
pub(super) struct Downloads {
    pieces: std::iter::Flatten<IntoIter<Vec<DownloadPiece>>>,
    downloader: JoinHandle<Result<VecDeque<TargetRequest>>>,
}

impl Downloads {
    /// Small targets go first. The downloads end early in an outage, and none begins after the `deadline`.
    pub fn start(
        server: &Mirrors,
        concurrency: usize,
        mut requests: VecDeque<TargetRequest>,
        deadline: Option<Instant>,
    ) -> Result<Self> {
        requests.make_contiguous().sort_by_key(|request| !is_small(request));
        let (sender, receiver) = sync_channel(BATCHES_UNDER_WAY);
        let server = server.clone();
        let mut downloader =
            Downloader { sender, batch: Vec::new(), bytes: 0, ended: 0, outages: 0, deadline };
        let downloader = runtime()?.spawn_blocking(move || {
            downloader.download_the_small(&server, concurrency, &mut requests)?;
            downloader.download_the_large(&server, &mut requests)?;
            downloader.send_the_batch().map(|()| requests)
        });
        Ok(Self { pieces: receiver.into_iter().flatten(), downloader })
    }

    /// Call it after the last piece. Gives the requests that were not begun.
    pub fn finish(self) -> Result<VecDeque<TargetRequest>> {
        drop(self.pieces);
        runtime()?.block_on(self.downloader).context("a download stopped on an internal error")?
    }
}

impl Iterator for Downloads {
    type Item = DownloadPiece;

    fn next(&mut self) -> Option<DownloadPiece> {
        self.pieces.next()
    }
}

fn is_small(request: &TargetRequest) -> bool {
    request.content.length <= Some(LONGEST_SMALL_TARGET)
}

pub(super) fn is_an_outage(outcome: &Checked<()>) -> bool {
    outcome.as_ref().is_err_and(|problem| problem.cause == Cause::Unreachable)
}

struct Downloader {
    sender: SyncSender<Vec<DownloadPiece>>,
    batch: Vec<DownloadPiece>,
    /// The length of all bytes in the batch.
    bytes: usize,
    ended: usize,
    outages: usize,
    deadline: Option<Instant>,
}

impl Downloader {
    fn download_the_small(
        &mut self,
        server: &Mirrors,
        concurrency: usize,
        requests: &mut VecDeque<TargetRequest>,
    ) -> Result<()> {
        let deadline = self.deadline;
        let mut is_the_first = true;
        let mut is_due = |request: &mut TargetRequest| {
            is_small(request) && (std::mem::take(&mut is_the_first) || !has_passed(deadline))
        };

        let mut sent = Ok(());
        server.get_many(
            std::iter::from_fn(|| requests.pop_front_if(&mut is_due)),
            |request| request.file.clone(),
            (Limit::signed_length(LONGEST_SMALL_TARGET), concurrency),
            |request, bytes| request.content.check(&bytes).map(|()| bytes),
            |request, fetched| {
                sent = self.send_a_whole_target(request.number, fetched);
                go_on_if(sent.is_ok() && self.outages < MOST_OUTAGES)
            },
        );
        sent
    }

    fn send_a_whole_target(&mut self, number: usize, fetched: Checked<Vec<u8>>) -> Result<()> {
        self.send(DownloadPiece::Start)?;
        let outcome = match fetched {
            Ok(bytes) => Ok(self.send(DownloadPiece::Bytes(bytes.into()))?),
            Err(problem) => Err(problem),
        };
        self.send(DownloadPiece::End { number, outcome })
    }

    fn download_the_large(&mut self, server: &Mirrors, requests: &mut VecDeque<TargetRequest>) -> Result<()> {
        while let Some(TargetRequest { number, file, content }) =
            requests.pop_front_if(|next| self.may_begin(next))
        {
            let outcome = separate(server.stream(
                &file,
                Limit::signed_length(content.length.unwrap_or(0)),
                |chunks| {
                    let mut check = content.start_check();
                    self.send(DownloadPiece::Start)?;
                    for chunk in chunks {
                        let chunk = chunk?;
                        check.update(&chunk);
                        self.send(DownloadPiece::Bytes(chunk))?;
                    }
                    Ok(check.finish()?)
                },
            ))?;
            self.send(DownloadPiece::End { number, outcome })?;
        }
        Ok(())
    }

    /// A very large target may run far past the deadline, and those that have ended should not wait for that.
    fn may_begin(&self, request: &TargetRequest) -> bool {
        let is_very_large = request.content.length > Some(Staging::BYTES_PER_BATCH as u64);
        let is_too_late = has_passed(self.deadline) || (is_very_large && self.deadline.is_some());
        self.outages < MOST_OUTAGES && (self.ended == 0 || !is_too_late)
    }

    fn send(&mut self, piece: DownloadPiece) -> Result<()> {
        match &piece {
            DownloadPiece::Start => {}
            DownloadPiece::Bytes(bytes) => self.bytes += bytes.len(),
            DownloadPiece::End { outcome, .. } => {
                self.ended += 1;
                self.outages += usize::from(is_an_outage(outcome));
            }
        }
        self.batch.push(piece);
        if self.bytes >= BYTES_PER_BATCH || self.batch.len() >= PIECES_PER_BATCH {
            self.send_the_batch()?;
        }
        Ok(())
    }

    fn send_the_batch(&mut self) -> Result<()> {
        self.bytes = 0;
        self.sender.send(std::mem::take(&mut self.batch)).ok().context("no more targets are wanted")
    }
}

fn has_passed(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= Instant::now())
}
