//! Which targets are still to be downloaded and checked, and which were bad.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};
use tuf_auditor_core::digest::Digest;

use super::{Claim, Transaction, records::TARGET_CHECKS};

/// More changes than this at once are left to a sweep over every target.
pub const LONGEST_QUEUE: usize = 2000;
/// The longest target path that is checked. Servers refuse longer ones, and the queue must stay small.
pub const LONGEST_PATH: usize = 2048;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TargetChecks {
    /// The fingerprint of the role files that `queue` accounts for. If the head has others, changes were missed.
    pub roles: Option<Digest>,
    /// A digest of where the targets are downloaded from, and of how their files are named.
    pub source: Option<Digest>,
    pub queue: BTreeSet<String>,
    /// Some paths left the queue unchecked, because a role on the way to them was missing.
    pub has_skipped_paths: bool,
    /// A pass over every target, which feeds the queue.
    pub sweep: Option<SweepCursor>,
    /// The queue has overflowed, so another sweep over every target must follow.
    pub needs_a_sweep: bool,
    /// A pass over the watched targets alone.
    pub daily_sweep: Option<SweepCursor>,
    pub daily_sweep_began: Option<jiff::Timestamp>,
    pub failed: BTreeMap<String, FailedTarget>,
}

impl TargetChecks {
    /// Asks for a sweep over every target, and for one over the watched targets. The watched targets get their own
    /// sweep because bad targets can hold up the full one.
    pub fn ask_for_sweeps(&mut self) {
        self.needs_a_sweep = true;
        self.daily_sweep_began = None;
    }
}

/// The last role, and the last of its paths, that a sweep has passed. `path` is None once the sweep has passed all
/// paths of that role.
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

/// The lock on the record of target checks, which both the deep audit and the checker read and change. Code that also
/// needs the writer must take this lock first. The deep audit holds it while it replaces the role files, so they do not
/// change under any other holder.
pub struct TargetChecksLock<'a> {
    claim: &'a Claim,
    _lock: MutexGuard<'a, ()>,
}

impl Claim {
    pub fn lock_the_target_checks(&self) -> TargetChecksLock<'_> {
        TargetChecksLock { claim: self, _lock: self.store.target_checks.lock() }
    }
}

impl TargetChecksLock<'_> {
    pub fn read(&self) -> Result<TargetChecks> {
        Ok(self.claim.store.read(TARGET_CHECKS)?.unwrap_or_default())
    }

    /// Saves the record outside a commit. If a power cut loses it, some targets are merely checked again.
    pub fn save(&self, checks: &TargetChecks) -> Result<()> {
        self.claim.check()?;
        self.claim.store.note(TARGET_CHECKS, checks)?;
        self.claim.store.backend.flush()
    }
}

impl Transaction<'_> {
    pub fn put_target_checks(&mut self, checks: &TargetChecks) -> Result<()> {
        self.put(TARGET_CHECKS, checks)
    }
}
