//! Sends a repository's messages, in order and at least once. Each channel is a job, so one that hangs holds up no other.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tuf_auditor_client::fetch::Network;

use super::step::{Done, Follower, Step, Wake};
use crate::{
    node::{Channel, Repository, review::review},
    store::Claim,
};

const TIME_BETWEEN_REVIEWS: Duration = Duration::from_secs(1);

pub(super) struct MessageSender {
    repository: Arc<Repository>,
    claim: Claim,
    channel: Channel,
    network: Network,
}

impl MessageSender {
    pub fn new(repository: Arc<Repository>, claim: Claim, name: &str) -> Result<Self> {
        let channel = repository.settings.channels.iter().find(|channel| channel.name() == name);
        let channel = channel.with_context(|| format!("{name} is not set"))?.clone();
        Ok(Self { network: repository.background_network(), repository, claim, channel })
    }
}

impl Follower for MessageSender {
    fn step(&mut self, _: &Step) -> Result<Done> {
        let Some((number, message)) = self.repository.store.next_message(self.channel.name())? else {
            return Ok(Done::default());
        };
        self.channel.send(&message, &self.network, self.repository.settings.timeout)?;
        self.claim.note_as_sent(self.channel.name(), number)?;
        Ok(Done::waking(Wake::AtOnce))
    }
}

/// The poller reviews after each poll too, but the poller may be the very thing that hangs.
pub(super) struct Reviewer {
    pub repository: Arc<Repository>,
    pub claim: Claim,
}

impl Follower for Reviewer {
    fn step(&mut self, _: &Step) -> Result<Done> {
        review(&self.repository, &self.claim, None)?;
        Ok(Done::waking(Wake::By(Instant::now() + TIME_BETWEEN_REVIEWS)))
    }
}
