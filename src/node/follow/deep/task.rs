//! Whether a deep audit is due, and of what.

use std::sync::Arc;

use anyhow::Result;
use tuf_auditor_core::{
    changes::Change,
    digest::Digest,
    limits::DEEPEST_JSON,
    serving::{TargetsToKeep, VerifiedRoles},
    tuf::{Root, Timestamp},
};

use crate::{
    node::{Repository, repository::EndedPoll},
    store::{Claim, Deep, Head, HeldPages, LooseOwner, Repeat, Staging, Tree},
};

/// The last release that was signed, as it stood when the deep audit began. Later ones may pass meanwhile.
pub(super) struct Task<'a> {
    pub repository: &'a Repository,
    pub claim: &'a Claim,
    pub poll: EndedPoll,
    pub head: Arc<Head>,
    pub timestamp: Timestamp,
    pub tree: Tree,
    /// Merkle files are kept if the repository overwrites them with each release, or if a full export needs them.
    pub has_merkle_files: bool,
}

impl<'a> Task<'a> {
    /// None if no deep audit is due. With `is_forced`, one is due even if the last was of the same release.
    ///
    /// The tree can be read for as long as the pages are held.
    pub fn next(
        repository: &'a Repository,
        claim: &'a Claim,
        root: &Root,
        is_forced: bool,
    ) -> Result<Option<(Self, HeldPages, Staging)>> {
        let writer = claim.writer()?;
        let store = writer.store();

        let head = store.head();
        // This may be a later poll than the one that is being followed, and it is the one that fits the head.
        let Some(poll) = repository.last_poll() else { return Ok(None) };
        let last_passed = head.history.passed.as_ref().map(|passed| passed.digest);
        let release = head.serving.newest().filter(|newest| Some(newest.timestamp_sha256) == last_passed);
        let Some(release) = release.filter(|_| root.version() == head.history.root_version) else {
            return Ok(None);
        };
        // Clients stay on it during a refusal, so its files are still sought. The next epoch's could pass for them.
        let is_still_there = poll.has_found_a_timestamp && !head.history.epoch.awaits_a_reset();
        if poll.signed != last_passed && release.roles.is_some() && !is_still_there {
            return Ok(None);
        }
        let Some(tree) = store.tree()? else { return Ok(None) };
        let timestamp = Timestamp::parse(release.timestamp.as_bytes(), DEEPEST_JSON)?;
        let has_merkle_files =
            timestamp.sorted_root().is_some() && (!root.naming.consistent || repository.settings.full_export);
        let task = Self { repository, claim, poll, head, timestamp, tree, has_merkle_files };
        let is_done = store.status().deep.as_ref().is_some_and(|last| task.was_done_by(last));
        if is_done && !is_forced {
            return Ok(None);
        }
        Ok(Some((task, store.hold_all_pages(), writer.into_staging(LooseOwner::Roles)?)))
    }

    fn was_done_by(&self, last: &Deep) -> bool {
        let patterns = &self.repository.settings.watch;
        (last.tree, last.root_version) == (self.tree.root(), self.head.history.root_version)
            && last.incomplete_at.is_none_or(|at| at == self.timestamp.digest())
            && Repeat::At(self.poll.now) < last.repeat
            && self.has_the_last_leaves()
            && (self.repository.settings.keep_targets.is_empty() || self.last_targets_to_keep().is_some())
            && (patterns.is_empty() || self.head.watch_of(patterns).is_some())
    }

    /// The targets that the last deep audit found, if that had the same patterns.
    pub fn last_targets_to_keep(&self) -> Option<&TargetsToKeep> {
        let last = self.head.roles.as_ref()?.targets_to_keep.as_ref()?;
        Some(last).filter(|last| last.patterns == self.patterns_to_keep())
    }

    pub fn patterns_to_keep(&self) -> Digest {
        Digest::of(serde_json::json!(self.repository.settings.keep_targets).to_string())
    }

    /// Whether the last deep audit was of the same leaves.
    pub fn has_the_last_leaves(&self) -> bool {
        let subject = |roles: &VerifiedRoles| (roles.tree, roles.epoch, roles.has_merkle_files);
        self.head.roles.as_ref().map(subject)
            == Some((self.tree.root(), self.head.epoch_of_the_leaves(), self.has_merkle_files))
    }

    /// Versions may have started again since the last deep audit.
    pub fn is_in_a_new_epoch(&self) -> bool {
        self.head.roles.as_ref().is_some_and(|roles| roles.epoch != self.head.epoch_of_the_leaves())
    }

    /// The entries with changed roles between the one of the last deep audit and this one's.
    pub fn passed_over(&self) -> Result<Vec<Change>> {
        let Some(compared) = self.head.changes.last_compared else {
            return Ok(Vec::new());
        };
        let own = self.head.changes.last_with_news;
        let count = usize::try_from(own.saturating_sub(compared + 1)).unwrap_or(usize::MAX);
        let mut entries = self.repository.store.changes(compared + 1, count)?;
        entries.retain(|entry| entry.sequence < own && (entry.roles.role_count > 0 || entry.first_of_epoch));
        Ok(entries)
    }
}
