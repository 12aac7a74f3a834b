//! The HTML pages. maud escapes every value, and the Content-Security-Policy allows no script and no outside asset.

mod card;
mod charts;
pub mod front;
pub mod repository;
mod situation;

use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use tuf_auditor_core::{digest::Digest, names::capitalized};

/// The assumed width of a text field. It gives the number of rows in browsers that cannot size a field by its contents.
const CHARACTERS_PER_ROW: usize = 60;
const STYLE: &str = include_str!("page.css");

pub fn content_security_policy() -> String {
    let style = BASE64_STANDARD.encode(Digest::of(STYLE).0);
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
}

/// The page for an unknown address. The requested `path` is not shown, and only decides the relative link to the top.
pub fn not_found(path: &str, why: &str) -> String {
    let top = format!("./{}", "../".repeat(path.matches('/').count().saturating_sub(1)));
    let body = html! {
        header { a href=(top) { "← All repositories" } }
        main { section.repository { h1 { "Not found" } p { "Nothing is at this address. " (capitalized(why)) } } }
    };
    frame("Not found · tuf-auditor", &top, Timestamp::now(), html! {}, body)
}

/// Shows text to copy in a read-only field. Unlike plain text, a field can be reached, selected and copied with the
/// keyboard alone.
fn to_copy(label: &str, text: &str) -> Markup {
    let rows: usize = text.lines().map(|line| line.len().div_ceil(CHARACTERS_PER_ROW).max(1)).sum();
    html! { label.copy { (label) textarea readonly spellcheck="false" rows=(rows) { (text) } } }
}

/// Wraps `body` in the head and footer that all pages share. `top` is the relative URL from the page to the node's `/`,
/// so that the links work behind a path prefix.
fn frame(title: &str, top: &str, now: Timestamp, head: Markup, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                (head)
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                (body)
                footer {
                    "Version " (env!("CARGO_PKG_VERSION")) " · as of " (now.strftime("%F %T UTC")) " · "
                    a href={ (top) "metrics" } { "metrics" } " · " a href={ (top) "openapi.json" } { "API" }
                }
            }
        }
    };
    page.into_string()
}
