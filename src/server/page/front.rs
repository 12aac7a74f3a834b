//! The status page: every repository, with those that need attention first.

use std::cmp::Reverse;

use jiff::Timestamp;
use maud::{Markup, html};

use super::{card::Card, frame};
use crate::{names::counted, node::Repository};

const REFRESH_SECONDS: u32 = 15;
/// More get a row each.
const MOST_CARDS: usize = 3;

/// `origin` is how the reader reached this node, for the text to paste.
pub fn render<'a>(repositories: impl Iterator<Item = &'a Repository>, origin: &str) -> String {
    let now = Timestamp::now();
    let mut cards: Vec<_> = repositories.map(|repository| Card::new(repository, "", now)).collect();
    cards.sort_by_key(|card| {
        let has_warnings = card.report.warning_count > 0;
        Reverse((
            card.open_incidents > 0,
            card.stopped,
            card.report.verdict,
            card.clients_are_behind,
            has_warnings,
        ))
    });
    let troubled = cards.iter().filter(|card| card.needs_attention()).count();
    let title = if troubled > 0 { format!("({troubled}) tuf-auditor") } else { "tuf-auditor".into() };
    let body = html! {
        header {
            h1 { "tuf-auditor" }
            p {
                (counted(cards.len(), "repository", "repositories")) ", "
                @match troubled { 0 => "all well", 1 => "1 needs attention", _ => { (troubled) " need attention" } }
            }
        }
        main {
            @if cards.len() <= MOST_CARDS {
                @for card in &cards { (card.render(origin)) }
            } @else {
                section.repository { ul.rows.overview { @for card in &cards { (row(card)) } } }
            }
        }
    };
    frame(&title, "", now, html! { meta http-equiv="refresh" content=(REFRESH_SECONDS); }, body)
}

fn row(card: &Card) -> Markup {
    let report = &card.report;
    html! {
        li id=(card.repository.name()) {
            a.name href=(card.page()) { (card.repository.name()) }
            (card.badges())
            span.what.muted {
                @if let Some(finding) = report.findings.first() { (finding.message) }
                @else if report.warning_count > 0 { (counted(report.warning_count, "warning", "warnings")) }
            }
            span.muted {
                @if let Some(version) = report.signed_version { "signed " (version) }
                @if let (Some(_), Some(_)) = (report.signed_version, report.polled_at) { " · " }
                @if let Some(time) = report.polled_at { "polled " (card.ago(time)) }
            }
        }
    }
}
