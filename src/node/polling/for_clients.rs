//! The steps of a poll that only the node's clients need: other auditors' signatures and roots, and earlier roots.

use anyhow::Result;

use super::Auditor;
use crate::{
    audit::Findings,
    node::{commit::Committer, gather::Gatherer, serving::Inquiry},
    round::{Poll, Round},
    serving::Event,
};

impl Auditor {
    pub(super) fn keep_the_earlier_roots(&mut self) -> Result<()> {
        let places = Vec::from_iter([&self.mirrors].into_iter().chain(&self.peers).chain(&self.quorum));
        self.root_keeper.run(&self.repository.store, places, &self.repository.settings)
    }

    pub(super) fn serve_clients(&mut self, poll: &mut Poll, started: jiff::Timestamp) -> Result<()> {
        let repository = self.repository.clone();
        let (store, settings, root_before) = (&repository.store, &repository.settings, self.root.version());
        let mut events = self.inquiry.ask(settings, &repository.setup(&self.root), &store.head())?;
        // Before anything is committed, so that clients see no gap if the root can be had.
        if events
            .iter()
            .any(|event| matches!(event, Event::AuditorHasRoot { version, .. } if *version > root_before))
        {
            poll.findings.extend(&self.take_the_auditors_roots(started)?);
        }
        let (setup, has_a_new_root) = (&repository.setup(&self.root), self.root.version() > root_before);
        if has_a_new_root {
            self.inquiry = Inquiry::default();
            events.extend(self.inquiry.ask(settings, setup, &store.head())?);
        }
        events.push(Event::Polled { current: poll.signed_digest() });
        store.tell(events, setup)?;
        let serving = &store.head().serving;
        self.has_an_auditors_root = has_a_new_root;
        poll.conditions.extend(&self.inquiry.shortfalls(setup, serving, poll.signed_digest()));
        Ok(())
    }

    fn take_the_auditors_roots(&mut self, started: jiff::Timestamp) -> Result<Findings> {
        let Self { repository, progress, clock, signer, mirrors, peers, quorum, root, .. } = self;
        let gatherer = Gatherer::new(mirrors, None, &repository.store, &repository.settings, progress);
        let gatherer = gatherer.with_roots_from(quorum.iter().chain(&*peers).collect());
        Round::take_new_roots(&gatherer, &mut Committer::new(repository, signer, clock, started, root))
    }
}
