//! What someone who was paged needs first: whether this node's clients are safe, what happened, and what to do.

use jiff::{SignedDuration, Timestamp};
use maud::{Markup, html};
use tuf_auditor_core::{
    audit::{Finding, Kind, Report, Verdict, WarningKind},
    changes::{Change, TargetChange},
    limits::DEEPEST_JSON,
    names::capitalized,
    time::rough_duration,
    tuf,
};

use crate::node::Repository;

/// For this long, a change needs attention.
const NEWS: SignedDuration = SignedDuration::from_hours(24);

pub(super) struct Situation {
    /// Only for its colour.
    tone: Verdict,
    clients: String,
    /// The gravest first.
    pub matters: Vec<Matter>,
}

pub(super) struct Matter {
    pub happened: String,
    to_do: String,
}

impl Situation {
    pub fn of(repository: &Repository, report: &Report, now: Timestamp) -> Self {
        let (tone, clients) = of_the_clients(repository, report, now);
        let mut situation = Self { tone, clients, matters: Vec::new() };
        situation.add_faults(repository, report);
        situation.add_changes(repository, now);
        if !situation.matters.is_empty() {
            situation.tone = situation.tone.max(Verdict::Unverifiable);
        }
        situation
    }

    pub fn needs_attention(&self) -> bool {
        self.tone != Verdict::Ok
    }

    pub fn render(&self) -> Markup {
        html! {
            div.situation.(self.tone) {
                p { strong { (self.clients) } }
                @for matter in &self.matters {
                    p { (matter.happened) " " strong { "What to do: " } (matter.to_do) }
                }
            }
        }
    }

    fn add(&mut self, happened: impl Into<String>, to_do: impl Into<String>) {
        self.matters.push(Matter { happened: happened.into(), to_do: to_do.into() });
    }

    fn add_faults(&mut self, repository: &Repository, report: &Report) {
        let store = &repository.store;
        let head = repository.store.head();
        if repository.live().has_an_error() {
            self.add(
                "A fault on the auditor's own machine has stopped signing.",
                "Read the node's log, which has the cause.",
            );
        }
        for job in Vec::from_iter(repository.live().jobs_with_a_local_error()) {
            self.add(format!("{}.", capitalized(&job.loss())), "Read the node's log, which has the cause.");
        }
        let open = store.newest_open_incidents().unwrap_or_default();
        if let Some(incident) = open.first() {
            self.add(incident.story(), incident.what_to_do(incident.state(report)));
        }
        let finding =
            report.findings.first().filter(|_| open.is_empty() || report.verdict == Verdict::Unverifiable);
        match (finding, report.advice()) {
            (Some(finding), Some(advice)) => self.add(
                format!("The last poll failed: {}.", finding.message),
                format!("{}.", capitalized(advice)),
            ),
            (Some(finding), None) => self.add(
                format!("The repository is refused: {}.", finding.message),
                "Have its operators mend it.",
            ),
            (None, _) => {}
        }
        if let Some(warning) = broken_role(report) {
            self.add(
                format!("{}.", capitalized(&warning.message)),
                "Have the repository's operators upload or sign that role again.",
            );
        }
        if let Some(doubt) = repository.doubt_of_the_watch() {
            let happened = format!("It cannot be told whether a watched target has changed: {}.", doubt.why);
            self.add(happened, "Treat it as changed until the repository has mended that.");
        }
        if head.serving.behind_since().is_some() && self.matters.is_empty() {
            self.add(
                "A signed release has not reached the clients yet.",
                "If that lasts, the warnings below say why.",
            );
        }
        if let Some(channel) =
            repository.settings.channels.iter().find(|it| head.outbox.backlog(it.name()) > 0)
        {
            self.add(
                format!("Messages are waiting for {}.", channel.name()),
                "If that lasts, the node's log says why.",
            );
        }
    }

    fn add_changes(&mut self, repository: &Repository, now: Timestamp) {
        let store = &repository.store;
        let head = repository.store.head();
        let age = |time: Option<Timestamp>| {
            time.map(|time| now.duration_since(time)).filter(|age| age.abs() < NEWS)
        };
        if let Some(age) = age(head.changes.last_watched_change) {
            let mut entries = store.notable_changes(usize::MAX).unwrap_or_default();
            entries.sort_by_key(|entry| entry.updated_at);
            let line = entries
                .iter()
                .rev()
                .find_map(first_watched)
                .map_or("A watched target changed".into(), TargetChange::line);
            let happened = format!("{}, {} ago.", capitalized(&line), rough_duration(age));
            self.add(happened, "Confirm with its publisher that this was meant. The auditor signs any change that is no rollback.");
        }
        if let Some(age) = age(head.changes.last_root_key_change) {
            let happened = format!("A new root changed the repository's keys {} ago.", rough_duration(age));
            self.add(happened, "Confirm with its operators that they meant it.");
        }
    }
}

fn first_watched(entry: &Change) -> Option<&TargetChange> {
    entry.targets.as_ref()?.targets.first().filter(|target| target.watched)
}

fn broken_role(report: &Report) -> Option<&Finding> {
    report
        .warnings
        .iter()
        .find(|it| matches!(it.kind, Kind::Warning(WarningKind::MissingRole | WarningKind::BadRole)))
}

fn of_the_clients(repository: &Repository, report: &Report, now: Timestamp) -> (Verdict, String) {
    let head = repository.store.head();
    if head.check_that_it_is_no_old_copy().is_err() {
        return (
            Verdict::Violation,
            "This node's clients get nothing: its history is or may be an old copy.".into(),
        );
    }
    let Some(served) = repository.served(&head).filter(|_| !head.serving.strands_clients(now)) else {
        return (
            Verdict::Unverifiable,
            "This node's clients can install nothing: it has no release to give them.".into(),
        );
    };
    let version = served.timestamp_version;
    let timestamp = tuf::Timestamp::parse(served.timestamp.as_bytes(), DEEPEST_JSON).ok();
    // Beside a tree, clients may do without the snapshot.
    let snapshot =
        served.snapshot.as_ref().filter(|_| timestamp.as_ref().is_some_and(tuf::Timestamp::is_plain));
    let status = repository.store.status();
    let [root, targets] =
        ["root", "targets"].map(|role| status.expiry.get(role).map(|expiry| expiry.expires));
    let expiries =
        [root, timestamp.map(|it| it.header.expires), snapshot.map(|it| it.signed.expires()), targets];
    if expiries.into_iter().flatten().any(|expires| expires <= now) {
        return (
            Verdict::Violation,
            format!(
                "This node's clients can install nothing: their release, timestamp {version}, has expired."
            ),
        );
    }
    let is_stuck = report.countersignature.is_none()
        || repository.live().has_an_error()
        || head.serving.behind_since().is_some();
    let (tone, rest) = match broken_role(report) {
        _ if is_stuck => (
            report.verdict.max(Verdict::Unverifiable),
            format!("They stay on timestamp {version}, and get no updates for now."),
        ),
        Some(_) => (
            Verdict::Unverifiable,
            format!("They get timestamp {version}, but cannot install the targets of a broken role."),
        ),
        None => (Verdict::Ok, format!("They get timestamp {version}, which is the newest.")),
    };
    (tone, format!("This node's clients are safe from a rollback. {rest}"))
}
