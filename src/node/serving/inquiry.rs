//! Asks other auditors about the releases that lack their signatures.

use std::time::Instant;

use anyhow::Result;
use futures_util::{StreamExt, stream::FuturesOrdered};

use super::{Choice, Pace, peers::ask_peers};
use crate::{
    digest::Digest,
    fetch::{self, Network},
    limits::DEEPEST_JSON,
    store::{Head, Release},
    tuf::{PublicKey, Signature, Timestamp},
};

/// Lasts from poll to poll.
#[derive(Default)]
pub struct Inquiry {
    /// When the others were last asked, and the newest release then.
    last: Option<(Instant, Digest)>,
}

impl Inquiry {
    /// Gives the releases that were asked about, with what they have gained.
    pub fn ask(&mut self, choice: &Choice, head: &Head) -> Result<Vec<Release>> {
        let Some(newest) = head.releases.newest() else { return Ok(Vec::new()) };
        // A question brings on a poll, so two nodes that asked in every poll would keep each other polling.
        let has_just_asked = self.last.is_some_and(|(time, about)| {
            about == newest.timestamp_sha256 && time.elapsed() < choice.settings.interval / 2
        });
        if has_just_asked && Pace::of(&head.releases, choice.now) == Pace::Usual {
            return Ok(Vec::new());
        }
        let errand = Errand { choice, head };
        let lacking =
            Vec::from_iter(head.releases.candidates().iter().rev().filter(|it| errand.lacks_something(it)));
        if lacking.is_empty() {
            return Ok(Vec::new());
        }
        self.last = Some((Instant::now(), newest.timestamp_sha256));
        let runtime = fetch::runtime()?;
        let answered = runtime.block_on(errand.ask_about_each(lacking));
        // A name lookup that hangs must not hold up the poll.
        runtime.shutdown_background();
        answered
    }
}

struct Errand<'a> {
    choice: &'a Choice<'a>,
    head: &'a Head,
}

impl Errand<'_> {
    fn lacks_something(&self, release: &Release) -> bool {
        !self.choice.settings.peers.is_empty() && !self.absent_co_auditors(release).is_empty()
    }

    fn absent_co_auditors(&self, release: &Release) -> Vec<&PublicKey> {
        let co_auditors = self.head.co_auditors.configured(&self.choice.settings.co_auditors);
        let absent = &(&co_auditors - &self.head.own_keys()) - &self.choice.signers(release);
        let keys = self.choice.root.timestamp.keys().map(|(_, key)| key);
        keys.filter(|key| absent.contains(&key.fingerprint())).collect()
    }

    /// Side by side. Once one is usable, the older ones no longer matter.
    async fn ask_about_each(&self, newest_first: Vec<&Release>) -> Result<Vec<Release>> {
        let settings = self.choice.settings;
        let network = Network::new(settings.timeout, settings.ca_file.as_deref())?;
        let mut questions =
            FuturesOrdered::from_iter(newest_first.into_iter().map(|it| self.ask_about(it, &network)));
        let mut answered = Vec::new();
        while let Some(release) = questions.next().await {
            let release = release?;
            let is_usable = self.choice.meets_the_threshold(&release);
            answered.push(release);
            if is_usable {
                break;
            }
        }
        Ok(answered)
    }

    async fn ask_about(&self, release: &Release, network: &Network) -> Result<Release> {
        let mut timestamp = Timestamp::parse(release.timestamp.as_bytes(), DEEPEST_JSON)?;
        let wanted = self.absent_co_auditors(release);
        let signatures = ask_peers(network, &self.choice.settings.peers, &timestamp, wanted).await;

        let label =
            |(key, sig)| Some(Signature { keyid: self.choice.root.timestamp.keyid_of(key)?.into(), sig });
        timestamp.envelope.merge_signatures(signatures.into_iter().filter_map(label));
        Ok(Release { timestamp: timestamp.envelope.to_json(), ..release.clone() })
    }
}
