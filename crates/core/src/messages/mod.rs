//! What a person is told, and when.

mod review;

pub use review::{Expiring, Failing, Told, Trouble};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    audit::Incident,
    changes::{Change, TargetChange, TargetChanges},
    digest::Digest,
    names::{counted, named_enum},
    time::whole_seconds,
};

/// The most bytes of details in a message's text. Slack and Mattermost cut a text at about 4,000 characters.
const LONGEST_DETAILS: usize = 3000;
/// The most bytes of JSON in a message's list of changes. A webhook that refused one message for its size would hold up
/// all later ones.
const LONGEST_LIST: usize = 8000;

named_enum! {
    EventKind {
        Incident = "incident",
        WatchedChange = "watched_change",
        RootChange = "root_change",
        Expiring = "expiring",
        Failing = "failing",
        Recovered = "recovered",
        Test = "test",
    }
}

#[derive(Clone, Debug)]
pub struct Message {
    pub event: EventKind,
    /// A one-line summary. It is shown outside the code block, so it must hold no text from the repository.
    pub headline: String,
    /// The details, a line each. Text from the repository is in quotes, with its control characters escaped.
    pub lines: Vec<String>,
    /// A JSON object with the fields that are particular to this kind of event.
    details: Value,
}

impl Message {
    pub fn of_an_incident(incident: &Incident) -> Self {
        Self {
            event: EventKind::Incident,
            headline: format!("incident {}, {}", incident.id, incident.kind),
            lines: vec![
                incident.story(),
                format!("Send the evidence to the repository's operators. {}", incident.demand()),
            ],
            details: json!({"incident": incident}),
        }
    }

    /// The message about the watched targets among `changes`, which have just been added to `entry`.
    pub fn of_watched_changes(entry: &Change, changes: &TargetChanges) -> Self {
        let watched = Vec::from_iter(changes.targets.iter().filter(|target| target.watched));
        let count = counted(changes.watched_count, "watched target", "watched targets");
        Self {
            event: EventKind::WatchedChange,
            headline: format!("{count} changed ({})", entry.heading()),
            lines: watched.iter().copied().map(TargetChange::line).collect(),
            details: json!({
                "sequence": entry.sequence,
                "timestamp_version": entry.timestamp_version,
                "targets": first_of(&watched),
                "watched_count": changes.watched_count,
            }),
        }
    }

    pub fn of_a_root(version: u64, sentences: &[String]) -> Self {
        Self {
            event: EventKind::RootChange,
            headline: format!("new root {version}"),
            lines: sentences.to_vec(),
            details: json!({"root_version": version, "root_changes": first_of(sentences)}),
        }
    }

    pub fn test() -> Self {
        let headline = "this is a test, and nothing is wrong".into();
        Self { event: EventKind::Test, headline, lines: Vec::new(), details: json!({}) }
    }

    /// The message as JSON. `number` is its position among the repository's messages, and goes into its `id`.
    pub fn to_json(&self, repository: &str, number: u64, now: jiff::Timestamp) -> Value {
        let id = Digest::of(json!([repository, number, now, self.headline]).to_string()).to_string();
        let mut message = self.details.clone();
        message["id"] = id[..32].into();
        message["event"] = self.event.name().into();
        message["repository"] = repository.into();
        message["time"] = json!(whole_seconds(now));
        message["text"] = self.text(repository).into();
        message
    }

    /// The details stand in a code block, where neither Slack nor Mattermost reads any markup.
    fn text(&self, repository: &str) -> String {
        let mut details = Vec::from_iter(self.lines.iter().map(|line| inert(line))).join("\n");
        if details.len() > LONGEST_DETAILS {
            details.truncate(details.floor_char_boundary(LONGEST_DETAILS));
            details.push('…');
        }
        let heading = format!("tuf-auditor, {repository}: {}", self.headline);
        if details.is_empty() { heading } else { format!("{heading}\n```\n{details}\n```") }
    }
}

fn first_of(items: &[impl Serialize]) -> Vec<Value> {
    let mut bytes = 0;
    let fits = |item: &Value| {
        bytes += item.to_string().len();
        bytes <= LONGEST_LIST
    };
    items.iter().map(|item| json!(item)).take_while(fits).collect()
}

/// Escapes the characters that could end the code block, or could mention someone or make a link from inside it.
fn inert(line: &str) -> String {
    let mut text = String::new();
    for character in line.chars() {
        match character {
            '<' | '>' | '&' | '@' | '`' => text.extend(character.escape_unicode()),
            _ if character.is_control() => text.extend(character.escape_unicode()),
            _ => text.push(character),
        }
    }
    // Slack turns a URL into a link even inside a code block, so `://` is broken up.
    text.replace("://", ":\\u{2f}/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_a_repository_can_neither_mention_nor_link_nor_leave_its_block() {
        let hostile = "```\n<!channel> @all <https://example.org|x> &amp;".to_owned();
        let text = Message::of_a_root(2, &[hostile, "é".repeat(9000)]).text("example");
        assert!(text.starts_with("tuf-auditor, example: new root 2\n```\n") && text.ends_with("é…\n```"));
        assert_eq!((text.matches('`').count(), text.lines().count()), (6, 5));
        assert!(!text.contains(['<', '>', '@', '&']) && !text.contains("://") && text.len() < 3100);
    }

    #[test]
    fn a_message_stays_small() {
        let message =
            Message::of_a_root(2, &vec!["x".repeat(1000); 100]).to_json("example", 1, jiff::Timestamp::MIN);
        assert!(message.to_string().len() < 12_000 && message["root_changes"].as_array().unwrap().len() == 7);
    }
}
