//! Asks other auditors which root they have, and whether they vouch for the releases that clients may get.

use std::{
    collections::BTreeMap,
    pin::pin,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures_util::{StreamExt, future::join_all};
use tuf_auditor_client::{
    Auditors, Hearing, Outcome,
    fetch::{BRIEF_WAIT, Network},
};
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    limits::DEEPEST_JSON,
    quorum::{Candidate, Question},
    serving::{Event, Pace, Release, Serving, Setup},
    tuf::{KeySet, PublicKey, Root, Timestamp, Verified},
};

use super::peers::ask_peers;
use crate::{
    descriptors::pool,
    node::{Repository, Settings},
    runtime::runtime,
    store::Head,
};

/// Every poll reads the checkpoints, and must not wait long for an auditor that hangs.
const TIME_FOR_CHECKPOINTS: Duration = Duration::from_secs(3);

/// What the node remembers from poll to poll about its questions to other auditors.
#[derive(Default)]
pub struct Inquiry {
    /// When the other auditors were last asked, and the digest of the timestamp that was newest then.
    last: Option<(Instant, Digest)>,
    /// What the auditors of the quorum last said about the newest release that they were asked about.
    outcome: Option<Outcome>,
}

impl Inquiry {
    pub fn ask(&mut self, repository: &Repository, root: &Verified<Root>) -> Result<Vec<Event<'static>>> {
        let settings = &repository.settings;
        let head = &repository.store.head();
        let others = Questions { settings, setup: &repository.setup(root), root, head };
        let newest = head.serving.newest().map(|it| it.timestamp_sha256);
        // Asking an auditor about a timestamp that it has not signed makes it poll. Two nodes that asked in every poll
        // would therefore keep each other polling.
        let has_just_asked = self
            .last
            .is_some_and(|(time, about)| Some(about) == newest && time.elapsed() < settings.interval / 2);
        let mut releases = Vec::new();
        if !has_just_asked || head.serving.pace(jiff::Timestamp::now()) == Pace::Urgent {
            for release in head.serving.candidates().iter().filter(|it| others.needs_an_answer(it)) {
                releases.push((release, Timestamp::parse(release.timestamp.as_bytes(), DEEPEST_JSON)?));
            }
        }
        if releases.is_empty() && settings.auditors.is_none() {
            return Ok(Vec::new());
        }
        let mut networks = Networks { peers: repository.network.clone(), quorum: None };
        if let Some(auditors) = &settings.auditors {
            networks.quorum = Some((auditors, auditors.network()?.in_pool(pool())));
        }
        let questions = async {
            tokio::join!(
                others.ask_the_peers(&releases, &networks),
                others.ask_the_quorum(&releases, &networks)
            )
        };

        let (mut events, (of_the_peers, of_the_quorum)) =
            runtime()?.block_on(others.read_the_roots_during(questions, &networks));

        let (of_the_quorum, outcome) = of_the_quorum?;
        if !releases.is_empty() {
            self.last = newest.map(|newest| (Instant::now(), newest));
        }
        self.outcome = outcome.or(self.outcome.take());
        events.extend(of_the_peers.into_iter().chain(of_the_quorum));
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
            let found = current.signers(setup.root).len();
            let needed = setup.root.timestamp.threshold;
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
            let message = match current.is_disproved {
                true => format!(
                    "clients do not get timestamp version {version}, which an auditor of the quorum has proved a violation"
                ),
                false => {
                    format!("clients do not get timestamp version {version} until the quorum has signed it")
                }
            };
            warn(WarningKind::ShortOfQuorum, message + &answers);
        }
        warnings
    }
}

struct Questions<'a> {
    settings: &'a Settings,
    setup: &'a Setup<'a>,
    root: &'a Verified<Root>,
    head: &'a Head,
}

/// Peers and the quorum each have their own `ca_file`.
struct Networks<'a> {
    peers: Network,
    quorum: Option<(&'a Auditors, Network)>,
}

impl Questions<'_> {
    fn needs_an_answer(&self, release: &Release) -> bool {
        let has_peers = !self.settings.peers.is_empty();
        self.is_before_the_quorum(release) || (has_peers && !self.absent_co_auditors(release).is_empty())
    }

    /// Whether the quorum should be asked about this release. That goes on while the release is served, since an
    /// auditor may yet prove a violation, or move on to a release that this node lacks.
    fn is_before_the_quorum(&self, release: &Release) -> bool {
        self.setup.quorum.is_some() && !release.is_disproved
    }

    fn absent_co_auditors(&self, release: &Release) -> Vec<&PublicKey> {
        let co_auditors = self.head.co_auditors.configured(&self.settings.co_auditors);
        let absent = &(&co_auditors - &self.head.own_keys()) - &release.signers(self.setup.root);
        let keys = self.setup.root.timestamp.keys().map(|(_, key)| key);
        keys.filter(|key| absent.contains(&key.fingerprint())).collect()
    }

    /// Runs `questions`, and meanwhile reads the root versions in the checkpoints of the quorum's auditors, since a new
    /// root can come without a release. Once `questions` has ended, this waits only until it has as many checkpoints as
    /// the quorum needs.
    async fn read_the_roots_during<T>(
        &self,
        questions: impl Future<Output = T>,
        networks: &Networks<'_>,
    ) -> (Vec<Event<'static>>, T) {
        let (Some((auditors, network)), Some(quorum)) = (&networks.quorum, self.setup.quorum) else {
            return (Vec::new(), questions.await);
        };
        let mut checkpoints = pin!(auditors.checkpoints(network, TIME_FOR_CHECKPOINTS));
        let mut questions = pin!(questions);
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

    async fn ask_the_peers(
        &self,
        releases: &[(&Release, Timestamp)],
        networks: &Networks<'_>,
    ) -> Vec<Event<'static>> {
        let ask = async |(release, timestamp): &(&Release, Timestamp)| {
            let wanted = self.absent_co_auditors(release);
            let signatures = ask_peers(&networks.peers, &self.settings.peers, timestamp, wanted).await;
            Event::Answered {
                timestamp: timestamp.digest(),
                signatures,
                vouchers: KeySet::new(),
                outdated_by: KeySet::new(),
            }
        };
        join_all(releases.iter().map(ask)).await
    }

    /// Asks the quorum about the releases. Returns an event for each, and the auditors' replies about the newest.
    async fn ask_the_quorum(
        &self,
        releases: &[(&Release, Timestamp)],
        networks: &Networks<'_>,
    ) -> Result<(Vec<Event<'static>>, Option<Outcome>)> {
        let (Some((auditors, network)), Some(quorum)) = (&networks.quorum, self.setup.quorum) else {
            return Ok((Vec::new(), None));
        };
        let question = Question {
            quorum,
            recency: auditors.recency(),
            root: Some(self.root),
            auditors: &(&quorum.keys() | &self.head.auditor_keys(&self.settings.co_auditors)),
            // The peers supply signatures too, so root's threshold is checked by `Serving`, which has them all.
            needs_the_threshold: false,
        };
        // Wait only briefly for an auditor to sign, since the next poll asks again.
        let auditors = Auditors::clone(auditors).with_wait(BRIEF_WAIT);
        let mut hearing = Hearing::new(&auditors, network, question)?;
        let asked = Vec::from_iter(releases.iter().filter(|(release, _)| self.is_before_the_quorum(release)));
        for (release, timestamp) in &asked {
            hearing.consider(Candidate { timestamp: timestamp.clone(), snapshot: release.snapshot_sha256 });
        }
        hearing.run().await;
        let events = (0..asked.len()).map(|place| Event::of_a_tally(&hearing.tally, place)).collect();
        for place in 0..asked.len() {
            if let Some(proved) = hearing.tally.disproof(place) {
                tracing::error!("an auditor of the quorum has proved a violation: {proved}");
            }
        }
        Ok((events, asked.len().checked_sub(1).map(|newest| hearing.outcome(newest))))
    }
}
