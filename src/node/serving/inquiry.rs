//! Asks other auditors about the releases that lack their signatures.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, stream::FuturesOrdered};

use super::peers::ask_peers;
use crate::{
    audit::{Finding, Findings, WarningKind},
    client::{Auditors, Outcome},
    digest::Digest,
    fetch::Network,
    limits::DEEPEST_JSON,
    mirrors,
    node::Settings,
    quorum::{Demands, NodeDemands, Question, Voucher},
    serving::{Event, Pace, Release, Serving, Setup},
    store::Head,
    tuf::{KeySet, PublicKey, Timestamp},
};

/// How far a node that already serves a release may be behind its quorum and still move on. Caches lag, and a busy
/// repository would otherwise always be ahead.
const MOST_LAG: Duration = Duration::from_secs(600);

/// Lasts from poll to poll.
#[derive(Default)]
pub struct Inquiry {
    /// When the others were last asked, and the newest release then.
    last: Option<(Instant, Digest)>,
    /// What the auditors of the quorum said about that release.
    outcome: Option<Outcome>,
}

impl Inquiry {
    pub fn ask(&mut self, settings: &Settings, setup: &Setup, head: &Head) -> Result<Vec<Event<'static>>> {
        let Some(newest) = head.serving.newest() else { return Ok(Vec::new()) };
        // A question brings on a poll, so two nodes that asked in every poll would keep each other polling.
        let has_just_asked = self.last.is_some_and(|(time, about)| {
            about == newest.timestamp_sha256 && time.elapsed() < settings.interval / 2
        });
        if has_just_asked && head.serving.pace(jiff::Timestamp::now()) == Pace::Usual {
            return Ok(Vec::new());
        }
        let others = Questions { settings, setup, head };
        let mut lacking = Vec::from_iter(head.serving.candidates().iter().rev());
        lacking.retain(|release| others.lacks_something(release));
        if lacking.is_empty() {
            return Ok(Vec::new());
        }
        let runtime = mirrors::runtime()?;
        let answers = runtime.block_on(others.ask_about_each(lacking));
        // A name lookup that hangs must not hold up the poll.
        runtime.shutdown_background();
        let (answered, outcomes): (Vec<_>, Vec<_>) = answers?.into_iter().unzip();
        self.last = Some((Instant::now(), newest.timestamp_sha256));
        self.outcome = outcomes.into_iter().next().flatten();
        Ok(answered)
    }

    /// Why clients cannot get or use the current timestamp, although it is signed.
    pub fn shortfalls(&self, setup: &Setup, serving: &Serving, current: Option<Digest>) -> Findings {
        let mut warnings = Findings::default();
        let Some(current) = serving.newest().filter(|it| Some(it.timestamp_sha256) == current) else {
            return warnings;
        };
        let version = current.timestamp_version;
        let mut warn =
            |kind, message| warnings.add(Finding::warning(kind, version, Some("timestamp"), message));
        if !current.meets_the_threshold(setup.root) {
            let (found, needed) = (current.signers(setup.root).len(), setup.root.timestamp.threshold);
            let message = format!(
                "timestamp version {version} has {found} of the {needed} signatures that root asks for, so stock \
                 clients cannot use it; every co-auditor must sign it, and be among the peers"
            );
            warn(WarningKind::ShortOfThreshold, message);
        }
        if !serving.has_the_quorum(current, setup.quorum) {
            let replies = self.outcome.iter().flat_map(Outcome::replies);
            let answers =
                String::from_iter(replies.map(|reply| format!("; {}: {}", reply.url, reply.answer)));
            let message =
                format!("clients do not get timestamp version {version} until the quorum has signed it");
            warn(WarningKind::ShortOfQuorum, message + &answers);
        }
        warnings
    }
}

struct Questions<'a> {
    settings: &'a Settings,
    setup: &'a Setup<'a>,
    head: &'a Head,
}

/// Peers and the quorum each have their own `ca_file`.
struct Networks<'a> {
    peers: Network,
    quorum: Option<(&'a Auditors, Network)>,
}

impl Questions<'_> {
    fn lacks_something(&self, release: &Release) -> bool {
        let has_peers = !self.settings.peers.is_empty();
        !self.head.serving.has_the_quorum(release, self.setup.quorum)
            || (has_peers && !self.absent_co_auditors(release).is_empty())
    }

    fn absent_co_auditors(&self, release: &Release) -> Vec<&PublicKey> {
        let co_auditors = self.head.co_auditors.configured(&self.settings.co_auditors);
        let absent = &(&co_auditors - &self.head.own_keys()) - &release.signers(self.setup.root);
        let keys = self.setup.root.timestamp.keys().map(|(_, key)| key);
        keys.filter(|key| absent.contains(&key.fingerprint())).collect()
    }

    /// Side by side. Once one is usable, the older ones no longer matter.
    async fn ask_about_each(
        &self,
        newest_first: Vec<&Release>,
    ) -> Result<Vec<(Event<'static>, Option<Outcome>)>> {
        let settings = self.settings;
        let mut networks = Networks { peers: settings.network()?, quorum: None };
        if let Some(auditors) = &settings.auditors {
            networks.quorum = Some((auditors, auditors.network()?));
        }
        let mut questions =
            FuturesOrdered::from_iter(newest_first.into_iter().map(|it| self.ask_about(it, &networks)));
        let mut answers = Vec::new();
        let mut trial = self.head.serving.clone();
        while let Some(answer) = questions.next().await {
            let (release, event, outcome) = answer?;
            trial.step(event.clone(), self.setup, jiff::Timestamp::now());
            let answered = trial.candidates().iter().find(|it| it.timestamp_sha256 == release);
            let is_usable = answered
                .is_some_and(|it| trial.has_the_quorum(it, self.setup.quorum) && self.setup.is_usable(it));
            answers.push((event, outcome));
            if is_usable {
                break;
            }
        }
        Ok(answers)
    }

    async fn ask_about(
        &self,
        release: &Release,
        networks: &Networks<'_>,
    ) -> Result<(Digest, Event<'static>, Option<Outcome>)> {
        let (mut vouchers, mut outcome) = (KeySet::new(), None);
        let timestamp = Timestamp::parse(release.timestamp.as_bytes(), DEEPEST_JSON)?;
        let wanted = self.absent_co_auditors(release);
        let mut signatures = ask_peers(&networks.peers, &self.settings.peers, &timestamp, wanted).await;
        if let Some((auditors, network)) = &networks.quorum
            && !self.head.serving.has_the_quorum(release, self.setup.quorum)
        {
            let lag =
                if self.head.serving.served(self.setup.quorum).is_some() { MOST_LAG } else { Duration::ZERO };
            let of_a_node = Some(NodeDemands { snapshot: release.snapshot_sha256, lag });
            let (auditors, quorum) = (Auditors::clone(auditors).with_wait(Duration::ZERO), auditors.quorum());
            let question = Question {
                timestamp: &timestamp,
                demands: Demands { of_a_node, ..auditors.demands() },
                needs_attestations: true,
                suffices: Some(&|vouchers| quorum.is_met_by(&Voucher::keys(vouchers))),
            };
            let outcome = outcome.insert(auditors.ask(network, &question).await?);
            vouchers = Voucher::keys(&outcome.vouchers());
            signatures.extend(outcome.vouchers().into_iter().map(|voucher| (voucher.key, voucher.sig)));
        }

        let timestamp = release.timestamp_sha256;
        Ok((timestamp, Event::Answered { timestamp, signatures, vouchers }, outcome))
    }
}
