//! Which of the timestamps between two polls are audited.

use std::{collections::BTreeSet, ops::Range, time::Duration};

use super::{Authentic, Judge};
use crate::fault::{Cause, Unverifiable};

const MISSES_IN_A_ROW: u32 = 16;

/// Yields the versions of `N.timestamp.json` to ask for. Each counts as a miss unless the caller then calls
/// [`Self::count_as_found`], and the search ends after `MISSES_IN_A_ROW` misses.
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

    /// The next version to ask for. None at the end of the versions, or after too many misses.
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
            // With no history or with a pending reset, versions may have started again, so the search may go down to 1.
            _ => return VersionSearch::newest_first(1..current.version()),
        };
        let search = VersionSearch::newest_first(passed.version.saturating_add(1)..current.version());
        // One poll audits only so many timestamps. Usually it takes the newest and skips the rest. With
        // `require_full_history` it takes the oldest, and leaves the rest for the next poll.
        if self.policy.require_full_history {
            VersionSearch { order: Order::OldestFirst, ..search }
        } else {
            search
        }
    }

    /// Whether the poll may audit another missed timestamp, having `spent` this long on them. Without a limit, the
    /// backlog would only ever grow where an audit takes longer than the time between releases.
    pub fn has_time_to_catch_up(&self, spent: Duration) -> bool {
        self.policy.require_full_history || spent < self.policy.catch_up_time
    }

    /// Whether the audit may skip an earlier timestamp that has this problem. It may not during an outage, because the
    /// timestamp could still be audited once that ends.
    pub fn may_skip(&self, problem: &Unverifiable) -> bool {
        problem.cause != Cause::Unreachable
    }
}
