//! Audits the timestamps that were published between two polls.

use super::{Gather, Memory, Round, Stop};
use crate::{
    audit::{Authentic, Standing, TimestampSource, Verdict},
    digest::Digest,
};

impl<G: Gather, M: Memory<Material = G::Material>> Round<'_, G, M> {
    pub(super) fn catch_up(&mut self, current: &Authentic) -> Result<(), Stop> {
        let backlog = self.find_backlog(current)?;
        let started = self.gather.elapsed();
        for (_, digest) in backlog {
            if !self.memory.judge().has_time_to_catch_up(self.gather.elapsed().saturating_sub(started)) {
                break;
            }
            if let Some(timestamp) = self.memory.seen_timestamp(digest)? {
                self.hear_or_skip(&timestamp)?;
            }
        }
        Ok(())
    }

    fn hear_or_skip(&mut self, timestamp: &Authentic) -> Result<(), Stop> {
        let Err(problem) = self.hear(timestamp, TimestampSource::Backlog)? else { return Ok(()) };
        if !self.memory.judge().may_skip(&problem) {
            return Err(problem.into());
        }
        tracing::debug!(version = timestamp.version(), "skipped an old timestamp: {problem}");
        self.poll.verdicts.push((timestamp.version(), timestamp.digest(), Verdict::Unverifiable));
        Ok(())
    }

    /// The version and digest of each unjudged timestamp before `current`, oldest first. There may be too many to hold
    /// the timestamps themselves in memory, so the caller reads each from the record.
    fn find_backlog(&mut self, current: &Authentic) -> Result<Vec<(u64, Digest)>, Stop> {
        let judge = self.memory.judge();
        let mut search = judge.backlog(current);
        let most = judge.policy.max_catch_up;
        search.pass_over(self.memory.refused_versions(search.versions())?);
        let mut backlog = Vec::new();
        while backlog.len() < most
            && let Some(version) = search.next_version()
        {
            let Some(old) = self.gather.old_timestamp(version, self.memory.judge().trust)? else { continue };
            self.sight(&old, TimestampSource::Backlog)?;
            match self.standing(&old, TimestampSource::Backlog)? {
                Standing::Unjudged => backlog.push((version, old.digest())),
                Standing::Stale(_) => continue,
                Standing::Signed | Standing::Waiting(_) | Standing::Refused(_) => {}
            }
            search.count_as_found();
        }
        self.poll.has_left_a_backlog |= search.next_version().is_some();
        backlog.sort_unstable();
        Ok(backlog)
    }
}
