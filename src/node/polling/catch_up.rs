//! Audits the timestamps that were published between two polls.

use std::{collections::BTreeSet, time::Instant};

use super::{
    Auditor,
    poll::{Authentic, Poll},
};
use crate::{
    audit::{Standing, Verdict},
    fault::{Cause, Fault, separate},
    limits::DEEPEST_JSON,
    tuf::{Root, Signers},
};

impl Auditor {
    pub fn catch_up(&mut self, current: &Authentic, poll: &mut Poll) -> Result<(), Fault> {
        let backlog = self.walk_back(current, poll)?;
        let started = Instant::now();
        for digest in backlog.into_iter().rev() {
            // Where an audit takes longer than the release interval, the backlog would only ever grow.
            if started.elapsed() >= self.settings().catch_up_time
                && !self.settings().policy.require_full_history
            {
                break;
            }
            let Ok(timestamp) = self.authenticate(self.store().seen_timestamp(digest)?.as_bytes()) else {
                continue;
            };
            match separate(self.audit(&timestamp, poll, false))? {
                Err(problem) if problem.cause == Cause::Unreachable || poll.overtaken => {
                    return Err(problem.into());
                }
                Err(problem) => {
                    tracing::debug!(version = timestamp.version(), "skipped an old timestamp: {problem}");
                    poll.status.note_verdict(timestamp.version(), digest, Verdict::Unverifiable);
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// A new auditor has seen nothing of earlier epochs. Where a key outlived the revocation that began this
    /// one, it cannot tell which side that key's timestamps are from.
    fn role_before_an_unwatched_reset(&self) -> anyhow::Result<Option<Signers>> {
        let history = &self.store().head().history;
        let before =
            if history.has_ever_passed() { None } else { self.store().root_text(history.epoch.name - 1)? };
        Ok(before
            .and_then(|text| Root::trust(text.as_bytes(), DEEPEST_JSON).ok())
            .map(|root| root.timestamp.clone()))
    }

    /// The digests of the unjudged timestamps before `current`, newest first.
    fn walk_back(&self, current: &Authentic, poll: &mut Poll) -> Result<Vec<crate::digest::Digest>, Fault> {
        let head = self.store().head();
        let (epoch, settings) = (head.history.epoch.name, self.settings());
        let versions = head.history.passed.as_ref().map_or(1, |passed| passed.version.saturating_add(1))
            ..current.version();
        let refused = BTreeSet::from_iter(self.store().refused_versions(epoch, versions.clone())?);
        let (mut backlog, revoked) = (Vec::new(), self.role_before_an_unwatched_reset()?);
        let versions = versions.rev().filter(|version| !refused.contains(version));
        let mut old =
            self.mirrors.old_timestamps(versions, &self.root, self.auditor_keys(), &settings.limits);
        while backlog.len() < settings.max_catch_up
            && let Some(timestamp) = old.fetch_next()?
        {
            let fits =
                |role: &Signers| role.check_without(&timestamp.envelope, "", &self.auditor_keys()).is_ok();
            if !revoked.as_ref().is_some_and(fits) && self.remember(&timestamp, poll)?.epoch == epoch {
                old.count_as_found();
                if let Standing::Unjudged = self.standing(&timestamp, poll)? {
                    backlog.push(timestamp.digest());
                }
            }
        }
        Ok(backlog)
    }
}
