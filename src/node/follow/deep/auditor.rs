//! All that follows a poll and needs the role files. A node does it on a thread of its own, so no signature waits.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_client::fetch::{Network, SourceStats, Sources};
use tuf_auditor_core::{
    audit::WarningKind,
    tuf::{Root, Verified},
};

use super::{
    DeepAudit, MapAudit, ParsedRoles, SecondCopies, SecondReader, second_read::read_watched_roles, task::Task,
};
use crate::{
    mirrors::Mirrors,
    node::{
        Repository,
        follow::export::export_once,
        follow::targets::{TargetChecker, server_at},
        repository::EndedPoll,
        upstream::Upstream,
    },
};

pub struct DeepAuditor {
    pub repository: Arc<Repository>,
    pub map: Option<MapAudit>,
    /// Connections of its own, and a view of their health that does not disturb the poller's.
    mirrors: Mirrors,
    stats: Vec<Arc<SourceStats>>,
    second_reader: SecondReader,
    parsed: ParsedRoles,
    targets: Option<TargetChecker>,
    /// As of the poll that it follows.
    claims: u64,
    root: Option<Verified<Root>>,
}

impl DeepAuditor {
    pub(in crate::node) fn new(repository: Arc<Repository>, network: &Network) -> Result<Self> {
        let settings = &repository.settings;
        let stats = Vec::from_iter(settings.urls.iter().cloned().map(SourceStats::new));
        let mut sources = Sources::new(&stats, network).with_secret(settings.secret.as_ref())?;
        // The repository may lack the files of a release that the node has from its quorum.
        if let Some(auditors) = &settings.auditors {
            sources = sources
                .and_then(&auditors.metadata(&auditors.network()?.in_pool(crate::descriptors::pool())));
        }
        let mirrors = Mirrors::new(sources)?;
        let targets = settings
            .targets_url
            .as_ref()
            .filter(|_| settings.check_targets)
            .map(|url| server_at(url, network, &mirrors).map(TargetChecker::new));
        Ok(Self {
            targets: targets.transpose()?,
            repository,
            map: None,
            mirrors,
            stats,
            second_reader: SecondReader::default(),
            parsed: ParsedRoles::default(),
            claims: 0,
            root: None,
        })
    }

    /// Until the repository is stopped.
    pub fn keep_following(mut self) {
        let repository = self.repository.clone();
        let _span = tracing::error_span!("deep", repository = repository.name()).entered();
        while repository.wait_for_a_poll_or_for_targets() {
            let outcome =
                self.follow_the_poll(&ProgressBar::hidden()).and_then(|()| self.compare_across_map());
            let mut turn = repository.take_a_turn();
            // After a takeover, the pages that it was reading may be gone. The poller reports a lost database.
            let is_its_own_fault =
                turn.claims == self.claims && repository.store.is_claimed() && !repository.is_stopped();
            let error = outcome.err().filter(|_| is_its_own_fault).map(|error| format!("{error:#}"));
            if let Some(error) = error.as_ref().filter(|&error| Some(error) != turn.deep_error.as_ref()) {
                tracing::error!("{error}");
            }
            turn.deep_error = error;
        }
    }

    pub(in crate::node) fn follow_the_poll(&mut self, progress: &ProgressBar) -> Result<()> {
        let mut turn = self.repository.take_a_turn();
        turn.has_checked_targets = false;
        let new_poll = turn.unfollowed_poll.take();
        let Some(last_poll) = turn.last_poll else {
            return Ok(());
        };
        if std::mem::replace(&mut self.claims, turn.claims) != turn.claims {
            self.second_reader = SecondReader::default();
            self.root = None;
        }
        drop(turn);
        let store = &self.repository.store;
        let root = match self.root.take().filter(|root| root.version() == store.head().history.root_version) {
            Some(root) => root,
            None => store.current_root()?,
        };
        self.mirrors.sources.forgive();
        for (own, of_the_poller) in self.stats.iter().zip(&self.repository.mirrors) {
            own.timestamp_version.store(of_the_poller.timestamp_version.load(Relaxed), Relaxed);
            own.up.store(of_the_poller.up.load(Relaxed), Relaxed);
        }
        let outcome = new_poll.map_or(Ok(()), |poll| self.verify_the_roles(poll, &root, progress));
        for (own, of_the_poller) in self.stats.iter().zip(&self.repository.mirrors) {
            of_the_poller.bytes.fetch_add(own.bytes.swap(0, Relaxed), Relaxed);
            of_the_poller.errors.fetch_add(own.errors.swap(0, Relaxed), Relaxed);
        }
        outcome?;
        self.check_the_targets(last_poll, &root, progress)?;
        self.root = Some(root);
        Ok(())
    }

    fn verify_the_roles(
        &mut self,
        poll: EndedPoll,
        root: &Verified<Root>,
        progress: &ProgressBar,
    ) -> Result<()> {
        let repository = &*self.repository;
        let store = &*self.repository.store;
        let upstream = Upstream { mirrors: &self.mirrors, root, settings: &repository.settings, progress };
        // Under a new epoch or an unsigned timestamp, the repository may have other files under the same names.
        let head = store.head();
        let is_the_same_epoch =
            head.roles.as_ref().is_some_and(|roles| roles.epoch == head.history.epoch.next_name());
        let mut second_copies = SecondCopies::new();
        if poll.signed.is_some() && is_the_same_epoch {
            if poll.options.serve_clients {
                second_copies = self.second_reader.read(upstream, store)?;
            }
            let role = read_watched_roles(upstream, store, &mut second_copies)?;
            let before = &store.status().unreadable_copy;
            let since = before.as_ref().map_or_else(jiff::Timestamp::now, |&(_, since)| since);
            let unreadable = role.map(|role| (role, since));
            if unreadable != *before && !repository.settings.watch.is_empty() {
                let turn = repository.take_a_turn_after(self.claims)?;
                repository.amend_the_status(&turn, |status| status.unreadable_copy = unreadable)?;
            }
        }
        if let Some((task, pages)) =
            Task::next(repository, self.claims, poll, root, !second_copies.is_empty())?
        {
            DeepAudit::new(upstream, &task, pages, &self.parsed, second_copies)?.run()?;
            self.parsed.shrink();
        }
        let progress = self.second_reader.progress();
        if let Some(progress) = progress.filter(|&it| it != store.status().read_again_before) {
            let turn = repository.take_a_turn_after(self.claims)?;
            repository.amend_the_status(&turn, |status| status.read_again_before = progress)?;
        }
        Ok(())
    }

    /// Under an unsigned timestamp, the server's targets are another release's.
    fn check_the_targets(&mut self, poll: EndedPoll, root: &Root, progress: &ProgressBar) -> Result<()> {
        let repository = &self.repository;
        let head = self.repository.store.head();
        let signed = head.latest.as_ref().filter(|latest| Some(latest.timestamp_sha256) == poll.signed);
        let (Some(checker), Some(signed)) = (&mut self.targets, signed) else { return Ok(()) };
        if poll.options.wait_for_the_targets {
            // Its readers need not wait. The export at the end of the audit reports a failure.
            _ = export_once(repository);
        }
        let warnings = checker.step(repository, root, signed.timestamp_version, poll.options, progress)?;
        let before = &repository.store.status().bad_targets;
        if warnings == *before {
            return Ok(());
        }
        let new = warnings.total().saturating_sub(before.total());
        *repository.live().warnings.entry(WarningKind::BadTarget).or_default() += new;
        repository
            .amend_the_status(&*repository.take_a_turn_after(self.claims)?, |it| it.bad_targets = warnings)
    }

    pub(in crate::node) fn compare_across_map(&mut self) -> Result<()> {
        let repository = &self.repository;
        let Some(map) = &mut self.map else { return Ok(()) };
        let Some(warnings) = map.compare(repository, self.claims)? else { return Ok(()) };
        let mut turn = repository.take_a_turn_after(self.claims)?;
        let new = warnings.total().saturating_sub(turn.warnings_of_the_map.total());
        *repository.live().warnings.entry(WarningKind::MapDisagreement).or_default() += new;
        turn.warnings_of_the_map = warnings;
        repository.amend_the_status(&turn, |_| {})
    }
}
