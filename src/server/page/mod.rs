//! The pages. maud escapes every value, and the policy allows no script and no outside asset.

mod card;
mod charts;
pub mod front;
pub mod repository;

use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::digest::Digest;

const STYLE: &str = include_str!("page.css");

pub fn content_security_policy() -> String {
    let style = BASE64_STANDARD.encode(Digest::of(STYLE).0);
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
}

/// `top` leads from the page to the node's `/`, so that its links work behind a path prefix.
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
