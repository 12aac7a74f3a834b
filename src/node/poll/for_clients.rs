//! The steps of a poll that only the node's clients need: other auditors' signatures and roots, and earlier roots.

use anyhow::Result;
use tuf_auditor_client::fetch::{BRIEF_WAIT, Location};
use tuf_auditor_core::{
    audit::Findings,
    fault::{Cause, Unverifiable},
    round::{Poll, Round},
    serving::Event,
    tuf::FileName,
};

use super::{Auditor, commit::Committer, gather::Gatherer, serving::Inquiry};
use crate::{node::Repository, store::Writer};

impl Auditor {
    /// A job that waits for its node's first release must not wait for a repository that is down, since the quorum
    /// has one too. The poll after that is patient, in case the repository is only slow.
    pub(super) fn reason_to_skip_the_mirrors(&self) -> Option<Unverifiable> {
        let Repository { store, settings, quorum, .. } = &*self.repository;
        if quorum.is_none()
            || self.repository.served(&store.head()).is_some()
            || self.skipped_the_mirrors.is_some()
        {
            return None;
        }
        let files = [
            (FileName::root_after(self.root.version()), settings.limits.root),
            (FileName::timestamp(), settings.limits.timestamp),
        ];
        let message =
            "the repository has not answered within a second, so only the quorum's releases were audited";
        (!self.mirrors.answer_within(BRIEF_WAIT, &files)).then(|| Cause::Unreachable.because(message))
    }

    pub(super) fn keep_the_earlier_roots(&mut self, writer: &Writer) -> Result<()> {
        let mirrors = Some(&self.mirrors).filter(|_| self.skipped_the_mirrors.is_none());
        let places =
            Vec::from_iter(mirrors.into_iter().chain(self.other_auditors.as_ref().map(|it| &it.metadata)));
        self.root_keeper.run(writer, places, &self.repository.settings)
    }

    pub(super) fn serve_clients(
        &mut self,
        writer: &Writer,
        poll: &mut Poll,
        started: jiff::Timestamp,
    ) -> Result<()> {
        let repository = self.repository.clone();
        let store = &repository.store;
        let root_before = self.root.version();
        let mut events = self.inquiry.ask(&repository, &self.root)?;
        // Before anything is committed, so that clients see no gap if the root can be had.
        if events
            .iter()
            .any(|event| matches!(event, Event::AuditorHasRoot { version, .. } if *version > root_before))
        {
            poll.findings.extend(&self.take_the_auditors_roots(writer, started)?);
        }
        let setup = &repository.setup(&self.root);
        let has_a_new_root = self.root.version() > root_before;
        if has_a_new_root {
            self.inquiry = Inquiry::default();
            events.extend(self.inquiry.ask(&repository, &self.root)?);
        }
        let stand_in = if poll.current_is_signed { None } else { self.find_a_stand_in() };
        repository.live().stand_in = stand_in;
        events.push(Event::Polled { current: poll.signed_digest() });
        writer.tell(events, setup)?;
        let serving = &store.head().serving;
        self.has_an_auditors_root = has_a_new_root;
        poll.conditions.extend(&self.inquiry.shortfalls(setup, serving, poll.signed_digest()));
        Ok(())
    }

    /// A repository that is down, lags or was rolled back may lack the files of the quorum's release.
    fn find_a_stand_in(&self) -> Option<Location> {
        let auditors = self.other_auditors.as_ref().filter(|auditors| auditors.include_a_quorum())?;
        auditors
            .metadata
            .open_copy(&FileName::root(self.root.version()), self.repository.settings.limits.root)
    }

    fn take_the_auditors_roots(&mut self, writer: &Writer, started: jiff::Timestamp) -> Result<Findings> {
        let Self { repository, progress, clock, signer, mirrors, other_auditors, root, .. } = self;
        let gatherer =
            Gatherer::new(mirrors, other_auditors.as_ref(), writer, &repository.settings, progress)
                .during(self.skipped_the_mirrors.clone());
        Round::take_new_roots(
            &gatherer,
            &mut Committer::new(repository, writer, signer, clock, started, root),
        )
    }
}
