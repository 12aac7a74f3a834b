//! Sends a repository's messages, in order and at least once.

mod channel;
mod review;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
pub use channel::{Channel, Sender, Webhook};
pub use review::review;

use super::Repository;

const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(200);
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Until the process ends. Each channel has a thread, so one that hangs holds up no other.
pub fn keep_sending(repository: Arc<Repository>, sender: Sender) {
    let _span = tracing::error_span!("notify", repository = repository.name()).entered();
    let (mut wait, mut next_attempt, mut last_error) = (SHORTEST_WAIT, Instant::now(), None);
    loop {
        std::thread::sleep(TIME_BETWEEN_LOOKS);
        if !repository.live().leads() || !repository.store.is_claimed() {
            continue;
        }
        // The poller does so too, but may be the very thing that hangs.
        review(&repository, None);
        if Instant::now() < next_attempt {
            continue;
        }
        let error = send_all(&repository, &sender).err().map(|error| format!("{error:#}"));
        match &error {
            None => wait = SHORTEST_WAIT,
            Some(_) => (next_attempt, wait) = (Instant::now() + wait, (2 * wait).min(LONGEST_WAIT)),
        }
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::warn!("{error}; the message is kept, and tried again");
        }
        last_error = error;
    }
}

/// For `audit`, which judges expiry at `at`. What cannot be sent is left for the next run.
pub fn send_once(repository: &Repository, at: jiff::Timestamp) {
    review(repository, Some(at));
    for channel in &repository.settings.channels {
        let sender = Sender::new(channel, &repository.settings);
        if let Err(error) = sender.and_then(|sender| send_all(repository, &sender)) {
            tracing::warn!(repository = repository.name(), "{error:#}; the message is kept for the next run");
        }
    }
}

fn send_all(repository: &Repository, sender: &Sender) -> Result<()> {
    let (store, channel) = (&repository.store, sender.channel.name());
    while store.is_claimed()
        && let Some((number, message)) = store.next_message(channel)?
    {
        sender.send(&message)?;
        store.note_as_sent(channel, number)?;
    }
    Ok(())
}
