//! What the last poll saw. No ruling depends on it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    audit::{Awaited, Findings, Report, Verdict},
    digest::Digest,
};

const RECENT_TIMESTAMPS: usize = 40;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub report: Option<Report>,
    pub checkpoint: Option<String>,
    pub last_ok: Option<jiff::Timestamp>,
    pub observed_version: u64,
    /// Oldest first.
    pub recent: Vec<Recent>,
    pub expiry: BTreeMap<String, Expiry>,
    pub deep: Option<Deep>,
    #[serde(default)]
    pub awaited: Awaited,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recent {
    pub version: u64,
    digest: Digest,
    pub verdict: Verdict,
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
    /// The timestamp at which some file was bad, odd or absent. The next one is a reason to look again.
    pub incomplete_at: Option<Digest>,
    /// When a role expires, or at once if some file was unreachable.
    pub repeat_at: jiff::Timestamp,
    pub warnings: Findings,
    /// Counts the deep audits, so that a comparison across a map knows when it is out of date.
    pub run: u64,
}

impl Status {
    pub fn note_verdict(&mut self, version: u64, digest: Digest, verdict: Verdict) {
        match self.recent.iter_mut().find(|recent| recent.digest == digest) {
            Some(recent) if recent.verdict == Verdict::Unverifiable => recent.verdict = verdict,
            Some(_) => {}
            None => self.recent.push(Recent { version, digest, verdict }),
        }
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_TIMESTAMPS));
    }

    pub fn note_expiry(&mut self, role: &str, expires: jiff::Timestamp, now: jiff::Timestamp) {
        if self.expiry.get(role).is_none_or(|known| known.expires != expires) {
            self.expiry.insert(role.to_owned(), Expiry { expires, first_seen: now });
        }
    }
}
