//! One repository, in the parts that both pages use.

use jiff::Timestamp;
use maud::{Markup, html};
use tuf_auditor_core::{
    audit::{Finding, Incident, Report, Verdict},
    fault::Quoted,
    names::counted,
    time::rough_duration,
};

use super::{situation::Situation, to_copy};
use crate::{node::Repository, store::Status};

const ROWS: usize = 8;

pub(super) struct Card<'a> {
    pub repository: &'a Repository,
    pub report: Report,
    pub situation: Situation,
    pub status: std::sync::Arc<Status>,
    pub open_incidents: u64,
    pub served_version: Option<u64>,
    pub clients_are_behind: bool,
    pub stopped: bool,
    /// From the page to the node's `/`.
    top: &'static str,
    pub now: Timestamp,
}

impl<'a> Card<'a> {
    pub fn new(repository: &'a Repository, top: &'static str, now: Timestamp) -> Self {
        let store = &repository.store;
        let stopped = repository.live().has_an_error();
        let head = store.head();
        let report = repository.report();
        Self {
            repository,
            situation: Situation::of(repository, &report, now),
            report,
            status: store.status(),
            open_incidents: head.open_incident_count(),
            served_version: repository.served(&head).map(|served| served.timestamp_version),
            clients_are_behind: head.serving.behind_since().is_some(),
            stopped,
            top,
            now,
        }
    }

    pub fn route(&self, below: &str) -> String {
        format!("{}v1/repositories/{}{below}", self.top, self.repository.name())
    }

    pub fn ago(&self, time: Timestamp) -> String {
        format!("{} ago", rough_duration(self.now.duration_since(time)))
    }

    pub fn page(&self) -> String {
        format!("{}repositories/{}", self.top, self.repository.name())
    }

    pub fn badges(&self) -> Markup {
        let (class, label) = match self.report.polled_at {
            _ if self.stopped => ("violation", "not signing"),
            None => ("unverifiable", "first poll"),
            Some(_) => (self.report.verdict.name(), self.report.verdict.name()),
        };
        html! {
            span.badge.(class) { (label) }
            @if self.open_incidents > 0 {
                span.badge.outline { (counted(self.open_incidents, "open incident", "open incidents")) }
            }
            @if self.clients_are_behind { span.badge.unverifiable { "clients are behind" } }
        }
    }

    pub fn title(&self, heading: Markup) -> Markup {
        html! {
            div.title {
                (heading)
                (self.badges())
                @if let Some(time) = self.report.polled_at { span.muted.when { "polled " (self.ago(time)) } }
            }
            (self.situation.render())
        }
    }

    pub fn render(&self, origin: &str) -> Markup {
        let report = &self.report;
        html! {
            section.repository id=(self.repository.name()) {
                (self.title(html! { h2 { a href=(self.page()) { (self.repository.name()) } } }))
                (self.figures())
                (self.strip())
                p.more { a href=(self.page()) { "What changed, when roles expire, and the commands for incidents" } }
                (findings("Findings", &report.findings, report.finding_count))
                (self.incidents())
                (findings("Warnings", &report.warnings, report.warning_count))
                @if self.repository.mirrors.len() + self.repository.peers.len() > 1 { (self.sources()) }
                (self.key(origin))
            }
        }
    }

    pub fn figures(&self) -> Markup {
        let or_dash = |version: Option<u64>| version.map_or("–".into(), |version| version.to_string());
        let soonest = self.status.expiry.iter().min_by_key(|(_, expiry)| expiry.expires);
        html! {
            dl.figures {
                div { dt { "Signed version" } dd { (or_dash(self.report.signed_version)) } }
                div { dt { "Served version" } dd { (or_dash(self.served_version)) } }
                div { dt { "Observed version" } dd { (or_dash(Some(self.status.observed_version).filter(|&version| version > 0))) } }
                div {
                    @match soonest {
                        Some((role, expiry)) if expiry.expires <= self.now => { dt { "Expired: " (role) } dd.alarm { (self.ago(expiry.expires)) } }
                        Some((role, expiry)) => { dt { "Expires: " (role) } dd { "in " (rough_duration(expiry.expires.duration_since(self.now))) } }
                        None => { dt { "Expires" } dd { "–" } }
                    }
                }
                div { dt { "History from version" } dd { (or_dash(self.report.history_from)) } }
                div { dt { "Epoch" } dd { (self.report.epoch) } }
                div { dt { "Leaves" } dd { (self.report.leaves) } }
            }
        }
    }

    pub fn strip(&self) -> Markup {
        html! {
            @if !self.status.recent.is_empty() {
                h3 { "Recent timestamps" }
                ol.strip {
                    @for recent in &self.status.recent {
                        li.(recent.verdict) title={ "Version " (recent.version) ": " (recent.verdict) } {
                            (mark(recent.verdict))
                            " " (recent.version)
                        }
                    }
                }
            }
        }
    }

    pub fn incidents(&self) -> Markup {
        let Ok(incidents) = self.repository.store.incidents_to_show(ROWS) else {
            return html! { p.alarm { "The incidents cannot be read." } };
        };
        let change = |incident: &Incident| match (incident.previous, incident.found) {
            (Some(previous), Some(found)) => format!(" {previous} → {found}"),
            (Some(previous), None) => format!(" {previous} → gone"),
            _ => String::new(),
        };
        html! {
            @if !incidents.is_empty() {
                h3 { a href=(self.route("/incidents")) { "Incidents" } }
                ul.rows {
                    @for incident in &incidents {
                        li.acknowledged[incident.acknowledged] {
                            span.kind.alarm[!incident.acknowledged] { (incident.kind) }
                            span.what {
                                @if incident.is_about_a_timestamp() {
                                    @if let Some(role) = &incident.role { code { (Quoted(role)) } (change(incident)) " " }
                                    "in timestamp " (incident.timestamp_version)
                                } @else { (incident.message) }
                                @if incident.finding_count > 1 { ", and " (incident.finding_count - 1) " more" }
                            }
                            span.muted { (self.standing_of(incident)) }
                        }
                    }
                }
            }
        }
    }

    pub fn standing_of(&self, incident: &Incident) -> Markup {
        html! {
            (incident.id) " · " @if incident.acknowledged { "acknowledged" } @else { "open" } " · " (self.ago(incident.opened_at)) " · "
            a download href=(self.route(&format!("/incidents/{}/evidence", incident.id))) { "evidence" }
        }
    }

    pub fn sources(&self) -> Markup {
        html! {
            h3 { "Mirrors and peers" }
            ul.rows {
                @for (kind, sources) in [("mirror", &self.repository.mirrors), ("peer", &self.repository.peers)] {
                    @for source in sources {
                        @let last_poll = self.status.source(&source.location.to_string());
                        li {
                            @if last_poll.is_up { span.kind { "up" } } @else { span.kind.alarm { "failing" } }
                            span.what { (source.location) }
                            span.muted { (kind) " · version " (last_poll.timestamp_version) }
                        }
                    }
                }
            }
        }
    }

    pub fn key(&self, origin: &str) -> Markup {
        let url = format!("{origin}/v1/repositories/{}", self.repository.name());
        let described = self.repository.describe_key();
        let keyid = &described["keyid"];
        let key = &described["key"];
        let hex = const_hex::encode(self.repository.key);
        html! {
            (to_copy("Metadata URL for clients", &format!("{url}/metadata")))
            div.keys {
                (to_copy("For the keys in root.json", &format!("{keyid}: {key}")))
                (to_copy("An auditors file", &format!("quorum = 1\n\n[[auditor]]\nurl = \"{url}\"\nkey = \"{hex}\"")))
            }
        }
    }
}

/// For readers who cannot tell the colours apart.
pub(super) fn mark(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Ok => "✓",
        Verdict::Unverifiable => "?",
        Verdict::Violation => "✕",
    }
}

pub(super) fn findings(title: &str, listed: &[Finding], total: u64) -> Markup {
    html! {
        @if total > 0 {
            h3 { (title) @if total > ROWS as u64 { " (" (ROWS) " of " (total) ")" } }
            ul.rows { @for finding in listed.iter().take(ROWS) { li { span.kind { (finding.kind) } span.what { (finding.message) } } } }
        }
    }
}
