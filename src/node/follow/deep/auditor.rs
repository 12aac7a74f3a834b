//! The deep audit as a follower: after each poll it reads role files again, and verifies a new release's.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use anyhow::Result;
use indicatif::ProgressBar;
use tuf_auditor_client::fetch::{SourceStats, Sources};

use super::{
    DeepAudit, ParsedRoles, SecondCopies, SecondReader, second_read::read_watched_roles, task::Task,
};
use crate::{
    descriptors::pool,
    mirrors::Mirrors,
    node::{
        Repository,
        follow::step::{Done, Follower, Step},
        repository::EndedPoll,
        upstream::Upstream,
    },
    store::Claim,
};

pub(in crate::node::follow) struct DeepAuditor {
    repository: Arc<Repository>,
    claim: Claim,
    /// These have their own view of each mirror's health, which does not disturb the poller's.
    mirrors: Mirrors,
    stats: Vec<Arc<SourceStats>>,
    second_reader: SecondReader,
    parsed: ParsedRoles,
    /// The number of the last poll that it has followed.
    followed: u64,
}

impl DeepAuditor {
    pub fn new(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        let settings = &repository.settings;
        let stats = Vec::from_iter(settings.urls.iter().cloned().map(SourceStats::new));
        let mut sources =
            Sources::new(&stats, &repository.background_network()).with_secret(settings.secret.as_ref())?;
        // The repository may lack the files of a release that the node has from its quorum.
        if let Some(auditors) = &settings.auditors {
            sources = sources
                .and_then(&auditors.metadata(&auditors.network()?.in_pool(pool()).in_the_background()));
        }
        Ok(Self {
            repository,
            claim,
            mirrors: Mirrors::new(sources)?,
            stats,
            second_reader: SecondReader::default(),
            parsed: ParsedRoles::default(),
            followed: 0,
        })
    }

    /// Says whether there was a deep audit.
    fn follow(&mut self, poll: &EndedPoll, progress: &ProgressBar) -> Result<bool> {
        let repository = &*self.repository;
        let store = &*repository.store;
        let upstream =
            Upstream { mirrors: &self.mirrors, root: &poll.root, settings: &repository.settings, progress };
        // Under a new epoch or an unsigned timestamp, the repository may have other files under the same names.
        let head = store.head();
        let is_the_same_epoch =
            head.roles.as_ref().is_some_and(|roles| roles.epoch == head.history.epoch.next_name());
        let mut second_copies = SecondCopies::new();
        if poll.signed.is_some() && is_the_same_epoch {
            if poll.options.serve_clients {
                second_copies = self.second_reader.read(upstream, store)?;
            }
            self.note_an_unreadable_copy(read_watched_roles(upstream, store, &mut second_copies)?)?;
        }
        let asks_for_roles =
            poll.last_to_ask_for_roles > self.followed && store.status().misses_a_role_file();
        let is_forced = asks_for_roles || !second_copies.is_empty();
        let due = Task::next(repository, &self.claim, &poll.root, is_forced)?;
        let is_due = due.is_some();
        if let Some((task, tree, staging)) = due {
            DeepAudit::new(upstream, &task, tree, staging, &self.parsed, second_copies)?.run()?;
            self.parsed.shrink();
        }
        if let Some(progress) =
            self.second_reader.progress().filter(|&it| it != store.status().read_again_before)
        {
            self.claim.writer()?.amend_the_status(|status| status.read_again_before = progress)?;
        }
        Ok(is_due)
    }

    fn note_an_unreadable_copy(&self, role: Option<String>) -> Result<()> {
        let before = &self.repository.store.status().unreadable_copy;
        let since = before.as_ref().map_or_else(jiff::Timestamp::now, |&(_, since)| since);
        let unreadable = role.map(|role| (role, since));
        if unreadable == *before || self.repository.settings.watch.is_empty() {
            return Ok(());
        }
        self.claim.writer()?.amend_the_status(|status| status.unreadable_copy = unreadable)
    }
}

impl Follower for DeepAuditor {
    fn step(&mut self, step: &Step) -> Result<Done> {
        let Some(poll) = step.last_poll.as_ref().filter(|poll| poll.number > self.followed) else {
            return Ok(Done::default());
        };
        self.mirrors.sources.forgive();
        for (own, of_the_poller) in self.stats.iter().zip(&self.repository.mirrors) {
            own.timestamp_version.store(of_the_poller.timestamp_version.load(Relaxed), Relaxed);
            own.up.store(of_the_poller.up.load(Relaxed), Relaxed);
        }
        let outcome = self.follow(poll, step.progress);
        for (own, of_the_poller) in self.stats.iter().zip(&self.repository.mirrors) {
            of_the_poller.bytes.fetch_add(own.bytes.swap(0, Relaxed), Relaxed);
            of_the_poller.errors.fetch_add(own.errors.swap(0, Relaxed), Relaxed);
        }
        self.followed = poll.number;
        Ok(Done {
            news_for_clients: outcome?.then(Vec::new),
            warnings: self.repository.store.status().deep.as_ref().map(|deep| deep.warnings.clone()),
            ..Done::default()
        })
    }
}
