//! One audited repository, as the poller, the server and the exporter share it.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ed25519_dalek::VerifyingKey;
use prometheus::{Histogram, HistogramOpts};

use super::Settings;
use crate::{
    audit::{Findings, Report, Verdict, WarningKind},
    fetch::SourceStats,
    signer,
    store::Store,
    tuf::{PublicKey, Root},
};

pub struct Repository {
    pub settings: Settings,
    pub store: Arc<Store>,
    pub key: VerifyingKey,
    pub mirrors: Vec<Arc<SourceStats>>,
    pub peers: Vec<Arc<SourceStats>>,
    pub audit_duration: Histogram,
    /// The last attestation that has been exported.
    pub exported: AtomicU64,
    /// Rung after every poll.
    pub polled: tokio::sync::Notify,
    live: Mutex<Live>,
    /// Rung for a question, and for a new role.
    bell: Condvar,
}

/// A node without a database always leads.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Role {
    #[default]
    Follower,
    /// It polls and exports.
    Leader,
    /// It finishes its poll, and then hands the repository to another node.
    Leaving,
}

/// A poll that is under way.
pub(super) struct Polling<'a>(&'a Repository);

impl Drop for Polling<'_> {
    fn drop(&mut self) {
        self.0.live().is_polling = false;
    }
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
    pub export_failing: bool,
    /// Until then, another node should lead if it can.
    pub(super) ailing_until: Option<Instant>,
    has_given_up: bool,
    role: Role,
    pub(super) is_polling: bool,
    asked: bool,
}

impl Live {
    /// Whether a fault of this machine or its database keeps it from signing.
    pub fn has_an_error(&self) -> bool {
        self.local_error.is_some() || self.store_error.is_some() || self.has_given_up
    }

    pub fn leads(&self) -> bool {
        self.role != Role::Follower
    }

    pub(super) fn is_ailing(&self) -> bool {
        self.ailing_until.is_some_and(|until| Instant::now() < until)
    }
}

impl Repository {
    pub(super) fn new(
        settings: Settings,
        store: Arc<Store>,
        key: VerifyingKey,
        root: &Root,
    ) -> anyhow::Result<Self> {
        let duration = HistogramOpts::new("audit_duration_seconds", "How long polls took.")
            .const_label("repository", &settings.name)
            .buckets(vec![0.01, 0.05, 0.25, 1.0, 5.0, 30.0, 120.0, 600.0, 3600.0]);
        let repository = Self {
            mirrors: settings.urls.iter().cloned().map(SourceStats::new).collect(),
            peers: settings.peers.iter().map(|peer| SourceStats::new(peer.below("metadata"))).collect(),
            audit_duration: Histogram::with_opts(duration)?,
            exported: 0.into(),
            polled: tokio::sync::Notify::new(),
            live: Mutex::new(Live {
                keyid: signer::keyid(&key, Some(root)),
                keyid_root: root.version(),
                role: if store.is_shared() { Role::Follower } else { Role::Leader },
                ..Live::default()
            }),
            bell: Condvar::new(),
            settings,
            store,
            key,
        };
        repository.read_the_exported().map(|()| repository)
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn describe_key(&self) -> serde_json::Value {
        signer::describe(&self.key, &self.live().keyid)
    }

    pub fn report(&self) -> Report {
        self.store.status().report.clone().unwrap_or_else(|| self.blank_report())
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

    pub(super) fn count_warnings(&self, warnings: &Findings) {
        for &kind in WarningKind::ALL {
            *self.live().warnings.entry(kind).or_default() += warnings.count(kind.name());
        }
    }

    /// A client asked about a timestamp that the auditor does not know yet.
    pub fn ask_for_poll(&self) {
        if !std::mem::replace(&mut self.live().asked, true) {
            self.bell.notify_one();
        }
    }

    pub(super) fn has_a_question(&self) -> bool {
        self.live().asked
    }

    pub(super) fn forget_the_question(&self) {
        self.live().asked = false;
    }

    pub(super) fn wait_for_question(&self, longest: Duration) {
        drop(self.bell.wait_timeout_while(self.live(), longest, |live| !live.asked));
    }

    pub(super) fn set_role(&self, role: Role) {
        let mut live = self.live();
        let before = std::mem::replace(&mut live.role, role);
        if role == Role::Follower && !live.is_ailing() {
            live.local_error = None;
        }
        if role == Role::Leader && before != role {
            // A new leader polls at once.
            live.asked = true;
            self.bell.notify_one();
        }
        let leads = live.leads();
        drop(live);
        if leads != (before != Role::Follower) {
            tracing::info!(repository = self.name(), "this node {}", if leads { "leads" } else { "follows" });
        }
    }

    /// Waits until this node leads. The poll answers every question so far.
    pub(super) fn begin_a_poll(&self) -> Polling<'_> {
        let waited = self.bell.wait_while(self.live(), |live| live.role != Role::Leader);
        let mut live = waited.unwrap_or_else(PoisonError::into_inner);
        (live.is_polling, live.asked) = (true, false);
        Polling(self)
    }

    pub(super) fn can_be_led(&self) -> bool {
        self.store.objection().is_none() && !self.live().has_given_up
    }

    /// A thread that it needs has panicked.
    pub fn give_up(&self) {
        tracing::error!(repository = self.name(), "stopped on an internal error; restart the auditor");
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
        (live.keyid, live.keyid_root) = (signer::keyid(&self.key, Some(root)), root.version());
    }

    pub(super) fn read_the_exported(&self) -> anyhow::Result<()> {
        if let Some(destination) = &self.settings.export {
            self.exported.store(self.store.exported(&destination.to_string())?, Relaxed);
        }
        Ok(())
    }
}
