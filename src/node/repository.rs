//! One audited repository, as the poller, the server and the exporter share it.

use std::{
    collections::BTreeMap,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, atomic::AtomicU64},
    time::Duration,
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
    question: Condvar,
}

/// What lasts only as long as the process.
#[derive(Clone, Default)]
pub struct Live {
    pub keyid: String,
    pub polls: BTreeMap<Verdict, u64>,
    pub warnings: BTreeMap<WarningKind, u64>,
    /// Why the last poll failed on this machine.
    pub local_error: Option<String>,
    pub export_failing: bool,
    asked: bool,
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
        let exported = settings.export.as_ref().map(|to| store.exported(&to.to_string())).transpose()?;
        Ok(Self {
            mirrors: settings.urls.iter().cloned().map(SourceStats::new).collect(),
            peers: settings.peers.iter().map(|peer| SourceStats::new(peer.below("metadata"))).collect(),
            audit_duration: Histogram::with_opts(duration)?,
            exported: exported.unwrap_or(0).into(),
            polled: tokio::sync::Notify::new(),
            live: Mutex::new(Live { keyid: signer::keyid(&key, Some(root)), ..Live::default() }),
            question: Condvar::new(),
            settings,
            store,
            key,
        })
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
            self.question.notify_one();
        }
    }

    pub(super) fn wait_for_question(&self, longest: Duration) {
        let waited = self.question.wait_timeout_while(self.live(), longest, |live| !live.asked);
        waited.unwrap_or_else(PoisonError::into_inner).0.asked = false;
    }
}
