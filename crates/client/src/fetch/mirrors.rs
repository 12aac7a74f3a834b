//! A blocking view of a repository's mirrors, with failover.
//!
//! Each value drives its own connections on the calling thread, so one repository cannot hold up another.

use std::{
    cell::RefCell,
    cmp::Reverse,
    ops::ControlFlow,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::runtime::Runtime;

use super::{
    Conditions, Failure, Location, Network, Reread, SecretFile, Source, SourceStats, attempts::Attempts,
    credentials::Credentials, failure::Retry,
};
use crate::{
    fault::{Cause, Checked, Fault, Unverifiable},
    limits::{Limit, Limits},
    tuf::{FileName, Root, Verified},
};

const GRACE_AFTER_AN_OUTAGE: Duration = Duration::from_secs(3);

pub type Chunks<'a> = &'a mut dyn Iterator<Item = Result<Bytes, Fault>>;

pub struct Mirrors {
    sources: Vec<Source>,
    runtime: Runtime,
    timeout: Duration,
    optional: bool,
}

impl Mirrors {
    pub fn new(stats: &[Arc<SourceStats>], network: &Network) -> anyhow::Result<Self> {
        let sources = stats.iter().map(|stats| Source::new(stats.clone(), network)).collect();
        Ok(Self { sources, runtime: super::runtime()?, timeout: network.timeout, optional: false })
    }

    /// For sources that a poll can do without.
    pub fn optional(self) -> Self {
        Self { optional: true, ..self }
    }

    pub fn with_query(mut self, query: &'static str) -> Self {
        for source in &mut self.sources {
            source.query = Some(query);
        }
        self
    }

    pub fn at(locations: &[Location], network: &Network) -> anyhow::Result<Self> {
        Self::new(&locations.iter().cloned().map(SourceStats::new).collect::<Vec<_>>(), network)
    }

    /// The secret is for the first URL's origin. A mirror elsewhere is another party.
    pub fn authorise(&mut self, file: &SecretFile) -> anyhow::Result<()> {
        let (credentials, home) =
            (Arc::new(Credentials::new(file)?), self.sources.first().and_then(Source::origin));
        for source in self.sources.iter_mut().filter(|source| source.origin() == home) {
            source.credentials = Some(credentials.clone());
        }
        Ok(())
    }

    /// Sends `other`'s secret to the same origins as `other` does.
    pub fn share_credentials_of(&mut self, other: &Self) {
        for source in &mut self.sources {
            let twin = other.sources.iter().find(|it| it.origin() == source.origin());
            source.credentials = twin.and_then(|it| it.credentials.clone());
        }
    }

    /// Gives every mirror a new chance.
    pub fn forgive(&self) {
        for source in &self.sources {
            source.was_down.set(!source.stats.up.swap(true, Relaxed));
            source.had_an_outage.set(false);
            source.pace.take();
        }
    }

    /// How long until some mirror is willing to be asked again.
    pub fn pause(&self) -> Duration {
        self.sources.iter().map(Source::pause).min().unwrap_or_default()
    }

    /// Healthy mirrors first, and among them the freshest.
    fn ranked(&self) -> Vec<&Source> {
        let mut ranked: Vec<_> = self.sources.iter().collect();
        ranked.sort_by_key(|source| Reverse((source.stats.up.load(Relaxed), source.freshness())));
        ranked
    }

    /// Asks all mirrors side by side. If none has a good file, the error is the most telling one.
    pub fn ask_each<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Checked<Vec<T>> {
        let all_were_down = self.sources.iter().all(|source| source.was_down.get());
        let answers = self.runtime.block_on(join_all(self.sources.iter().map(async |source| {
            // Among several, one that hangs or drips must not hold up every poll.
            let deadline = match self.sources.len() {
                _ if source.was_down.get() && (self.optional || !all_were_down) => {
                    GRACE_AFTER_AN_OUTAGE.min(self.timeout)
                }
                1 if !self.optional => Duration::MAX,
                _ => self.timeout,
            };
            let bytes = tokio::time::timeout(deadline, source.fetch(file, limit, Attempts::new(false))).await;
            let bytes =
                bytes.unwrap_or_else(|_| Err(Cause::Unreachable.because("it answers too slowly (timeout)")));
            bytes
                .and_then(|bytes| check(bytes, &source.stats))
                .map_err(|problem| blame(source, file, problem))
        })));
        let (mut good, mut problems) = (Vec::new(), Vec::new());
        for answer in answers {
            match answer {
                Ok(value) => good.push(value),
                Err(problem) => problems.push(problem),
            }
        }
        // One mirror's "not there" stands against another's outage or damage.
        if problems.iter().any(|(_, problem)| problem.cause == Cause::MissingFile) {
            problems.retain(|(_, problem)| problem.cause == Cause::MissingFile);
        }
        if good.is_empty() { Err(most_telling(problems)) } else { Ok(good) }
    }

    pub fn get<T>(&self, file: &FileName, limit: Limit, check: impl Fn(Vec<u8>) -> Checked<T>) -> Checked<T> {
        self.runtime.block_on(self.first_good(file, limit, false, check))
    }

    async fn first_good<T>(
        &self,
        file: &FileName,
        limit: Limit,
        bulk: bool,
        check: impl Fn(Vec<u8>) -> Checked<T>,
    ) -> Checked<T> {
        let mut outcome = self.first_good_at(file, limit, bulk, &check).await;
        let is_missing = |outcome: &Checked<T>| matches!(outcome, Err(it) if it.cause == Cause::MissingFile);
        if let Some(folder) = file.other_folder.filter(|_| is_missing(&outcome)) {
            let second = self.first_good_at(&file.clone().inside(folder), limit, bulk, &check).await;
            outcome = if is_missing(&second) { outcome } else { second };
        }
        outcome
    }

    async fn first_good_at<T>(
        &self,
        file: &FileName,
        limit: Limit,
        bulk: bool,
        check: impl Fn(Vec<u8>) -> Checked<T>,
    ) -> Checked<T> {
        let mut problems = Vec::new();
        let ranked = self.ranked();
        for (place, &source) in ranked.iter().enumerate() {
            if !worth_asking(source, ranked[0], &problems) {
                continue;
            }
            let attempts = Attempts::new(bulk).before(&ranked[place + 1..]);
            match source.fetch(file, limit, attempts).await.and_then(&check) {
                Ok(value) => return Ok(value),
                Err(problem) => problems.push(blame(source, file, problem)),
            }
        }
        Err(most_telling(problems))
    }

    /// Fetches a file for each item, `concurrency` at a time, and gives the results in any order.
    pub fn get_many<I, T>(
        &self,
        items: impl Iterator<Item = I>,
        file_of: impl Fn(&I) -> FileName,
        (limit, concurrency): (Limit, usize),
        check: impl Fn(&I, Vec<u8>) -> Checked<T>,
        take: impl FnMut(I, Checked<T>) -> ControlFlow<()>,
    ) {
        let (items, take) = (RefCell::new(items.fuse()), RefCell::new(take));
        let next_item = || items.borrow_mut().next();
        // Workers that last are cheaper than a future per file.
        let work = async |_| {
            while let Some(item) = next_item() {
                let result = self.first_good(&file_of(&item), limit, true, |bytes| check(&item, bytes)).await;
                take.borrow_mut()(item, result)?;
            }
            ControlFlow::Continue(())
        };
        let workers = (0..concurrency).map(work).collect::<FuturesUnordered<_>>();
        self.runtime.block_on(workers.any(async |ending| ending.is_break()));
    }

    /// Streams a file into `consume`, which starts over after a broken download or a bad copy.
    pub fn stream<T>(
        &self,
        file: &FileName,
        limit: Limit,
        mut consume: impl FnMut(Chunks) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut problems = Vec::new();
        let ranked = self.ranked();
        for (place, &source) in ranked.iter().enumerate() {
            if !worth_asking(source, ranked[0], &problems) {
                continue;
            }
            let mut attempts = Attempts::new(false).before(&ranked[place + 1..]);
            let problem = loop {
                let mut retry = Retry::Never;
                match self.stream_once(source, file, limit, &attempts, &mut retry, &mut consume) {
                    Err(Fault::Repository(_))
                        if self.runtime.block_on(source.wait_to_retry(retry, &mut attempts)) => {}
                    Err(Fault::Repository(problem)) => break problem,
                    done => return done,
                }
            };
            problems.push(blame(source, file, problem));
        }
        Err(most_telling(problems).into())
    }

    fn stream_once<T>(
        &self,
        source: &Source,
        file: &FileName,
        limit: Limit,
        attempts: &Attempts,
        retry: &mut Retry,
        consume: &mut impl FnMut(Chunks) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut note = |failure: Failure| {
            *retry = failure.retry;
            Fault::from(failure.problem)
        };
        let mut download = self.runtime.block_on(source.open(file, limit, attempts)).map_err(&mut note)?;
        let result = consume(
            &mut std::iter::from_fn(|| {
                self.runtime.block_on(download.chunk()).map_err(&mut note).transpose()
            })
            .fuse(),
        );
        source.stats.bytes.fetch_add(download.received, Relaxed);
        result
    }

    /// From the mirror at this place in the list. None if it fails, takes longer than `deadline`, or has already
    /// had an outage in this poll.
    pub fn reread(
        &self,
        place: usize,
        file: &FileName,
        (limit, deadline): (Limit, Duration),
        known: &Conditions,
    ) -> Option<Reread> {
        let source = self.sources.get(place).filter(|it| !it.had_an_outage.get() && it.pause().is_zero())?;
        let attempt = async { tokio::time::timeout(deadline, source.reread(file, limit, known)).await };
        let problem = match self.runtime.block_on(attempt) {
            Ok(Ok(reread)) => return Some(reread),
            Ok(Err(failure)) if failure.problem.cause == Cause::MissingFile => return Some(Reread::Gone),
            Ok(Err(failure)) => failure.problem,
            Err(_) => Cause::Unreachable.because("it answers too slowly (timeout)"),
        };
        tracing::debug!("{}", blame(source, file, problem).1);
        None
    }

    /// The next root and its text, or None at the end of the chain. Any other failure could hide a rotation.
    pub fn next_root(
        &self,
        root: &Verified<Root>,
        limits: &Limits,
    ) -> Checked<Option<(Verified<Root>, String)>> {
        let answers = self.ask_each(&FileName::root_after(root.version()), limits.root, |bytes, _| {
            Ok((root.next(&bytes, limits.json_depth)?, String::from_utf8_lossy(&bytes).into_owned()))
        });
        match answers {
            Err(problem) if problem.cause == Cause::MissingFile => Ok(None),
            answers => Ok(answers?.into_iter().next()),
        }
    }
}

/// Once a healthy mirror has said that a file is absent, a faulty one is asked only if it is ahead. A file that
/// is bad everywhere leaves none healthy, and then all that answer are asked.
fn worth_asking(source: &Source, healthiest: &Source, problems: &[(&Source, Unverifiable)]) -> bool {
    source.stats.up.load(Relaxed)
        || source.freshness() > healthiest.freshness()
        || !(healthiest.stats.up.load(Relaxed) || source.had_an_outage.get())
        || !problems.iter().any(|(_, problem)| problem.cause == Cause::MissingFile)
}

fn blame<'a>(source: &'a Source, file: &FileName, problem: Unverifiable) -> (&'a Source, Unverifiable) {
    source.had_an_outage.set(source.had_an_outage.get() || problem.cause == Cause::Unreachable);
    // Many files are optional, but a mirror without a timestamp is of no use.
    if problem.cause != Cause::MissingFile || file.name == "timestamp.json" {
        source.stats.up.store(false, Relaxed);
        source.stats.errors.fetch_add(1, Relaxed);
    }
    (source, problem.at(source.stats.location.address(file)))
}

/// An answer says more than an outage, and a fresh mirror more than one that lags. Between equals, one's "not
/// there" stands against another's damage, which could otherwise keep a fallback from being tried.
fn most_telling(problems: Vec<(&Source, Unverifiable)>) -> Unverifiable {
    let best = problems.into_iter().min_by_key(|(source, Unverifiable { cause, .. })| {
        (*cause == Cause::Unreachable, Reverse(source.freshness()), *cause != Cause::MissingFile)
    });
    best.map_or_else(|| Cause::Unreachable.because("no URL is configured"), |(_, problem)| problem)
}
