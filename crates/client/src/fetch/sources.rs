//! All the places that have a repository's files, with failover.

use std::{
    cell::RefCell,
    cmp::Reverse,
    ops::ControlFlow,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};
use tuf_auditor_core::{
    fault::{Cause, Checked, Unverifiable},
    limits::Limit,
    remote::Remote,
    tuf::FileName,
};

use super::{
    Conditions, Endpoint, Location, Network, Reread, SecretFile, Source, SourceStats, attempts::Attempts,
    credentials::Credentials, pace::RequestRate, source::attempts_before,
};

const GRACE_AFTER_AN_OUTAGE: Duration = Duration::from_secs(3);
/// How long the remaining sources are waited for, once a quorum of auditors has answered.
pub const BRIEF_WAIT: Duration = Duration::from_secs(1);

/// A clone shares the connections and the health of each source.
#[derive(Clone)]
pub struct Sources {
    sources: Vec<Source>,
    timeout: Duration,
    /// When all sources are asked for a file and this many auditors have answered, the rest get only [`BRIEF_WAIT`].
    quorum: Option<usize>,
}

impl Sources {
    pub fn new(stats: &[Arc<SourceStats>], network: &Network) -> Self {
        let sources = stats.iter().map(|stats| Source::new(stats.clone(), network)).collect();
        Self { sources, timeout: network.timeout, quorum: None }
    }

    /// Marks the sources as auditors, and gives each the secret of its own auditor. The sources must be the `metadata/`
    /// folders of `auditors`, in the same order.
    pub fn of_auditors<'a>(mut self, auditors: impl IntoIterator<Item = &'a Endpoint>) -> Self {
        for (source, auditor) in self.sources.iter_mut().zip(auditors) {
            source.credentials = auditor.credentials.clone();
            source.is_an_auditor = true;
        }
        self
    }

    pub fn with_a_quorum_of(self, auditors: usize) -> Self {
        Self { quorum: Some(auditors), ..self }
    }

    /// Appends the sources of `auditors` to these. An auditor that is listed twice is added only once.
    pub fn and_then(mut self, auditors: &Self) -> Self {
        for auditor in &auditors.sources {
            let is_the_same = |it: &Source| it.is_an_auditor && it.stats.location == auditor.stats.location;
            if !self.sources.iter().any(is_the_same) {
                self.sources.push(auditor.clone());
            }
        }
        self
    }

    pub fn at(locations: &[Location], network: &Network) -> Self {
        Self::new(&locations.iter().cloned().map(SourceStats::new).collect::<Vec<_>>(), network)
    }

    /// Gives the secret only to the sources with the first URL's origin, since a mirror elsewhere is another party.
    pub fn with_secret(mut self, file: Option<&SecretFile>) -> anyhow::Result<Self> {
        let Some(file) = file else { return Ok(self) };
        let credentials = Arc::new(Credentials::new(file)?);
        let home = self.sources.first().and_then(Source::origin);
        for source in self.sources.iter_mut().filter(|source| source.origin() == home) {
            source.credentials = Some(credentials.clone());
        }
        Ok(self)
    }

    /// Sends `other`'s secret to the same origins as `other` does.
    pub fn with_the_secret_of(mut self, other: &Self) -> Self {
        for source in &mut self.sources {
            let twin = other.sources.iter().find(|it| it.origin() == source.origin());
            source.credentials = twin.and_then(|it| it.credentials.clone());
        }
        self
    }

    /// Forgets each source's outage, faults and rate limit, so that all are tried afresh.
    pub fn forgive(&self) {
        for source in &self.sources {
            let mut health = source.health();
            health.was_down = !source.stats.up.swap(true, Relaxed);
            health.outage = None;
            health.was_cut_short = false;
            health.pace = RequestRate::default();
        }
    }

    /// Whether some source was not waited for in this poll, because a quorum of auditors had answered.
    pub fn was_cut_short(&self) -> bool {
        self.sources.iter().any(|source| source.health().was_cut_short)
    }

    /// Finds an auditor to which clients can be redirected for the files of its release: the first that serves `root`,
    /// as a node and a full export do. Clients cannot use a directory or an auditor behind a login, so those are
    /// skipped.
    pub async fn open_copy(&self, root: &FileName, limit: Limit) -> Option<Location> {
        let answers = self.answers(root, limit, |_, _| Ok(())).await;
        let is_open = |source: &Source| source.origin().is_some() && source.credentials.is_none();
        let (source, _) =
            self.sources.iter().zip(answers).find(|(source, it)| it.is_ok() && is_open(source))?;
        Some(source.stats.location.clone())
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
        let mut good = Vec::new();
        let mut problems = Vec::new();
        for (source, answer) in self.sources.iter().zip(self.answers(file, limit, check).await) {
            match answer {
                Ok(value) => good.push(value),
                Err(problem) => problems.push((source, problem)),
            }
        }
        // If any mirror says that the file is missing, report that, and not another's outage or bad copy.
        if problems.iter().any(|(_, problem)| problem.cause == Cause::MissingFile) {
            problems.retain(|(_, problem)| problem.cause == Cause::MissingFile);
        }
        if good.is_empty() { Err(most_telling(problems)) } else { Ok(good) }
    }

    /// Asks all side by side, and gives what each has answered, in their order.
    pub async fn answers<T>(
        &self,
        file: &FileName,
        limit: Limit,
        check: impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Vec<Checked<T>> {
        let check = &check;
        let mut questions = FuturesUnordered::new();
        for (place, source) in self.sources.iter().enumerate() {
            questions.push(async move { (place, self.ask(source, file, limit, check).await) });
        }
        let mut answers = Vec::from_iter(self.sources.iter().map(|_| None));
        let mut auditors_heard = 0;
        let mut deadline = None;
        while let Some((place, answer)) = match deadline {
            Some(deadline) => timeout_at(deadline, questions.next()).await.unwrap_or(None),
            None => questions.next().await,
        } {
            let has_answered = !matches!(&answer, Err(problem) if problem.cause == Cause::Unreachable);
            auditors_heard += usize::from(has_answered && self.sources[place].is_an_auditor);
            if self.quorum.is_some_and(|needed| auditors_heard >= needed) {
                deadline.get_or_insert(Instant::now() + BRIEF_WAIT);
            }
            answers[place] = Some(answer);
        }
        let too_late = |source: &Source| {
            source.health().was_cut_short = true;
            let problem = Cause::Unreachable.because("no answer within a second of the auditors'");
            Err(blame(source, file, problem).1)
        };
        self.sources
            .iter()
            .zip(answers)
            .map(|(source, answer)| answer.unwrap_or_else(|| too_late(source)))
            .collect()
    }

    /// Says whether any mirror has a good copy of the file. If so, the mirrors that lack one are marked as faulty, so
    /// that they are asked last from then on.
    pub async fn prefer_those_with(
        &self,
        file: &FileName,
        limit: Limit,
        is_good: impl Fn(&[u8]) -> bool,
    ) -> bool {
        let answers = self.answers(file, limit, |bytes, _| Ok(is_good(&bytes))).await;
        let any_is_good = answers.contains(&Ok(true));
        for (source, answer) in self.sources.iter().zip(answers) {
            if any_is_good && answer != Ok(true) {
                source.count_as_faulty();
            }
        }
        any_is_good
    }

    pub fn locations(&self) -> impl Iterator<Item = &Location> {
        self.sources.iter().map(|source| &source.stats.location)
    }

    async fn ask<T>(
        &self,
        source: &Source,
        file: &FileName,
        limit: Limit,
        check: &impl Fn(Vec<u8>, &SourceStats) -> Checked<T>,
    ) -> Checked<T> {
        // Do not ask a source again after its outage, if the poll can do without it. Following a chain of roots takes
        // many requests, and a source that hangs must not hold up each of them.
        let can_do_without_it = source.is_an_auditor || self.quorum.is_some();
        if let Some(outage) = source.health().outage.clone().filter(|_| can_do_without_it) {
            return Err(outage);
        }
        let all_were_down = self.sources.iter().all(|source| source.health().was_down);
        // Where there are other sources, one that hangs or sends very slowly must not hold up every poll. So it gets a
        // deadline, and a short one if it was down in the last poll.
        let deadline = match self.sources.len() {
            _ if source.health().was_down && (source.is_an_auditor || !all_were_down) => {
                GRACE_AFTER_AN_OUTAGE.min(self.timeout)
            }
            1 if !source.is_an_auditor => Duration::MAX,
            _ => self.timeout,
        };
        let attempts = if source.is_an_auditor { Attempts::few() } else { Attempts::new(false) };
        let bytes = tokio::time::timeout(deadline, source.fetch(file, limit, attempts)).await;
        let bytes =
            bytes.unwrap_or_else(|_| Err(Cause::Unreachable.because("it answers too slowly (timeout)")));
        bytes.and_then(|bytes| check(bytes, &source.stats)).map_err(|problem| blame(source, file, problem).1)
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
            let attempts = attempts_before(&ranked[place + 1..], bulk);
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
        let items = RefCell::new(items.fuse());
        let take = RefCell::new(take);
        let next_item = || items.borrow_mut().next();
        // A fixed number of workers that each fetch many files is cheaper than a future for each file.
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

    /// Reads a file again from the mirror with this index. None if the mirror fails, takes longer than `deadline`, has
    /// asked for a pause, or has already had an outage in this poll.
    pub async fn reread(
        &self,
        place: usize,
        file: &FileName,
        (limit, deadline): (Limit, Duration),
        known: &Conditions,
    ) -> Option<Reread> {
        let source =
            self.sources.get(place).filter(|it| it.health().outage.is_none() && it.pause().is_zero())?;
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

/// Whether to ask `source` for a file after these `problems`. Once a healthy mirror has said that the file is absent, a
/// faulty one is asked only if it has served a newer timestamp. A file that is bad everywhere leaves no mirror healthy,
/// and then all that have had no outage are asked.
pub(super) fn worth_asking(
    source: &Source,
    healthiest: &Source,
    problems: &[(&Source, Unverifiable)],
) -> bool {
    source.stats.up.load(Relaxed)
        || source.freshness() > healthiest.freshness()
        || !(healthiest.stats.up.load(Relaxed) || source.health().outage.is_some())
        || !problems.iter().any(|(by, problem)| problem.cause == Cause::MissingFile && !by.is_an_auditor)
}

pub(super) fn blame<'a>(
    source: &'a Source,
    file: &FileName,
    problem: Unverifiable,
) -> (&'a Source, Unverifiable) {
    let problem = problem.at(source.stats.location.address(file));
    if problem.cause == Cause::Unreachable {
        source.health().outage = Some(problem.clone());
    }
    // Many files are optional, but a mirror without a timestamp is of no use.
    if problem.cause != Cause::MissingFile || file.name == "timestamp.json" {
        source.count_as_faulty();
    }
    (source, problem)
}

/// Picks the problem to report. It prefers the repository's to an auditor's, then an answer to an outage, and then a
/// fresh mirror's to that of one which lags. Among equals it prefers a missing file to a bad copy, since the bad copy
/// could otherwise keep the caller from trying a fallback.
pub(super) fn most_telling(problems: Vec<(&Source, Unverifiable)>) -> Unverifiable {
    let best = problems.into_iter().min_by_key(|(source, Unverifiable { cause, .. })| {
        (
            source.is_an_auditor,
            *cause == Cause::Unreachable,
            Reverse(source.freshness()),
            *cause != Cause::MissingFile,
        )
    });
    best.map_or_else(|| Cause::Unreachable.because("no URL is configured"), |(_, problem)| problem)
}
