//! One server or directory: its credentials, its retries and its health.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use reqwest::{Response, header::HeaderMap};
use tokio::task::JoinSet;
use tuf_auditor_core::{
    fault::{Cause, Checked, Unverifiable},
    limits::Limit,
    serving::LAST_SIGNED_QUERY,
    tuf::FileName,
};
use url::Url;

use super::{
    Failure, Location, Network,
    attempts::Attempts,
    credentials::Credentials,
    download::{OpenDownload, below, revalidating},
    failure::Retry,
    location::{checkout_in, paths_in_a_checkout, paths_on_disk},
    pace::{RequestRate, ServersAnswer},
};

/// The longest Retry-After that a poll waits out is `SHORT_PAUSE`. At the last source it is `LONG_PAUSE` once
/// `FILES_TO_LOSE` files are served or awaited, since giving up would waste those.
const SHORT_PAUSE: Duration = Duration::from_secs(5);
const LONG_PAUSE: Duration = Duration::from_secs(120);
const FILES_TO_LOSE: u32 = 10;
/// A paced request may be dated back by this much, to make up for the turns that a late timer has missed.
const TIMER_RESOLUTION: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct SourceStats {
    pub location: Location,
    /// Whether everything that the source served in the last poll was good.
    pub up: AtomicBool,
    pub timestamp_version: AtomicU64,
    pub errors: AtomicU64,
    pub bytes: AtomicU64,
}

impl SourceStats {
    pub fn new(location: Location) -> Arc<Self> {
        Arc::new(Self {
            location,
            up: AtomicBool::new(true),
            timestamp_version: AtomicU64::new(0),
            errors: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
        })
    }
}

/// A clone shares its connections and its health.
#[derive(Clone)]
pub struct Source {
    pub stats: Arc<SourceStats>,
    pub(super) network: Network,
    pub(super) credentials: Option<Arc<Credentials>>,
    /// Whether the source is another auditor's `metadata/`, which may lack any file that the repository has.
    pub(super) is_an_auditor: bool,
    health: Arc<Mutex<Health>>,
    /// When the last paced request was due. Later requests queue on this lock for their turns.
    last_turn: Arc<tokio::sync::Mutex<Instant>>,
}

/// The retries for one file at a source that is asked before the `later_sources`. It counts as the last source if none
/// of those is up.
pub(super) fn attempts_before(later_sources: &[&Source], forgive_a_stall: bool) -> Attempts {
    let mut attempts = Attempts::new(forgive_a_stall);
    attempts.is_the_last_source = !later_sources.iter().any(|source| source.stats.up.load(Relaxed));
    attempts
}

pub(super) struct Health {
    not_before: Instant,
    pub pace: RequestRate,
    /// Whether the source failed in the poll before this one.
    pub was_down: bool,
    /// Some if the source gave no answer at some point of this poll, so that asking again may cost a timeout.
    pub outage: Option<Unverifiable>,
    /// Whether a request was given up in this poll only because a quorum of auditors had already answered.
    pub was_cut_short: bool,
}

impl Source {
    pub fn new(stats: Arc<SourceStats>, network: &Network) -> Self {
        Self {
            stats,
            network: network.for_another_source(),
            credentials: None,
            is_an_auditor: false,
            health: Arc::new(Mutex::new(Health {
                not_before: Instant::now(),
                pace: RequestRate::default(),
                was_down: false,
                outage: None,
                was_cut_short: false,
            })),
            last_turn: Arc::new(Instant::now().into()),
        }
    }

    /// Locks the source's health. The guard must not be held across a wait.
    pub(super) fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock()
    }

    pub(super) fn origin(&self) -> Option<url::Origin> {
        match &self.stats.location {
            Location::Http(url) => Some(url.origin()),
            Location::Directory(_) => None,
        }
    }

    /// The version of the last timestamp that the source served.
    pub(super) fn freshness(&self) -> u64 {
        self.stats.timestamp_version.load(Relaxed)
    }

    pub(super) fn count_as_faulty(&self) {
        self.stats.up.store(false, Relaxed);
        self.stats.errors.fetch_add(1, Relaxed);
    }

    /// How much of a Retry-After is left.
    pub(super) fn pause(&self) -> Duration {
        self.health().not_before.saturating_duration_since(Instant::now())
    }

    pub(super) async fn open(
        &self,
        file: &FileName,
        limit: Limit,
        attempts: &Attempts,
    ) -> Result<OpenDownload, Failure> {
        if attempts.is_the_last_source {
            self.wait_for_a_turn(attempts).await?;
        }
        self.wait_out_a_pause(attempts).await?;
        match &self.stats.location {
            Location::Directory(base) if !base.exists() => Err(Cause::MissingFile
                .because("no such directory on this machine (a URL starts with https:// or http://)")
                .into()),
            Location::Directory(base) => self.network.open_file(&paths_on_disk(base, file), limit).or_else(
                |failure| match checkout_in(base).filter(|_| failure.problem.cause == Cause::MissingFile) {
                    Some(checkout) => self.network.open_file(&paths_in_a_checkout(&checkout, file), limit),
                    None => Err(failure),
                },
            ),
            Location::Http(base) => {
                self.health().pace.note_a_request();
                let outcome = async {
                    self.network.accept(self.request(base, file, HeaderMap::new()).await?, limit).await
                }
                .await;
                self.note_the_answer(&outcome);
                outcome
            }
        }
    }

    pub(super) async fn request(
        &self,
        base: &Url,
        file: &FileName,
        headers: HeaderMap,
    ) -> Result<Response, Failure> {
        let mut url = below(base, &file.url_path())?;
        url.set_query(self.is_an_auditor.then_some(LAST_SIGNED_QUERY));
        let headers = if file.changes { revalidating(headers) } else { headers };
        self.network.get_with(self.credentials.as_deref(), url, headers).await
    }

    /// A download over HTTP is a task of its own. A caller outside the runtime is then woken once for the file, and not
    /// for each exchange with the connection's task. Dropping this future ends the download.
    pub(super) async fn fetch(&self, file: &FileName, limit: Limit, attempts: Attempts) -> Checked<Vec<u8>> {
        let source = self.clone();
        let file = file.clone();
        let download = async move { source.fetch_with_retries(&file, limit, attempts).await }.boxed();
        // Reading a file blocks, which a task must not.
        if matches!(self.stats.location, Location::Directory(_)) {
            return download.await;
        }
        let mut task = JoinSet::new();
        task.spawn(download);
        let ended = task.join_next().await.and_then(Result::ok);
        ended.unwrap_or_else(|| Err(Cause::Unreachable.because("the download stopped on an internal error")))
    }

    async fn fetch_with_retries(
        &self,
        file: &FileName,
        limit: Limit,
        mut attempts: Attempts,
    ) -> Checked<Vec<u8>> {
        loop {
            let outcome = async { self.open(file, limit, &attempts).await?.read_all().await }.await;
            match outcome {
                Ok(bytes) => {
                    self.stats.bytes.fetch_add(bytes.len() as u64, Relaxed);
                    return Ok(bytes);
                }
                Err(failure) if self.wait_to_retry(failure.retry, &mut attempts).await => {}
                Err(failure) => return Err(failure.problem),
            }
        }
    }

    pub(super) async fn wait_to_retry(&self, retry: Retry, attempts: &mut Attempts) -> bool {
        let delay = match retry {
            Retry::Never => None,
            Retry::Stalled if !std::mem::take(&mut attempts.forgive_a_stall) => None,
            Retry::Soon | Retry::Stalled => attempts.next_delay(),
            Retry::Busy(asked) => self.delay_after_a_refusal(asked, attempts),
        };
        let Some(delay) = delay else { return false };
        tokio::time::sleep(delay).await;
        true
    }

    fn delay_after_a_refusal(&self, asked: Duration, attempts: &mut Attempts) -> Option<Duration> {
        let not_before = self.health().not_before.max(Instant::now() + asked);
        self.health().not_before = not_before;
        if attempts.is_the_last_source {
            attempts.note_a_refusal(self.health().pace.served());
        }
        attempts.asked_to_wait += asked;
        if attempts.asked_to_wait > self.longest_pause(attempts) {
            return None;
        }
        let is_patient = attempts.is_the_last_source && self.is_alive();
        if is_patient { attempts.next_delay_at_a_busy_server() } else { attempts.next_delay() }
    }

    /// The longest Retry-After to wait out for this file. A longer one fails the download, and a node's schedule then
    /// honours it before the next poll.
    fn longest_pause(&self, attempts: &Attempts) -> Duration {
        let has_much_to_lose =
            attempts.is_the_last_source && self.health().pace.served_or_awaited() >= FILES_TO_LOSE;
        if has_much_to_lose { LONG_PAUSE } else { SHORT_PAUSE }
    }

    fn is_alive(&self) -> bool {
        self.health().pace.is_alive(Instant::now(), self.network.timeout)
    }

    async fn wait_out_a_pause(&self, attempts: &Attempts) -> Result<(), Failure> {
        let pause = self.pause();
        if pause > self.longest_pause(attempts) {
            let message = format!("the server asked to wait; {}s are left", pause.as_secs());
            return Err(Failure::unreachable(message, Retry::Never));
        }
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        Ok(())
    }

    /// Waits until the server's pace allows another request. A server that seems dead is not paced, so that its last
    /// retries are soon over.
    async fn wait_for_a_turn(&self, attempts: &Attempts) -> Result<(), Failure> {
        if self.health().pace.gap().is_none() {
            return Ok(());
        }
        let mut last_turn = self.last_turn.lock().await;
        // Wait out the pause with the lock held, or all requests that waited for it would be sent together when it
        // ends.
        self.wait_out_a_pause(attempts).await?;
        let gap = self.health().pace.gap();
        if let Some(gap) = gap.filter(|_| self.is_alive()) {
            *last_turn = (*last_turn + gap).max(Instant::now() - TIMER_RESOLUTION);
            tokio::time::sleep_until((*last_turn).into()).await;
        }
        Ok(())
    }

    fn note_the_answer(&self, outcome: &Result<OpenDownload, Failure>) {
        let answer = match outcome {
            Ok(_) => ServersAnswer::Served,
            Err(failure) if failure.problem.cause == Cause::MissingFile => ServersAnswer::Served,
            Err(Failure { retry: Retry::Busy(_), .. }) => ServersAnswer::Refused,
            Err(_) => return self.health().pace.note_a_failure(),
        };
        self.health().pace.note(answer, Instant::now());
    }
}
