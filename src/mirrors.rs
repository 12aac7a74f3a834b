//! A repository's mirrors, for a thread that waits for each download.

use std::{cell::Cell, future::poll_fn, ops::ControlFlow, pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::runtime::Handle;
use tuf_auditor_client::fetch::{Conditions, Location, Reread, SourceStats, Sources, Transfer};
use tuf_auditor_core::{
    audit::{Authentic, Trust},
    fault::{Cause, Checked, Fault},
    limits::{Limit, Limits},
    remote::{Remote, RootFile},
    tuf::{FileName, Root, Verified},
};

use crate::runtime::runtime;

/// Waking the waiting thread for each small file costs a tenth of a download from a server nearby. So in a long run
/// with many files in flight, it lets the answers gather for this long, and takes them together.
const TIME_FOR_A_BATCH: Duration = Duration::from_micros(200);
const FILES_BEFORE_BATCHING: usize = 500;
const CONCURRENCY_FOR_BATCHING: usize = 32;

pub type Chunks<'a> = &'a mut dyn Iterator<Item = Result<Bytes, Fault>>;

/// [`Sources`] and [`Remote`] say what each method does.
#[derive(Clone)]
pub struct Mirrors {
    pub sources: Sources,
    runtime: &'static Handle,
}

impl Mirrors {
    pub fn new(sources: Sources) -> anyhow::Result<Self> {
        Ok(Self { sources, runtime: runtime()? })
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Whether each of these files, or word that it is not there, comes within `time`.
    pub fn answer_within(&self, time: Duration, files: &[(FileName, Limit)]) -> bool {
        let questions = files.iter().map(|(file, limit)| self.sources.ask_each(file, *limit, |_, _| Ok(())));
        let answers = self.runtime.block_on(async { tokio::time::timeout(time, join_all(questions)).await });
        answers.is_ok_and(|answers| {
            answers.iter().all(|it| !matches!(it, Err(it) if it.cause == Cause::Unreachable))
        })
    }

    pub fn answers<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Vec<Checked<T>> {
        self.runtime.block_on(self.sources.answers(file, limit, check))
    }

    pub fn open_copy(&self, root: &FileName, limit: Limit) -> Option<Location> {
        self.runtime.block_on(self.sources.open_copy(root, limit))
    }

    pub fn get<T>(&self, file: &FileName, limit: Limit, check: impl Fn(Vec<u8>) -> Checked<T>) -> Checked<T> {
        self.runtime.block_on(self.sources.get(file, limit, check))
    }

    pub fn ask_each<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Checked<Vec<T>> {
        self.runtime.block_on(self.sources.ask_each(file, limit, check))
    }

    pub fn prefer_those_with(&self, file: &FileName, limit: Limit, is_good: impl Fn(&[u8]) -> bool) -> bool {
        self.runtime.block_on(self.sources.prefer_those_with(file, limit, is_good))
    }

    pub fn get_many<I, T>(
        &self,
        items: impl Iterator<Item = I>,
        file_of: impl Fn(&I) -> FileName,
        (limit, concurrency): (Limit, usize),
        check: impl Fn(&I, Vec<u8>) -> Checked<T>,
        take: impl FnMut(I, Checked<T>) -> ControlFlow<()>,
    ) {
        let begun = Cell::new(0);
        let items = items.inspect(|_| begun.update(|count| count + 1));
        let mut downloads = pin!(self.sources.get_many(items, file_of, (limit, concurrency), check, take));
        self.runtime.block_on(poll_fn(|context| {
            let progress = downloads.as_mut().poll(context);
            if progress.is_pending()
                && begun.get() > FILES_BEFORE_BATCHING
                && concurrency >= CONCURRENCY_FOR_BATCHING
            {
                std::thread::sleep(TIME_FOR_A_BATCH);
            }
            progress
        }));
    }

    pub fn reread(
        &self,
        place: usize,
        file: &FileName,
        bounds: (Limit, Duration),
        known: &Conditions,
    ) -> Option<Reread> {
        self.runtime.block_on(self.sources.reread(place, file, bounds, known))
    }

    pub fn next_root(&self, root: &Verified<Root>, limits: &Limits) -> Checked<Option<RootFile>> {
        self.runtime.block_on(self.sources.next_root(root, limits))
    }

    pub fn old_timestamp(&self, version: u64, trust: Trust, limits: &Limits) -> Checked<Option<Authentic>> {
        self.runtime.block_on(self.sources.old_timestamp(version, trust, limits))
    }

    /// Streams a file into `consume`, which starts over after a broken download or a bad copy.
    pub fn stream<T>(
        &self,
        file: &FileName,
        limit: Limit,
        mut consume: impl FnMut(Chunks) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut transfer = Transfer::new(&self.sources, file, limit);
        loop {
            let mut copy = self.runtime.block_on(transfer.next_copy())?;
            let next_chunk = || self.runtime.block_on(copy.chunk()).map_err(Fault::from).transpose();
            match consume(&mut std::iter::from_fn(next_chunk).fuse()) {
                Err(Fault::Repository(problem)) => self.runtime.block_on(transfer.reject(copy, problem)),
                done => return done,
            }
        }
    }
}

/// What the `take` of [`Mirrors::get_many`] returns.
pub fn go_on_if(condition: bool) -> ControlFlow<()> {
    if condition { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}
