//! Asks other auditors which root they have, and about the releases that lack their signatures.

use std::{
    collections::BTreeMap,
    pin::pin,
    time::{Duration, Instant},
};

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
    quorum::{Question, Voucher},
    serving::{Event, Pace, Release, Serving, Setup},
    store::Head,
    tuf::{KeySet, PublicKey, Timestamp},
};

/// Every poll reads the checkpoints, and must not wait long for an auditor that hangs.
const TIME_FOR_CHECKPOINTS: Duration = Duration::from_secs(3);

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
        let (others, newest) =
            (Questions { settings, setup, head }, head.serving.newest().map(|it| it.timestamp_sha256));
        // A question brings on a poll, so two nodes that asked in every poll would keep each other polling.
        let has_just_asked = self
            .last
            .is_some_and(|(time, about)| Some(about) == newest && time.elapsed() < settings.interval / 2);
        let mut lacking = Vec::new();
        if !has_just_asked || head.serving.pace(jiff::Timestamp::now()) == Pace::Urgent {
            lacking.extend(head.serving.candidates().iter().rev().filter(|it| others.lacks_something(it)));
        }
        if lacking.is_empty() && settings.auditors.is_none() {
            return Ok(Vec::new());
        }
        let mut networks = Networks { peers: settings.network()?, quorum: None };
        if let Some(auditors) = &settings.auditors {
            networks.quorum = Some((auditors, auditors.network()?));
        }
        let runtime = mirrors::runtime()?;
        let (mut events, answers) = runtime
            .block_on(others.read_the_roots_during(others.ask_about_each(&lacking, &networks), &networks));
        // A name lookup that hangs must not hold up the poll.
        runtime.shutdown_background();
        let (answered, outcomes): (Vec<_>, Vec<_>) = answers?.into_iter().unzip();
        if !lacking.is_empty() {
            self.last = newest.map(|newest| (Instant::now(), newest));
            self.outcome = outcomes.into_iter().next().flatten();
        }
        events.extend(answered);
        Ok(events)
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

    /// A root can come without a release. Once `questions` are answered, it waits only for as many checkpoints as the
    /// quorum needs.
    async fn read_the_roots_during<T>(
        &self,
        questions: impl Future<Output = T>,
        networks: &Networks<'_>,
    ) -> (Vec<Event<'static>>, T) {
        let (Some((auditors, network)), Some(quorum)) = (&networks.quorum, self.setup.quorum) else {
            return (Vec::new(), questions.await);
        };
        let (mut checkpoints, mut questions) =
            (pin!(auditors.checkpoints(network, TIME_FOR_CHECKPOINTS)), pin!(questions));
        let mut roots = BTreeMap::new();
        let answers = loop {
            tokio::select! {
                answers = &mut questions => break answers,
                Some((key, checkpoint)) = checkpoints.next() => roots.insert(key, checkpoint.root_version),
            };
        };
        while roots.len() < quorum.needed
            && let Some((key, checkpoint)) = checkpoints.next().await
        {
            roots.insert(key, checkpoint.root_version);
        }
        let event = |(key, version): (_, Option<u64>)| Some(Event::AuditorHasRoot { key, version: version? });
        (roots.into_iter().filter_map(event).collect(), answers)
    }

    /// Side by side. Once one is usable, the older ones no longer matter.
    async fn ask_about_each(
        &self,
        newest_first: &[&Release],
        networks: &Networks<'_>,
    ) -> Result<Vec<(Event<'static>, Option<Outcome>)>> {
        let mut questions =
            FuturesOrdered::from_iter(newest_first.iter().map(|it| self.ask_about(it, networks)));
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
            let (serving, quorum) = (&self.head.serving, auditors.quorum());
            let question = Question {
                timestamp: &timestamp,
                demands: serving.demands_for(release, self.setup, auditors.demands().max_age),
                needs_attestations: true,
                suffices: Some(&|vouchers| serving.is_vouched_for_by(&Voucher::keys(vouchers), &quorum)),
            };
            let auditors = Auditors::clone(auditors).with_wait(Duration::ZERO);
            let outcome = outcome.insert(auditors.ask(network, &question).await?);
            vouchers = Voucher::keys(&outcome.vouchers());
            signatures.extend(outcome.vouchers().into_iter().map(|voucher| (voucher.key, voucher.sig)));
        }

        let timestamp = release.timestamp_sha256;
        Ok((timestamp, Event::Answered { timestamp, signatures, vouchers }, outcome))
    }
}
