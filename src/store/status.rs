//! What the last poll saw. No ruling depends on it.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tuf_auditor_core::{
    audit::{Awaited, Findings, Report, Verdict},
    digest::Digest,
};

use super::{
    Claim, Store, Writer,
    encoding::encode,
    records::{PULSE, STATUS},
};

const RECENT_TIMESTAMPS: usize = 40;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub report: Option<Report>,
    pub checkpoint: Option<String>,
    pub last_ok: Option<jiff::Timestamp>,
    /// The start of the present run of polls that have not found the current timestamp signed.
    pub unsigned_since: Option<jiff::Timestamp>,
    /// A role that watched paths depend on, and since when its file is served in a form that cannot be read.
    pub unreadable_copy: Option<(String, jiff::Timestamp)>,
    /// Since when a mirror serves a second snapshot behind the signed timestamp, or one that cannot be read.
    pub swapped_since: Option<jiff::Timestamp>,
    pub observed_version: u64,
    /// The verdicts on the latest timestamps, oldest first.
    pub recent: Vec<Recent>,
    pub expiry: BTreeMap<String, Expiry>,
    pub deep: Option<Deep>,
    /// How far the role files have been read again, as `Rereading` counts it.
    #[serde(default)]
    pub read_again_before: u64,
    /// The warnings, by the name of the job that found them. The report shows only those of the configured jobs.
    #[serde(default)]
    pub warnings: BTreeMap<String, Findings>,
    #[serde(default)]
    pub awaited: Awaited,
    /// Mirrors and peers, by URL.
    #[serde(default)]
    pub sources: BTreeMap<String, SourceStatus>,
    /// Whether the leader's export is failing. It is stored so that the other nodes can show it too.
    #[serde(default)]
    pub export_failing: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SourceStatus {
    /// Whether everything that the mirror or peer served in the poll was good.
    pub is_up: bool,
    /// The version of the last authentic timestamp that the mirror or peer served.
    pub timestamp_version: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recent {
    pub version: u64,
    digest: Digest,
    pub verdict: Verdict,
    #[serde(default)]
    pub seen_at: Option<jiff::Timestamp>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Expiry {
    pub expires: jiff::Timestamp,
    /// Metadata does not say when it was issued, so its lifetime counts from here.
    pub first_seen: jiff::Timestamp,
}

/// The last deep audit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deep {
    pub tree: Option<Digest>,
    pub root_version: u64,
    /// The digest of the timestamp at which some role file was bad or absent. A new timestamp is a reason to look
    /// again.
    pub incomplete_at: Option<Digest>,
    #[serde(rename = "repeat_at")]
    pub repeat: Repeat,
    pub warnings: Findings,
    /// The delegated roles that expire first, in that order.
    #[serde(default)]
    pub delegated_expiry: Vec<(String, Expiry)>,
    /// Counts the deep audits, so that a comparison across a map knows when it is out of date.
    pub run: u64,
}

/// When a deep audit is due again, although the release is the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "jiff::Timestamp", into = "jiff::Timestamp")]
pub enum Repeat {
    /// After the next poll, because some file could not be reached.
    AfterAnOutage,
    /// When the first role expires.
    At(jiff::Timestamp),
}

/// An outage is stored as the earliest time that there is.
impl From<jiff::Timestamp> for Repeat {
    fn from(time: jiff::Timestamp) -> Self {
        if time == jiff::Timestamp::MIN { Self::AfterAnOutage } else { Self::At(time) }
    }
}

impl From<Repeat> for jiff::Timestamp {
    fn from(repeat: Repeat) -> Self {
        match repeat {
            Repeat::AfterAnOutage => Self::MIN,
            Repeat::At(time) => time,
        }
    }
}

/// The part of the status that every poll changes. It has a record of its own, so that an idle poll writes little.
#[derive(Serialize, Deserialize)]
struct Pulse {
    checkpoint: Option<String>,
    polled_at: Option<jiff::Timestamp>,
    last_ok: Option<jiff::Timestamp>,
}

impl Store {
    pub fn status(&self) -> Arc<Status> {
        self.status.read().clone()
    }

    pub(super) fn load_status(&self) -> Result<()> {
        let mut status: Status = self.read(STATUS)?.unwrap_or_default();
        if let Some(pulse) = self.read(PULSE)? {
            status.put_pulse(pulse);
        }
        self.show_status(status);
        Ok(())
    }

    /// Shows the new status, and keeps it for the next start. Losing it to a power cut is harmless.
    fn amend_the_status(&self, amend: impl FnOnce(&mut Status)) -> Result<()> {
        let _no_commits = self.lock_out_commits()?;
        let generation = self.head().generation;
        let mut status = (*self.status()).clone();
        amend(&mut status);
        let (rest, pulse) = status.split();
        let (rest_before, _) = self.status().split();
        self.backend.note(PULSE, &encode(generation, &pulse)?)?;
        let rest = encode(generation, &rest)?;
        if rest != encode(generation, &rest_before)? {
            self.backend.note(STATUS, &rest)?;
        }
        self.backend.flush()?;
        self.show_status(status);
        Ok(())
    }

    fn show_status(&self, status: Status) {
        *self.status.write() = Arc::new(status);
        self.news.send_replace(());
    }
}

impl Writer<'_> {
    pub fn amend_the_status(&self, amend: impl FnOnce(&mut Status)) -> Result<()> {
        self.store().amend_the_status(amend)
    }
}

impl Claim {
    /// `amend` changes the warnings of some job, and gives those that the report is to show.
    pub fn amend_the_warnings(
        &self,
        amend: impl FnOnce(&mut BTreeMap<String, Findings>) -> Findings,
    ) -> Result<()> {
        self.check()?;
        self.store.amend_the_status(|status| {
            let shown = amend(&mut status.warnings);
            if let Some(report) = &mut status.report {
                report.set_warnings(shown);
            }
        })
    }
}

impl Status {
    /// Whether the last deep audit could not get a good copy of some role's file.
    pub fn misses_a_role_file(&self) -> bool {
        self.deep.as_ref().is_some_and(|last| last.incomplete_at.is_some())
    }

    fn split(&self) -> (Self, Pulse) {
        let mut rest = self.clone();
        let polled_at = rest.report.as_mut().and_then(|report| report.polled_at.take());
        let pulse = Pulse { checkpoint: rest.checkpoint.take(), polled_at, last_ok: rest.last_ok.take() };
        (rest, pulse)
    }

    fn put_pulse(&mut self, Pulse { checkpoint, polled_at, last_ok }: Pulse) {
        self.checkpoint = checkpoint;
        self.last_ok = last_ok;
        if let Some(report) = &mut self.report {
            report.polled_at = polled_at;
        }
    }

    /// The status of a mirror or peer. One that no poll has asked yet counts as up.
    pub fn source(&self, url: &str) -> SourceStatus {
        self.sources.get(url).copied().unwrap_or(SourceStatus { is_up: true, timestamp_version: 0 })
    }

    pub fn note_verdict(&mut self, version: u64, digest: Digest, verdict: Verdict) {
        match self.recent.iter_mut().find(|recent| recent.digest == digest) {
            Some(recent) if recent.verdict == Verdict::Unverifiable => recent.verdict = verdict,
            Some(_) => {}
            None => {
                self.recent.push(Recent { version, digest, verdict, seen_at: Some(jiff::Timestamp::now()) })
            }
        }
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_TIMESTAMPS));
    }

    pub fn note_expiry(&mut self, role: &str, expires: jiff::Timestamp, now: jiff::Timestamp) {
        if self.expiry.get(role).is_none_or(|known| known.expires != expires) {
            self.expiry.insert(role.to_owned(), Expiry { expires, first_seen: now });
        }
    }
}
