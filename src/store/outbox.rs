//! The messages that are still to be sent. Each is committed together with what it tells of.

use anyhow::Result;

use serde_json::Value;
use tuf_auditor_core::messages::{EventKind, Message, Told};

use super::{Claim, Store, Transaction, Writer, records::message_key};

/// The most messages that can wait for a channel. Beyond that, the oldest are dropped.
const SLOTS: u64 = 10_000;
/// The `tracing` target of the line that each message gets.
pub const LOG_OF_MESSAGES: &str = "tuf_auditor::messages";

impl Writer<'_> {
    /// Records which channels are configured. The first channels get only the messages from now on. A run without
    /// channels changes nothing, so that its messages wait for the channels of an earlier run.
    pub fn use_the_channels(&self, channels: &[&str]) -> Result<()> {
        let known = &self.store().head().outbox.sent;
        if channels.is_empty()
            || (known.len() == channels.len() && channels.iter().all(|&it| known.contains_key(it)))
        {
            return Ok(());
        }
        self.commit(|transaction| {
            let outbox = &mut transaction.head.outbox;
            // A new channel starts where the slowest earlier one is, so a replacement takes over the backlog.
            let start = outbox.sent.values().min().copied().unwrap_or(outbox.last);
            if outbox.sent.is_empty() {
                outbox.told = Told::default();
            }
            outbox.sent =
                channels.iter().map(|&it| (it.to_owned(), *outbox.sent.get(it).unwrap_or(&start))).collect();
            Ok(())
        })
    }
}

impl Claim {
    pub fn note_as_sent(&self, channel: &str, number: u64) -> Result<()> {
        self.commit(|transaction| {
            let sent = &mut transaction.head.outbox.sent;
            let Some(own) = sent.get_mut(channel).filter(|own| **own < number) else { return Ok(()) };
            *own = number;
            if sent.values().all(|&sent| sent >= number) {
                transaction.put(message_key(number % SLOTS), &Value::Null)?;
            }
            Ok(())
        })
    }

    /// Lets `review` update the record of what has been reported, and queues the messages that it returns. Nothing is
    /// committed unless the record changes.
    pub fn review(&self, review: impl Fn(&mut Told) -> Vec<Message>) -> Result<()> {
        let head = self.store.head();
        let mut trial = self.store.head().outbox.told.clone();
        review(&mut trial);
        if trial == head.outbox.told {
            return Ok(());
        }
        self.commit(|transaction| {
            review(&mut transaction.head.outbox.told).into_iter().try_for_each(|it| transaction.send(it))
        })
    }
}

impl Store {
    /// Gives the oldest message that the channel has not taken, with its number.
    pub fn next_message(&self, channel: &str) -> Result<Option<(u64, Value)>> {
        let outbox = &self.head().outbox;
        let Some(number) = outbox.sent.get(channel).map(|sent| sent + 1).filter(|&it| it <= outbox.last)
        else {
            return Ok(None);
        };
        let message = self.read_up_to::<Option<Value>>(u64::MAX, &message_key(number % SLOTS))?.flatten();
        Ok(Some((number, message.ok_or_else(|| self.damage("a message is gone"))?)))
    }

    /// Writes the messages of a commit to the log.
    pub(super) fn log_messages(&self, messages: &[Message]) {
        for Message { event, headline, lines, .. } in messages {
            let repository = &self.name;
            let details = lines[..lines.len().min(20)].join(" | ");
            let text = if details.is_empty() { headline.clone() } else { format!("{headline}: {details}") };
            match event {
                EventKind::Recovered => {
                    tracing::info!(target: LOG_OF_MESSAGES, repository, event = event.name(), "{text}")
                }
                _ => tracing::warn!(target: LOG_OF_MESSAGES, repository, event = event.name(), "{text}"),
            }
        }
    }
}

impl Transaction<'_> {
    pub fn send(&mut self, message: Message) -> Result<()> {
        let outbox = &mut self.head.outbox;
        outbox.last += 1;
        let number = outbox.last;
        let oldest = outbox.last.saturating_sub(SLOTS);
        for (channel, sent) in outbox.sent.iter_mut().filter(|(_, sent)| **sent < oldest) {
            tracing::error!(
                repository = self.store.name,
                "{SLOTS} messages wait for {channel}, so the oldest is dropped"
            );
            *sent = oldest;
        }
        if !outbox.sent.is_empty() {
            self.put(
                message_key(number % SLOTS),
                &message.to_json(&self.store.name, number, jiff::Timestamp::now()),
            )?;
        }
        self.messages.push(message);
        Ok(())
    }
}
