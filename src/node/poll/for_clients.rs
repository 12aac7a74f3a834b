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
    /// Some if this poll should go on without the mirrors: the node has a quorum, serves no release yet, and the
    /// mirrors do not answer within a second. Its first clients can then get the quorum's release without waiting for a
    /// repository that is down. The next poll waits for the mirrors as usual, in case they are only slow.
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
        // Take another auditor's newer root before the events are committed. Otherwise clients could be left without a
        // release between learning of that root and taking it.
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

    /// Finds another auditor to which clients can be redirected for files, if the node has a quorum. A repository that
    /// is down, lags or was rolled back may lack the files of the quorum's release.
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
