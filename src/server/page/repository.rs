//! One repository's own page.

use jiff::Timestamp;
use maud::{Markup, html};
use tuf_auditor_core::{audit::Incident, changes::Change, fault::Quoted, names::capitalized};

use super::{
    card::{Card, findings},
    charts, frame, to_copy,
};
use crate::{node::Repository, server::commands};

const TOP: &str = "../";
const INCIDENTS: usize = 10;
const CHANGES: usize = 20;
const LINES_OF_A_KIND: usize = 20;

/// This page never reloads itself, since that would close the details that the reader has opened.
pub fn render(repository: &Repository, origin: &str) -> String {
    let now = Timestamp::now();
    let name = repository.name();
    let card = Card::new(repository, TOP, now);
    let report = &card.report;
    let body = html! {
        header { a href=(TOP) { "← All repositories" } }
        main {
            section.repository {
                (card.title(html! { h1 { (name) } }))
                (card.figures())
                (charts::time_axis(&card.status.recent))
                (findings("Findings", &report.findings, report.finding_count))
                (findings("Warnings", &report.warnings, report.warning_count))
            }
            (incidents(&card))
            section.repository { (changes(&card)) }
            section.repository {
                h2 { "Time to expiry" }
                (lifetimes(&card))
            }
            section.repository {
                h2 { "Sources and clients" }
                (card.sources())
                (card.key(origin))
            }
        }
    };
    let feed = html! { link rel="alternate" type="application/atom+xml" href=(card.route("/changes.atom")); };
    frame(&format!("{name} · tuf-auditor"), TOP, now, feed, body)
}

fn incidents(card: &Card) -> Markup {
    let Ok(incidents) = card.repository.store.incidents_to_show(INCIDENTS) else {
        return html! { p.alarm { "The incidents cannot be read." } };
    };
    let told = |incident: &Incident| {
        html! {
            li.story.acknowledged[incident.acknowledged] {
                p { span.kind.alarm[!incident.acknowledged] { (incident.kind) } " " (incident.story()) }
                p.muted { (card.standing_of(incident)) }
                @if !incident.acknowledged {
                    p { strong { "What to do: " } (incident.what_to_do(incident.state(&card.report))) }
                    (to_copy("Save and verify the evidence", &commands::verify_the_evidence(card.repository, incident)))
                    (to_copy("Acknowledge it", &commands::acknowledge(card.repository, incident)))
                }
            }
        }
    };
    html! {
        @if !incidents.is_empty() {
            section.repository {
                div.title { h2 { "Incidents" } a.when href=(card.route("/incidents")) { "JSON" } }
                @if card.open_incidents > 0 { p.muted { "Run the commands on this node's machine, as its user." } }
                ul.rows { @for incident in &incidents { (told(incident)) } }
            }
        }
    }
}

fn changes(card: &Card) -> Markup {
    let store = &card.repository.store;
    html! {
        div.title {
            h2 { "What changed" }
            span.when { a href=(card.route("/changes.atom")) { "feed" } " · " a href=(card.route("/changes")) { "JSON" } }
        }
        @match store.notable_changes(CHANGES) {
            Err(_) => p.alarm { "The changes cannot be read." },
            Ok(changes) if changes.is_empty() => p.muted { "Nothing is on record." },
            Ok(changes) => ul.rows { @for (place, change) in changes.iter().enumerate() { (entry(card, change, place)) } },
        }
    }
}

fn entry(card: &Card, change: &Change, place: usize) -> Markup {
    let has_watched = change.targets.as_ref().is_some_and(|targets| targets.watched_count > 0);
    let lines = change.lines(LINES_OF_A_KIND);
    let heading = html! {
        strong { (capitalized(&change.heading())) } " " (change.summary()) " "
        @if has_watched { span.badge.unverifiable { "watched" } " " }
        span.muted { (card.ago(change.recorded_at)) }
    };
    html! {
        li.story {
            @if lines.is_empty() { p.bare { (heading) } } @else {
                details open[place == 0 || has_watched] {
                    summary { (heading) }
                    ul.lines { @for line in &lines { li { (line) } } }
                }
            }
        }
    }
}

fn lifetimes(card: &Card) -> Markup {
    let deep = card.status.deep.as_ref().filter(|_| card.repository.settings.deep);
    let delegated = deep.map_or(&[][..], |deep| &deep.delegated_expiry);
    html! {
        p.muted { "A bar is full when the auditor first sees that version of the role, and empty when it expires." }
        ul.lifetimes {
            @for role in ["root", "timestamp", "snapshot", "targets"] {
                @if let Some(&expiry) = card.status.expiry.get(role) { (charts::lifetime(html! { (role) }, expiry, card.now)) }
            }
        }
        @if !delegated.is_empty() {
            h3 { "The delegated roles that expire first" }
            ul.lifetimes { @for (role, expiry) in delegated { (charts::lifetime(html! { code { (Quoted(role)) } }, *expiry, card.now)) } }
        }
    }
}
