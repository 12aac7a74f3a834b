//! Which targets are still to be downloaded and checked, and which were bad.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tuf_auditor_core::digest::Digest;

use super::{Store, Transaction, records::TARGET_CHECKS};

/// More changes than this at once are left to a sweep over every target.
pub const LONGEST_QUEUE: usize = 2000;
/// No server takes a longer one, and the queue must stay small.
pub const LONGEST_PATH: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TargetChecks {
    /// The fingerprint of the role files that `queue` accounts for. If the head has others, changes were missed.
    pub roles: Option<Digest>,
    /// Stands for where the targets are downloaded from, and under which names.
    pub source: Option<Digest>,
    pub queue: BTreeSet<String>,
    /// Some paths left the queue unchecked, because a role on the way to them was missing.
    pub has_skipped_paths: bool,
    /// A pass over every target, which feeds the queue.
    pub sweep: Option<SweepCursor>,
    /// The queue has overflowed, so another must follow.
    pub needs_a_sweep: bool,
    /// The same for the watched targets alone.
    pub daily_sweep: Option<SweepCursor>,
    pub daily_sweep_began: Option<jiff::Timestamp>,
    pub failed: BTreeMap<String, FailedTarget>,
}

impl TargetChecks {
    /// The watched targets get their own, because bad targets can hold up the other.
    pub fn ask_for_sweeps(&mut self) {
        self.needs_a_sweep = true;
        self.daily_sweep_began = None;
    }
}

/// The last role, and the last of its paths, that a sweep has passed. Without a path, it has passed them all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SweepCursor {
    pub role: String,
    pub path: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FailedTarget {
    pub message: String,
    pub is_an_outage: bool,
    pub since: jiff::Timestamp,
    pub tried_at: jiff::Timestamp,
}

impl Store {
    pub fn target_checks(&self) -> Result<TargetChecks> {
        Ok(self.read(TARGET_CHECKS)?.unwrap_or_default())
    }

    /// After a loss, some targets are only checked again.
    pub fn note_target_checks(&self, checks: &TargetChecks) -> Result<()> {
        self.note(TARGET_CHECKS, checks)?;
        self.backend.flush()
    }
}

impl Transaction<'_> {
    pub fn put_target_checks(&mut self, checks: &TargetChecks) -> Result<()> {
        self.put(TARGET_CHECKS, checks)
    }
}
