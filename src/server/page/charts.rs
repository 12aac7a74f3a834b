//! The time axis and the bars. They are SVG with lengths in percent, since the Content-Security-Policy allows no inline
//! style.

use jiff::Timestamp;
use maud::{Markup, html};
use tuf_auditor_core::{audit::Verdict, time::rough_duration};

use super::card::mark;
use crate::store::{Expiry, Recent};

/// The height of a lane of the time axis, in pixels. Each verdict has a lane, so that a refusal is not hidden behind
/// the release next to it.
const LANE: usize = 40;
/// The space left at each end of the time axis, in percent of its width.
const MARGIN: f64 = 8.0;
/// The room for one label, in percent of the axis's width. Dots that are closer than this share a label.
const LABEL: f64 = 16.0;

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
    let percent = |time| MARGIN + (100.0 - 2.0 * MARGIN) * share(first, time, last).unwrap_or(0.5);
    let x = |time| format!("{:.2}%", percent(time));
    html! {
        h3 { "Releases, by when the auditor first saw them" }
        svg.axis width="100%" height=(lanes.len() * LANE) role="img" aria-label="Releases on a time axis" {
            @for (lane, &&verdict) in lanes.iter().enumerate() {
                @let y = lane * LANE + 11;
                @let dots = Vec::from_iter(releases.iter().filter(|(_, release)| release.verdict == verdict));
                line x1="0" x2="100%" y1=(y) y2=(y) {}
                @for (place, versions) in labels(dots.iter().map(|&&(time, release)| (percent(time), release.version))) {
                    text.version x=(format!("{place:.2}%")) y=(y + 23) text-anchor="middle" { (versions) }
                }
                @for (time, release) in dots {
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

/// Takes each dot's position and version, from left to right, and gives the position and text of each label. Dots that
/// are close together get one label with their range of versions.
fn labels(dots: impl Iterator<Item = (f64, u64)>) -> Vec<(f64, String)> {
    let mut groups: Vec<(f64, u64, u64)> = Vec::new();
    for (place, version) in dots {
        match groups.last_mut() {
            Some((start, _, last)) if place - *start < LABEL => *last = version,
            _ => groups.push((place, version, version)),
        }
    }
    let label = |(place, first, last)| {
        (place, if first == last { format!("{first}") } else { format!("{first}…{last}") })
    };
    groups.into_iter().map(label).collect()
}

/// Draws a bar for the time that a role has left. Metadata does not say when it was issued, so a full bar stands for
/// the time that was left when the auditor first saw it.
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
