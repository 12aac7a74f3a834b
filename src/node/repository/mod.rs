//! One audited repository, as the poller, the followers and the server share it.

mod lead;
mod role;
mod warnings;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use ed25519_dalek::VerifyingKey;
pub(super) use lead::{EndedPoll, Lead};
use parking_lot::{Mutex, MutexGuard};
use prometheus::{Histogram, HistogramOpts};
pub(super) use role::{NodeRole, Polling};
use tokio::sync::{Notify, watch};
use tuf_auditor_client::{
    Auditors,
    fetch::{Location, Network, SourceStats, Sources},
};
use tuf_auditor_core::{
    audit::{Report, Verdict, WarningKind},
    changes::Doubt,
    fault::Quoted,
    quorum::Quorum,
    remote::RootFile,
    serving::{Release, Setup},
    tuf::{Map, PublicKey, Root},
};

use super::{Job, Settings, job::Alarm};
use crate::{
    signer,
    store::{Head, Store},
};

pub struct Repository {
    pub settings: Settings,
    pub store: Arc<Store>,
    /// The node's state directory, as an absolute path.
    pub state: PathBuf,
    pub key: VerifyingKey,
    /// Of the auditors in the settings.
    pub quorum: Option<Quorum>,
    /// The root in the settings, as it was at the start or the last reload.
    pub(super) given_root: Option<RootFile>,
    /// It trusts `ca_file` as that was at the start or the last reload.
    pub(super) network: Network,
    pub mirrors: Vec<Arc<SourceStats>>,
    pub peers: Vec<Arc<SourceStats>>,
    pub audit_duration: Histogram,
    /// The last attestation that has been exported.
    pub exported: AtomicU64,
    /// Set once all repositories of a TAP 4 map are open, if the map ties this one to another.
    pub(super) ties: OnceLock<Ties>,
    live: Mutex<Live>,
    /// Wakes the poller for a question, for a new role, and to stop.
    bell: Notify,
    lead: watch::Sender<Option<Lead>>,
    has_stopped_following: watch::Sender<bool>,
}

/// A repository's part of a TAP 4 map.
#[derive(Clone)]
pub(super) struct Ties {
    pub map: Arc<Map>,
    /// The repositories that share a mapping with this one, itself included.
    pub stores: BTreeMap<String, Arc<Store>>,
}

/// What lasts only as long as the process.
#[derive(Clone, Default)]
pub struct Live {
    pub keyid: String,
    /// The version of the root that `keyid` is from.
    keyid_root: u64,
    pub polls: BTreeMap<Verdict, u64>,
    pub warnings: BTreeMap<WarningKind, u64>,
    /// Why the last poll failed on this machine.
    pub local_error: Option<String>,
    /// Why a shared history cannot be followed, or must not be signed for.
    pub store_error: Option<String>,
    /// An auditor of the quorum, to which clients are redirected while the repository's timestamp is not signed.
    pub stand_in: Option<Location>,
    /// The jobs whose last step has failed. Signing goes on.
    pub failing_jobs: BTreeSet<Job>,
    /// Until this time, another node should lead if it can, since this one has failed again and again.
    pub(super) ailing_until: Option<Instant>,
    has_given_up: bool,
    has_stopped_polling: bool,
    role: NodeRole,
    pub(super) polling_since: Option<jiff::Timestamp>,
    asked: bool,
}

impl Live {
    /// Whether a fault of this machine or its database keeps it from signing.
    pub fn has_an_error(&self) -> bool {
        self.local_error.is_some() || self.store_error.is_some() || self.has_given_up
    }

    /// The jobs that a fault of this machine keeps from working.
    pub fn jobs_with_a_local_error(&self) -> impl Iterator<Item = Job> {
        self.failing_jobs.iter().copied().filter(|job| job.alarm() == Alarm::LocalError)
    }

    pub fn has_a_failing_export(&self) -> bool {
        self.failing_jobs.contains(&Job::Export) || self.failing_jobs.contains(&Job::FullExport)
    }

    /// The value of the metric `local_error`.
    pub fn has_a_local_error(&self) -> bool {
        self.has_an_error() || self.is_ailing() || self.jobs_with_a_local_error().next().is_some()
    }

    pub fn leads(&self) -> bool {
        self.role != NodeRole::Standby
    }

    pub(super) fn is_ailing(&self) -> bool {
        self.ailing_until.is_some_and(|until| Instant::now() < until)
    }
}

impl Repository {
    pub(super) fn new(
        settings: Settings,
        store: Arc<Store>,
        state: &Path,
        key: VerifyingKey,
        root: &Root,
        given_root: Option<RootFile>,
    ) -> anyhow::Result<Self> {
        let duration = HistogramOpts::new("audit_duration_seconds", "How long polls took.")
            .const_label("repository", &settings.name)
            .buckets(vec![0.01, 0.05, 0.25, 1.0, 5.0, 30.0, 120.0, 600.0, 3600.0]);
        let repository = Self {
            mirrors: settings.urls.iter().cloned().map(SourceStats::new).collect(),
            peers: settings.peers.iter().map(|peer| SourceStats::new(peer.url.below("metadata"))).collect(),
            quorum: settings.auditors.as_ref().map(Auditors::quorum),
            given_root,
            network: settings.network()?,
            audit_duration: Histogram::with_opts(duration)?,
            exported: 0.into(),
            ties: OnceLock::new(),
            live: Mutex::new(Live {
                keyid: signer::keyid(&key, Some(root)),
                keyid_root: root.version(),
                role: if store.is_shared() { NodeRole::Standby } else { NodeRole::Leader },
                ..Live::default()
            }),
            bell: Notify::new(),
            lead: watch::Sender::new(None),
            has_stopped_following: watch::Sender::new(false),
            settings,
            store,
            state: std::path::absolute(state)?,
            key,
        };
        repository.read_the_exported().map(|()| repository)
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock()
    }

    /// For a job, whose requests must leave connections to the polls.
    pub(super) fn background_network(&self) -> Network {
        self.network.in_the_background()
    }

    /// The repository's URLs with its secret, for a job.
    pub(super) fn background_sources(&self) -> anyhow::Result<Sources> {
        Sources::at(&self.settings.urls, &self.background_network())
            .with_secret(self.settings.secret.as_ref())
    }

    pub fn jobs(&self) -> Vec<Job> {
        Job::all_for(&self.settings, self.ties.get().is_some())
    }

    pub(super) fn setup<'a>(&'a self, root: &'a Root) -> Setup<'a> {
        Setup {
            root,
            deep: self.settings.deep,
            keeps_targets: !self.settings.keep_targets.is_empty(),
            quorum: self.quorum.as_ref(),
        }
    }

    /// The release that clients get.
    pub fn served<'h>(&self, head: &'h Head) -> Option<&'h Release> {
        head.serving.served(self.quorum.as_ref())
    }

    /// Some while it cannot be told what a watched path resolves to.
    pub fn doubt_of_the_watch(&self) -> Option<Doubt> {
        if self.settings.watch.is_empty() {
            return None;
        }
        let head = self.store.head();
        let status = self.store.status();
        let mut doubts = Vec::from_iter(head.watch.as_ref().and_then(|watch| watch.doubt.clone()));
        if let Some(since) = status.swapped_since {
            doubts.push(Doubt {
                since,
                why: "the repository serves another snapshot than the audited one".into(),
            });
        }
        if let Some((role, since)) = &status.unreadable_copy {
            doubts.push(Doubt {
                since: *since,
                why: format!("role {} is now served as a file that cannot be read", Quoted(role)),
            });
        }
        doubts.into_iter().min_by_key(|doubt| doubt.since)
    }

    pub fn describe_key(&self) -> serde_json::Value {
        signer::describe(&self.key, &self.live().keyid)
    }

    pub fn report(&self) -> Report {
        let mut report = self.store.status().report.clone().unwrap_or_else(|| self.blank_report());
        if self.store.head().check_that_it_is_no_old_copy().is_err() {
            report.countersignature = None;
        }
        report
    }

    /// A report of the stored history alone.
    pub(super) fn blank_report(&self) -> Report {
        let head = self.store.head();
        let passed = head.history.passed.as_ref();
        Report {
            repository: self.name().to_owned(),
            verdict: Verdict::Unverifiable,
            epoch: head.history.epoch.name,
            root_version: head.history.root_version,
            timestamp_version: None,
            timestamp_sha256: None,
            merkle_root: None,
            leaves: passed.map_or(0, |passed| passed.leaves),
            audited: Vec::new(),
            history_from: head.history.floor().map(|floor| floor.history_from),
            history_advice: None,
            skipped: head.history.floor().map_or(0, |floor| floor.skipped),
            findings: Vec::new(),
            finding_count: 0,
            warnings: Vec::new(),
            warning_count: 0,
            countersignature: None,
            key: PublicKey::ed25519_object(&self.key),
            signed_version: head.latest.as_ref().map(|latest| latest.timestamp_version),
            polled_at: None,
        }
    }

    /// For when something that the repository needs has ended for good, such as its poller.
    pub fn give_up(&self) {
        tracing::error!(repository = self.name(), "stopped on an error; restart the auditor");
        self.live().has_given_up = true;
    }

    /// Shows what other nodes have written. False after a failure, when what was shown before stays.
    pub fn catch_up(&self) -> bool {
        let failure = self.store.catch_up().and_then(|()| self.take_in_the_news()).err();
        let has_succeeded = failure.is_none();
        let error = failure.map(|error| format!("{error:#}")).or_else(|| self.store.objection());
        let before = std::mem::replace(&mut self.live().store_error, error.clone());
        if let Some(error) = error.filter(|error| Some(error) != before.as_ref()) {
            tracing::error!(repository = self.name(), "{error}");
        }
        has_succeeded
    }

    fn take_in_the_news(&self) -> anyhow::Result<()> {
        if self.store.head().history.root_version != self.live().keyid_root {
            self.note_the_root(&*self.store.current_root()?);
        }
        if !self.store.is_claimed() {
            self.read_the_exported()?;
        }
        Ok(())
    }

    pub(super) fn note_the_root(&self, root: &Root) {
        let mut live = self.live();
        live.keyid = signer::keyid(&self.key, Some(root));
        live.keyid_root = root.version();
    }

    pub(super) fn read_the_exported(&self) -> anyhow::Result<()> {
        if let Some(destination) = &self.settings.export {
            self.exported.store(self.store.exported(&destination.to_string())?, Relaxed);
        }
        Ok(())
    }
}
