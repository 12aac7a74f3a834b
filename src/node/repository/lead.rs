//! What the poller hands to the followers: the claim on the history, and how the last poll ended.

use std::sync::Arc;

use tokio::sync::watch;
use tuf_auditor_core::{
    digest::Digest,
    round::PollOptions,
    tuf::{Root, Verified},
};

use super::Repository;
use crate::store::Claim;

#[derive(Clone)]
pub(in crate::node) struct Lead {
    pub claim: Claim,
    /// Whether the poller has upgraded the history and brought it in line with the settings. If that has failed, the
    /// only jobs that work are those that tell a person of it.
    pub is_history_fit: bool,
    /// Counts the polls under this claim, also those that failed on this machine.
    pub polls: u64,
    /// The last of them that did not. It changes only while the poller has the writer.
    pub last_poll: Option<EndedPoll>,
}

#[derive(Clone)]
pub(in crate::node) struct EndedPoll {
    /// Its place among the polls under this claim, from 1.
    pub number: u64,
    pub options: PollOptions,
    /// The number of the last poll that wanted missing role files to be asked for again, or 0.
    pub last_to_ask_for_roles: u64,
    /// The timestamp that the repository serves, if it is signed.
    pub signed: Option<Digest>,
    pub has_found_a_timestamp: bool,
    pub root: Arc<Verified<Root>>,
    /// The time by which expiry is judged.
    pub now: jiff::Timestamp,
}

impl Repository {
    /// None unless this node leads the repository, and may write its history as far as it knows.
    pub(in crate::node) fn lead(&self) -> Option<Lead> {
        let lead = self.lead.borrow().clone()?;
        (self.live().leads() && lead.claim.is_held()).then_some(lead)
    }

    pub(in crate::node) fn last_poll(&self) -> Option<EndedPoll> {
        self.lead.borrow().as_ref()?.last_poll.clone()
    }

    /// The receiver sees a change after each poll, and when this node begins or ceases to lead.
    pub(in crate::node) fn news_of_the_lead(&self) -> watch::Receiver<Option<Lead>> {
        self.lead.subscribe()
    }

    pub(in crate::node) fn hand_over(&self, lead: Option<Lead>) {
        self.lead.send_replace(lead);
    }
}
