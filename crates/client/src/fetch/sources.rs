//! All the places that have a repository's files, with failover.

use std::{
    cell::RefCell,
    cmp::Reverse,
    ops::ControlFlow,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};

use super::{
    Conditions, Endpoint, Location, Network, Reread, SecretFile, Source, SourceStats, attempts::Attempts,
    credentials::Credentials, pace::Pace,
};
use crate::{
    fault::{Cause, Checked, Unverifiable},
    limits::Limit,
    remote::Remote,
    tuf::FileName,
};

const GRACE_AFTER_AN_OUTAGE: Duration = Duration::from_secs(3);

pub struct Sources {
    sources: Vec<Source>,
    timeout: Duration,
    optional: bool,
}

impl Sources {
    pub fn new(stats: &[Arc<SourceStats>], network: &Network) -> Self {
        let sources = stats.iter().map(|stats| Source::new(stats.clone(), network)).collect();
        Self { sources, timeout: network.timeout, optional: false }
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

    pub fn at(locations: &[Location], network: &Network) -> Self {
        Self::new(&locations.iter().cloned().map(SourceStats::new).collect::<Vec<_>>(), network)
    }

    /// The secret is for the first URL's origin. A mirror elsewhere is another party.
    pub fn with_secret(mut self, file: Option<&SecretFile>) -> anyhow::Result<Self> {
        let Some(file) = file else { return Ok(self) };
        let (credentials, home) =
            (Arc::new(Credentials::new(file)?), self.sources.first().and_then(Source::origin));
        for source in self.sources.iter_mut().filter(|source| source.origin() == home) {
            source.credentials = Some(credentials.clone());
        }
        Ok(self)
    }

    /// Each source is one of these, in their order, and gets only its own secret.
    pub fn with_the_secrets_of<'a>(mut self, auditors: impl IntoIterator<Item = &'a Endpoint>) -> Self {
        for (source, auditor) in self.sources.iter_mut().zip(auditors) {
            source.credentials = auditor.credentials.clone();
        }
        self
    }

    /// Sends `other`'s secret to the same origins as `other` does.
    pub fn with_the_secret_of(mut self, other: &Self) -> Self {
        for source in &mut self.sources {
            let twin = other.sources.iter().find(|it| it.origin() == source.origin());
            source.credentials = twin.and_then(|it| it.credentials.clone());
        }
        self
    }

    /// Gives every mirror a new chance.
    pub fn forgive(&self) {
        for source in &self.sources {
            let mut health = source.health();
            health.was_down = !source.stats.up.swap(true, Relaxed);
            (health.had_an_outage, health.pace) = (false, Pace::default());
        }
    }

    /// How long until some mirror is willing to be asked again.
    pub fn pause(&self) -> Duration {
        self.sources.iter().map(Source::pause).min().unwrap_or_default()
    }

    /// Healthy mirrors first, and among them the freshest.
    pub(super) fn ranked(&self) -> Vec<&Source> {
        let mut ranked: Vec<_> = self.sources.iter().collect();
        ranked.sort_by_key(|source| Reverse((source.stats.up.load(Relaxed), source.freshness())));
        ranked
    }

    /// Asks all mirrors side by side. If none has a good file, the error is the most telling one.
    pub async fn ask_each<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Checked<Vec<T>> {
        let questions = self.sources.iter().map(|source| self.ask(source, file, limit, &check));
        let answers = join_all(Vec::from_iter(questions)).await;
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

    /// Whether any mirror has a good copy. If so, those that lack one count as faulty, and so are asked last.
    pub async fn prefer_those_with(
        &self,
        file: &FileName,
        limit: Limit,
        is_good: impl Fn(&[u8]) -> bool,
    ) -> bool {
        let check = |bytes: Vec<u8>, source: &SourceStats| Ok((is_good(&bytes), source.location.clone()));
        let mut good = self.ask_each(file, limit, check).await.unwrap_or_default();
        good.retain(|(is_good, _)| *is_good);
        for source in self.sources.iter().filter(|_| !good.is_empty()) {
            if good.iter().all(|(_, location)| *location != source.stats.location) {
                source.count_as_faulty();
            }
        }
        !good.is_empty()
    }

    pub fn count(&self) -> usize {
        self.sources.len()
    }

    async fn ask<'a, T>(
        &self,
        source: &'a Source,
        file: &FileName,
        limit: Limit,
        check: &impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Result<T, (&'a Source, Unverifiable)> {
        let all_were_down = self.sources.iter().all(|source| source.health().was_down);
        // Among several, one that hangs or drips must not hold up every poll.
        let deadline = match self.sources.len() {
            _ if source.health().was_down && (self.optional || !all_were_down) => {
                GRACE_AFTER_AN_OUTAGE.min(self.timeout)
            }
            1 if !self.optional => Duration::MAX,
            _ => self.timeout,
        };
        let bytes = tokio::time::timeout(deadline, source.fetch(file, limit, Attempts::new(false))).await;
        let bytes =
            bytes.unwrap_or_else(|_| Err(Cause::Unreachable.because("it answers too slowly (timeout)")));
        bytes.and_then(|bytes| check(bytes, &source.stats)).map_err(|problem| blame(source, file, problem))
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
    pub async fn get_many<I, T>(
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
        workers.any(async |ending| ending.is_break()).await;
    }

    /// From the mirror at this place in the list. None if it fails, takes longer than `deadline`, or has already
    /// had an outage in this poll.
    pub async fn reread(
        &self,
        place: usize,
        file: &FileName,
        (limit, deadline): (Limit, Duration),
        known: &Conditions,
    ) -> Option<Reread> {
        let source =
            self.sources.get(place).filter(|it| !it.health().had_an_outage && it.pause().is_zero())?;
        let problem = match tokio::time::timeout(deadline, source.reread(file, limit, known)).await {
            Ok(Ok(reread)) => return Some(reread),
            Ok(Err(failure)) if failure.problem.cause == Cause::MissingFile => return Some(Reread::Gone),
            Ok(Err(failure)) => failure.problem,
            Err(_) => Cause::Unreachable.because("it answers too slowly (timeout)"),
        };
        tracing::debug!("{}", blame(source, file, problem).1);
        None
    }
}

impl Remote for Sources {
    async fn get<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>) -> Checked<T>,
    ) -> Checked<T> {
        self.first_good(file, limit, false, check).await
    }

    async fn get_from_each<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>) -> Checked<T>,
    ) -> Checked<Vec<T>> {
        self.ask_each(file, limit, |bytes, _| check(bytes)).await
    }
}

/// Once a healthy mirror has said that a file is absent, a faulty one is asked only if it is ahead. A file that
/// is bad everywhere leaves none healthy, and then all that answer are asked.
pub(super) fn worth_asking(
    source: &Source,
    healthiest: &Source,
    problems: &[(&Source, Unverifiable)],
) -> bool {
    source.stats.up.load(Relaxed)
        || source.freshness() > healthiest.freshness()
        || !(healthiest.stats.up.load(Relaxed) || source.health().had_an_outage)
        || !problems.iter().any(|(_, problem)| problem.cause == Cause::MissingFile)
}

pub(super) fn blame<'a>(
    source: &'a Source,
    file: &FileName,
    problem: Unverifiable,
) -> (&'a Source, Unverifiable) {
    source.health().had_an_outage |= problem.cause == Cause::Unreachable;
    // Many files are optional, but a mirror without a timestamp is of no use.
    if problem.cause != Cause::MissingFile || file.name == "timestamp.json" {
        source.count_as_faulty();
    }
    (source, problem.at(source.stats.location.address(file)))
}

/// An answer says more than an outage, and a fresh mirror more than one that lags. Between equals, one's "not
/// there" stands against another's damage, which could otherwise keep a fallback from being tried.
pub(super) fn most_telling(problems: Vec<(&Source, Unverifiable)>) -> Unverifiable {
    let best = problems.into_iter().min_by_key(|(source, Unverifiable { cause, .. })| {
        (*cause == Cause::Unreachable, Reverse(source.freshness()), *cause != Cause::MissingFile)
    });
    best.map_or_else(|| Cause::Unreachable.because("no URL is configured"), |(_, problem)| problem)
}
