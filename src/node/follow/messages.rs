//! Sends a repository's messages, in order and at least once.

use anyhow::Result;

use crate::node::{Repository, Sender, review::review};

/// Until the repository is stopped. Each channel has a thread, so one that hangs holds up no other.
pub fn keep_sending(repository: &Repository, sender: &Sender) {
    repository.keep_working(|| {
        // The poller does so too, but may be the very thing that hangs.
        review(repository, None);
        send_all(repository, sender)
    });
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
    let store = &repository.store;
    let channel = sender.channel.name();
    while store.is_claimed()
        && let Some((number, message)) = store.next_message(channel)?
    {
        sender.send(&message)?;
        store.note_as_sent(channel, number)?;
    }
    Ok(())
}
