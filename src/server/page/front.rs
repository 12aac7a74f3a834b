//! The status page: every repository, with those that need attention first.

use std::cmp::Reverse;

use jiff::Timestamp;
use maud::{Markup, html};
use tuf_auditor_core::names::counted;

use super::{card::Card, frame};
use crate::node::Repository;

const RELOAD_SECONDS: u32 = 15;
/// With more repositories than this, the page shows a row for each instead of a card.
const MOST_CARDS: usize = 3;

/// A page that reloads loses the reader's focus and selection, so it does that only on request.
#[derive(Clone, Copy, PartialEq)]
pub enum Reload {
    OnlyByHand,
    ByItself,
}

/// `origin` is the base URL by which the reader reached this node. It goes into the text that the page offers to copy.
pub fn render<'a>(
    repositories: impl Iterator<Item = &'a Repository>,
    origin: &str,
    reload: Reload,
) -> String {
    let now = Timestamp::now();
    let mut cards: Vec<_> = repositories.map(|repository| Card::new(repository, "", now)).collect();
    cards.sort_by_key(|card| {
        let has_warnings = card.report.warning_count > 0;
        Reverse((
            card.open_incidents > 0,
            card.stopped,
            card.report.verdict,
            card.situation.needs_attention(),
            has_warnings,
        ))
    });
    let troubled = cards.iter().filter(|card| card.situation.needs_attention()).count();
    let title = if troubled > 0 { format!("({troubled}) tuf-auditor") } else { "tuf-auditor".into() };
    let body = html! {
        header {
            h1 { "tuf-auditor" }
            p {
                (counted(cards.len(), "repository", "repositories")) ", "
                @match troubled { 0 => "all well", 1 => "1 needs attention", _ => { (troubled) " need attention" } }
                " as of " (now.strftime("%T UTC"))
            }
            @match reload {
                Reload::OnlyByHand => a.when href="?reload" { "Reload every " (RELOAD_SECONDS) " s" },
                Reload::ByItself => a.when href="./" { "Stop reloading" },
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
    frame(
        &title,
        "",
        now,
        html! { @if reload == Reload::ByItself { meta http-equiv="refresh" content=(RELOAD_SECONDS); } },
        body,
    )
}

fn row(card: &Card) -> Markup {
    let report = &card.report;
    html! {
        li id=(card.repository.name()) {
            a.name href=(card.page()) { (card.repository.name()) }
            (card.badges())
            span.what.muted {
                @if let Some(finding) = report.findings.first() { (finding.message) }
                @else if let Some(matter) = card.situation.matters.first() { (matter.happened) }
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
