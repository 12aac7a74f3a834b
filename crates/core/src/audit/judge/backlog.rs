//! Which of the timestamps between two polls are audited.

use std::{collections::BTreeSet, ops::Range, time::Duration};

use super::{Authentic, Judge};
use crate::fault::{Cause, Unverifiable};

const MISSES_IN_A_ROW: u32 = 16;

/// The versions of `N.timestamp.json` to ask for. Each is a miss unless it is counted as found.
pub struct VersionSearch {
    versions: Range<u64>,
    order: Order,
    passed_over: BTreeSet<u64>,
    misses: u32,
}

enum Order {
    NewestFirst,
    OldestFirst,
}

impl VersionSearch {
    pub fn newest_first(versions: Range<u64>) -> Self {
        Self { versions, order: Order::NewestFirst, passed_over: BTreeSet::new(), misses: 0 }
    }

    pub fn versions(&self) -> Range<u64> {
        self.versions.clone()
    }

    pub fn pass_over(&mut self, versions: impl IntoIterator<Item = u64>) {
        self.passed_over.extend(versions);
    }

    pub fn count_as_found(&mut self) {
        self.misses = 0;
    }

    /// None at the end of the versions, or after too many misses.
    pub fn next_version(&mut self) -> Option<u64> {
        if self.misses == MISSES_IN_A_ROW {
            return None;
        }
        self.misses += 1;
        let is_wanted = |version: &u64| !self.passed_over.contains(version);
        match self.order {
            Order::NewestFirst => self.versions.rfind(is_wanted),
            Order::OldestFirst => self.versions.find(is_wanted),
        }
    }
}

impl Judge<'_> {
    pub fn backlog(&self, current: &Authentic) -> VersionSearch {
        let passed = match &self.history.passed {
            Some(passed) if !self.history.epoch.awaits_a_reset() => passed,
            // Versions may have started again.
            _ => return VersionSearch::newest_first(1..current.version()),
        };
        let search = VersionSearch::newest_first(passed.version.saturating_add(1)..current.version());
        // What one poll leaves over is skipped, or with a full history is left for the next.
        if self.policy.require_full_history {
            VersionSearch { order: Order::OldestFirst, ..search }
        } else {
            search
        }
    }

    /// Where an audit takes longer than the release interval, the backlog would only ever grow.
    pub fn has_time_to_catch_up(&self, spent: Duration) -> bool {
        self.policy.require_full_history || spent < self.policy.catch_up_time
    }

    /// Whether the audit may go on past an earlier timestamp that has this problem. After an outage it could
    /// still be audited.
    pub fn may_skip(&self, problem: &Unverifiable) -> bool {
        problem.cause != Cause::Unreachable
    }
}
