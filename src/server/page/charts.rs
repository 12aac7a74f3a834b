//! The time axis and the bars. They are SVG with lengths in percent, since the policy allows no inline style.

use jiff::Timestamp;
use maud::{Markup, html};

use super::card::mark;
use crate::{
    audit::Verdict,
    store::{Expiry, Recent},
    time::rough_duration,
};

/// In pixels. Each verdict has a lane, so that a refusal is not hidden behind the release next to it.
const LANE: usize = 24;
/// In percent of the width, at each end.
const MARGIN: f64 = 4.0;

fn share(from: Timestamp, time: Timestamp, to: Timestamp) -> Option<f64> {
    let whole = to.duration_since(from).as_secs_f64();
    (whole > 0.0).then(|| (time.duration_since(from).as_secs_f64() / whole).clamp(0.0, 1.0))
}

pub(super) fn time_axis(recent: &[Recent]) -> Markup {
    let releases = Vec::from_iter(recent.iter().filter_map(|release| Some((release.seen_at?, release))));
    let times = || releases.iter().map(|&(time, _)| time);
    let (Some(first), Some(last)) = (times().min(), times().max()) else { return html! {} };
    let lanes = Vec::from_iter(
        Verdict::ALL.iter().filter(|&&it| releases.iter().any(|(_, release)| release.verdict == it)),
    );
    let x =
        |time| format!("{:.2}%", MARGIN + (100.0 - 2.0 * MARGIN) * share(first, time, last).unwrap_or(0.5));
    html! {
        h3 { "Releases, by when the auditor first saw them" }
        svg.axis width="100%" height=(lanes.len() * LANE) role="img" aria-label="Releases on a time axis" {
            @for (lane, &&verdict) in lanes.iter().enumerate() {
                @let y = lane * LANE + LANE / 2;
                line x1="0" x2="100%" y1=(y) y2=(y) {}
                @for (time, release) in releases.iter().filter(|(_, release)| release.verdict == verdict) {
                    g.(verdict) {
                        title { "Timestamp " (release.version) ": " (verdict) ", " (time.strftime("%F %T UTC")) }
                        circle cx=(x(*time)) cy=(y) r="9" {}
                        text x=(x(*time)) y=(y + 4) text-anchor="middle" { (mark(verdict)) }
                    }
                }
            }
        }
        div.ends.muted {
            span { (first.strftime("%F %T")) }
            @if last > first { span { (last.strftime("%F %T UTC")) } }
        }
    }
}

/// Metadata does not say when it was issued, so a full bar is its lifetime when the auditor first saw it.
pub(super) fn lifetime(role: Markup, expiry: Expiry, now: Timestamp) -> Markup {
    let left = 1.0 - share(expiry.first_seen, now, expiry.expires).unwrap_or(1.0);
    let class = match left {
        _ if expiry.expires <= now => Verdict::Violation,
        ..0.1 => Verdict::Unverifiable,
        _ => Verdict::Ok,
    };
    html! {
        li {
            span.role { (role) }
            svg.bar.(class) height="10" aria-hidden="true" { rect width=(format!("{:.1}%", 100.0 * left)) height="10" {} }
            span.left.alarm[class != Verdict::Ok] title=(expiry.expires) {
                @if expiry.expires <= now { "expired " (rough_duration(now.duration_since(expiry.expires))) " ago" }
                @else { (rough_duration(expiry.expires.duration_since(now))) " left" }
            }
        }
    }
}
