//! A repository's changes and incidents as an Atom feed. maud's escaping of text and attributes suits XML too.

use std::cmp::Reverse;

use anyhow::Result;
use jiff::Timestamp;
use maud::{PreEscaped, html};
use tuf_auditor_core::{audit::Incident, changes::Change, names::capitalized};

use super::commands;
use crate::node::Repository;

const ENTRIES_OF_A_KIND: usize = 50;

struct FeedEntry {
    id: String,
    title: String,
    time: Timestamp,
    lines: Vec<String>,
}

impl FeedEntry {
    fn of_a_change(change: &Change) -> Self {
        Self {
            id: match change.root_only {
                true => format!("root:{}", change.root_version),
                false => format!("release:{}:{}", change.epoch, change.timestamp_sha256),
            },
            title: format!("{}: {}", capitalized(&change.heading()), change.summary()),
            time: change.updated_at.unwrap_or(change.recorded_at),
            lines: change.lines(usize::MAX),
        }
    }

    fn of_an_incident(incident: &Incident, repository: &Repository) -> Self {
        Self {
            id: format!("incident:{}:{}", incident.id, incident.timestamp_sha256),
            title: format!("Incident {}: {}", incident.id, incident.kind),
            time: incident.opened_at,
            lines: vec![
                incident.story(),
                incident.what_to_do(incident.state(&repository.report())),
                format!("To acknowledge it: {}", commands::acknowledge(repository, incident)),
            ],
        }
    }
}

/// `origin` is the base URL by which the reader reached this node. The feed's links start with it.
pub fn render(repository: &Repository, origin: &str) -> Result<String> {
    let store = &repository.store;
    let mut entries = Vec::from_iter(
        store
            .latest_incidents(ENTRIES_OF_A_KIND)?
            .iter()
            .rev()
            .map(|it| FeedEntry::of_an_incident(it, repository)),
    );
    entries.extend(store.notable_changes(ENTRIES_OF_A_KIND)?.iter().map(FeedEntry::of_a_change));
    entries.sort_by_key(|entry| Reverse(entry.time));
    let name = &store.name;
    let updated = entries.first().map_or(Timestamp::UNIX_EPOCH, |entry| entry.time);
    let page = format!("{origin}/repositories/{name}");
    let address = format!("{origin}/v1/repositories/{name}/changes.atom");
    let feed = html! {
            (PreEscaped(r#"<?xml version="1.0" encoding="utf-8"?>"#))
            feed xmlns="http://www.w3.org/2005/Atom" {
                // The feed's id must never change. It uses the history's first key, since the node may be reached at
                // any address and its present key may be replaced.
    id { "urn:tuf-auditor:" (name) ":" (store.head().keys.first().map_or("", String::as_str)) }
                title { (name) ": changes and incidents" }
                updated { (updated) }
                author { name { "tuf-auditor" } }
                link rel="self" href=(address) {}
                link href=(page) {}
                @for item in &entries {
                    entry {
                        id { "urn:tuf-auditor:" (name) ":" (item.id) }
                        title { (item.title) }
                        updated { (item.time) }
                        link href=(page) {}
                        content type="xhtml" {
                            div xmlns="http://www.w3.org/1999/xhtml" { @for line in &item.lines { p { (line) } } }
                        }
                    }
                }
            }
        };
    Ok(feed.into_string())
}
