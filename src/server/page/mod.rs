//! The status page. maud escapes every value, and the policy allows no script and no outside asset.

mod card;

use std::cmp::Reverse;

use base64::{Engine, prelude::BASE64_STANDARD};
use card::Card;
use jiff::Timestamp;
use maud::{DOCTYPE, PreEscaped, html};

use crate::{digest::Digest, node::Repository};

const STYLE: &str = include_str!("page.css");
const REFRESH_SECONDS: u32 = 15;

pub fn content_security_policy() -> String {
    let style = BASE64_STANDARD.encode(Digest::of(STYLE).0);
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
}

/// `origin` is how the reader reached this node, for the text to paste.
pub fn render<'a>(repositories: impl Iterator<Item = &'a Repository>, origin: &str) -> String {
    let now = Timestamp::now();
    let mut cards: Vec<_> = repositories.map(|repository| Card::new(repository, now)).collect();
    cards
        .sort_by_key(|card| Reverse((card.open_incidents > 0, card.report.verdict, card.clients_are_behind)));
    let troubled = cards.iter().filter(|card| card.needs_attention()).count();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content=(REFRESH_SECONDS);
                link rel="icon" href="data:,";
                title { @if troubled > 0 { "(" (troubled) ") " } "tuf-auditor" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                header {
                    h1 { "tuf-auditor" }
                    p {
                        (cards.len()) @if cards.len() == 1 { " repository, " } @else { " repositories, " }
                        @match troubled { 0 => "all well", 1 => "1 needs attention", _ => { (troubled) " need attention" } }
                    }
                }
                main { @for card in &cards { (card.render(origin)) } }
                footer {
                    "Version " (env!("CARGO_PKG_VERSION")) " · as of " (now.strftime("%F %T UTC")) " · "
                    a href="metrics" { "metrics" } " · " a href="openapi.json" { "API" }
                }
            }
        }
    };
    page.into_string()
}
