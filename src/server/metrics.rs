//! Prometheus metrics. They are read from the store at each scrape, so a restart clears no alert.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, IntCounterVec, Opts, Registry, TextEncoder};
use tuf_auditor_core::audit::{Verdict, ViolationKind, WarningKind};

use crate::node::Repository;

const LOCAL_ERROR: &str = "1 if a fault of this machine or its database stops signing or other work.";
const LEADER: &str = "1 on the node that polls the repository.";

pub fn request_counter() -> Result<IntCounterVec> {
    Ok(IntCounterVec::new(
        Opts::new("http_requests_total", "Requests by route pattern and status."),
        &["route", "status"],
    )?)
}

pub fn render<'a>(
    repositories: impl Iterator<Item = &'a Repository>,
    refused: &[String],
    requests: &IntCounterVec,
) -> Result<String> {
    let registry = Registry::new_custom(Some("tuf_auditor".into()), None)?;
    let mut scrape = Scrape { registry, families: BTreeMap::new() };
    scrape.registry.register(Box::new(requests.clone()))?;
    scrape.set("build_info", "Always 1.", &[("version", env!("CARGO_PKG_VERSION"))], 1.0)?;
    for repository in repositories {
        scrape.registry.register(Box::new(repository.audit_duration.clone()))?;
        scrape.repository(repository)?;
    }
    for name in refused {
        scrape.set("local_error", LOCAL_ERROR, &[("repository", name)], 1.0)?;
        scrape.set("leader", LEADER, &[("repository", name)], 0.0)?;
    }
    Ok(TextEncoder::new().encode_to_string(&scrape.registry.gather())?)
}

enum Family {
    Counter(CounterVec),
    Gauge(GaugeVec),
}

struct Scrape {
    registry: Registry,
    families: BTreeMap<&'static str, Family>,
}

impl Scrape {
    /// A name that ends in `_total` is a counter.
    fn set(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) -> Result<()> {
        let (names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        if !self.families.contains_key(name) {
            let family = if name.ends_with("_total") {
                let counter = CounterVec::new(Opts::new(name, help), &names)?;
                self.registry.register(Box::new(counter.clone())).map(|()| Family::Counter(counter))
            } else {
                let gauge = GaugeVec::new(Opts::new(name, help), &names)?;
                self.registry.register(Box::new(gauge.clone())).map(|()| Family::Gauge(gauge))
            };
            self.families.insert(name, family?);
        }
        match &self.families[name] {
            Family::Counter(counter) => counter.get_metric_with_label_values(&values)?.inc_by(value),
            Family::Gauge(gauge) => gauge.get_metric_with_label_values(&values)?.set(value),
        }
        Ok(())
    }

    fn repository(&mut self, repository: &Repository) -> Result<()> {
        let head = repository.store.head();
        let status = repository.store.status();
        let live = repository.live().clone();
        let mut set = |name, help, labels: &[(&str, &str)], value: u64| {
            self.set(name, help, &[&[("repository", repository.name())], labels].concat(), value as f64)
        };
        let seconds =
            |time: Option<jiff::Timestamp>| time.map_or(0, |time| time.as_second().max(1).unsigned_abs());
        let or_zero = |count: Option<&u64>| count.copied().unwrap_or(0);

        for kind in ViolationKind::ALL {
            let label = [("kind", kind.name())];
            set(
                "open_incidents",
                "Incidents that are not acknowledged.",
                &label,
                or_zero(head.open_incidents.get(kind)),
            )?;
            set("violations_total", "Incidents ever opened.", &label, or_zero(head.incidents.get(kind)))?;
        }
        for verdict in Verdict::ALL {
            set(
                "polls_total",
                "Polls by verdict.",
                &[("verdict", verdict.name())],
                or_zero(live.polls.get(verdict)),
            )?;
        }
        for kind in WarningKind::ALL {
            set(
                "warnings_total",
                "New warnings.",
                &[("kind", kind.name())],
                or_zero(live.warnings.get(kind)),
            )?;
        }
        for role in ["root", "timestamp", "snapshot", "targets"] {
            let label = [("role", role)];
            let expiry = status.expiry.get(role);
            let expires = seconds(expiry.map(|it| it.expires));
            let first_seen = seconds(expiry.map(|it| it.first_seen));
            set(
                "metadata_expiry_timestamp_seconds",
                "When the role expires; 0 if unknown.",
                &label,
                expires,
            )?;
            set(
                "metadata_lifetime_seconds",
                "From when the role was first seen to its expiry.",
                &label,
                expires.saturating_sub(first_seen),
            )?;
        }
        for (kind, sources) in [("mirror", &repository.mirrors), ("peer", &repository.peers)] {
            for source in sources {
                let url = source.location.to_string();
                let labels = [("kind", kind), ("url", &url)];
                let last_poll = status.source(&url);
                set(
                    "source_up",
                    "1 if all that it served in the last poll was good.",
                    &labels,
                    last_poll.is_up.into(),
                )?;
                set(
                    "source_timestamp_version",
                    "The last authentic timestamp that it served.",
                    &labels,
                    last_poll.timestamp_version,
                )?;
                set(
                    "source_errors_total",
                    "Files that it failed to serve or served damaged.",
                    &labels,
                    source.errors.load(Relaxed),
                )?;
            }
        }
        for channel in ["notify_url", "notify_command"] {
            let is_used = repository.settings.channels.iter().any(|it| it.name() == channel);
            let backlog = if is_used { head.outbox.backlog(channel) } else { 0 };
            set(
                "notify_backlog_messages",
                "Messages that are not yet sent.",
                &[("channel", channel)],
                backlog,
            )?;
        }
        let report = status.report.as_ref();
        let passed = head.history.passed.as_ref();
        let fetched =
            repository.mirrors.iter().chain(&repository.peers).map(|source| source.bytes.load(Relaxed)).sum();
        let lag = repository
            .settings
            .export
            .as_ref()
            .map_or(0, |_| head.sequence().saturating_sub(repository.exported.load(Relaxed)));
        let export_failing = if live.leads() { live.has_a_failing_export() } else { status.export_failing };
        let single = [
            (
                "last_poll_timestamp_seconds",
                "When the last poll ended.",
                seconds(report.and_then(|report| report.polled_at)),
            ),
            (
                "last_ok_timestamp_seconds",
                "When a poll last found the current timestamp signed.",
                seconds(status.last_ok),
            ),
            (
                "poll_interval_seconds",
                "The configured interval, rounded up.",
                repository.settings.interval.as_secs_f64().ceil() as u64,
            ),
            (
                "signed_version",
                "The last timestamp version signed.",
                head.latest.as_ref().map_or(0, |it| it.timestamp_version),
            ),
            (
                "served_version",
                "The timestamp version that clients get.",
                repository.served(&head).map_or(0, |served| served.timestamp_version),
            ),
            (
                "clients_behind_since_timestamp_seconds",
                "Since when clients cannot get or use a signed timestamp; 0 if they can.",
                seconds(head.serving.behind_since()),
            ),
            ("observed_version", "The current authentic timestamp version.", status.observed_version),
            ("epoch", "The root version that began the epoch.", head.history.epoch.name),
            ("leaves", "Leaves in the last passed tree.", passed.map_or(0, |passed| passed.leaves)),
            ("warnings", "Warnings in the last report.", report.map_or(0, |report| report.warning_count)),
            ("skipped_timestamps_total", "Timestamp versions that were never audited.", head.skipped_total),
            (
                "root_key_changes_total",
                "New roots that changed a role's keys or threshold.",
                head.changes.root_key_changes_total,
            ),
            (
                "watched_changes_total",
                "Watched targets that were added, changed or removed.",
                head.changes.watched_changes_total,
            ),
            (
                "last_epoch_reset_timestamp_seconds",
                "When history last started again.",
                seconds(head.changes.last_epoch_reset),
            ),
            (
                "last_root_key_change_timestamp_seconds",
                "When a root last changed a role's keys or threshold.",
                seconds(head.changes.last_root_key_change),
            ),
            (
                "last_watched_change_timestamp_seconds",
                "When a watched target last changed.",
                seconds(head.changes.last_watched_change),
            ),
            (
                "watch_unknown_since_timestamp_seconds",
                "Since when it cannot be told what some watched path resolves to; 0 if it can.",
                seconds(repository.doubt_of_the_watch().map(|doubt| doubt.since)),
            ),
            ("fetched_bytes_total", "Bytes downloaded, after decompression.", fetched),
            (
                "store_bytes",
                "Size of the history on disk or in the database.",
                repository.store.size_on_disk(),
            ),
            ("local_error", LOCAL_ERROR, live.has_a_local_error().into()),
            ("leader", LEADER, live.leads().into()),
            ("export_lag_attestations", "Attestations that are not yet exported.", lag),
            ("export_failing", "1 if the last export failed.", export_failing.into()),
        ];
        single.into_iter().try_for_each(|(name, help, value)| set(name, help, &[], value))
    }
}
