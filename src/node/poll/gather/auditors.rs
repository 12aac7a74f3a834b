//! The peers and the auditors of the quorum, as places that have roots, timestamps and the files of their releases.

use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use tuf_auditor_client::{
    Auditors, Hearing,
    fetch::{Location, Network, Sources},
};
use tuf_auditor_core::{
    audit::{Attestation, Authentic, Checkpoint, Countersignature, History, PeerOffers, Trust},
    digest::Digest,
    fault::{Cause, Checked, Unverifiable, malformed},
    quorum::{Candidate, Question},
    tuf::FileName,
};

use super::timestamp_from;
use crate::{
    descriptors::pool,
    mirrors::Mirrors,
    node::{Repository, Settings},
};

pub struct OtherAuditors {
    /// The `metadata/` URLs of the peers, followed by those of the quorum's auditors.
    pub metadata: Mirrors,
    /// The repository's mirrors, followed by the sources of `metadata`.
    pub(super) with_the_mirrors: Mirrors,
    /// Each peer's `/v1/repositories/NAME`.
    peers: Vec<Mirrors>,
    /// The `metadata/` of each auditor of the quorum, if there is one.
    quorum: Option<Vec<Location>>,
}

/// Which other auditor offered a timestamp, and so how to learn which snapshot it audited behind that timestamp.
#[derive(Clone, Copy)]
pub(super) enum SeenBy {
    /// The peer with this index in `peers` offered it, and can be asked for its attestation.
    Peer(usize),
    Quorum {
        snapshot: Option<Digest>,
    },
}

/// The timestamps that the other auditors have signed last, and for each timestamp's digest, who offered it.
pub(super) type Offers = (PeerOffers, Vec<(Digest, SeenBy)>);

/// The `signed` part of what a peer says. A peer is taken at its word, as it is for its timestamp.
#[derive(Deserialize)]
struct PeersStatement<T> {
    signed: T,
}

impl OtherAuditors {
    /// None if the settings name neither peers nor a quorum.
    pub fn new(repository: &Repository, mirrors: &Mirrors, network: &Network) -> Result<Option<Self>> {
        let settings = &repository.settings;
        if settings.peers.is_empty() && settings.auditors.is_none() {
            return Ok(None);
        }
        let mut metadata = Sources::new(&repository.peers, network).of_auditors(&settings.peers);
        let mut quorum = None;
        if let Some(auditors) = &settings.auditors {
            let of_the_quorum = auditors.metadata(&auditors.network()?.in_pool(pool()));
            quorum = Some(of_the_quorum.locations().cloned().collect());
            metadata = metadata.and_then(&of_the_quorum).with_a_quorum_of(auditors.quorum().needed);
        }
        let peers = settings.peers.iter().map(|peer| {
            Mirrors::new(Sources::at(std::slice::from_ref(&peer.url), network).of_auditors([peer]))
        });
        Ok(Some(Self {
            with_the_mirrors: Mirrors::new(mirrors.sources.clone().and_then(&metadata))?,
            metadata: Mirrors::new(metadata)?,
            peers: peers.collect::<Result<_>>()?,
            quorum,
        }))
    }

    pub fn include_a_quorum(&self) -> bool {
        self.quorum.is_some()
    }

    pub(super) fn offers(&self, trust: Trust, history: &History, settings: &Settings) -> Result<Offers> {
        let limits = &settings.limits;
        let answers = self.metadata.answers(&FileName::timestamp(), limits.timestamp, |bytes, source| {
            timestamp_from(source, &bytes, trust, limits)
        });
        let mut offers = PeerOffers { is_behind_a_quorum: self.include_a_quorum(), ..PeerOffers::default() };
        let mut seen_by = Vec::new();
        for (peer, answer) in answers.iter().enumerate().take(self.peers.len()) {
            match answer {
                Ok(timestamp) => {
                    seen_by.push((timestamp.digest(), SeenBy::Peer(peer)));
                    offers.of_peers.push(timestamp.clone());
                }
                Err(problem) if history.is_starting() && offers.silence.is_none() => {
                    offers.silence = self.check_that_it_has_no_release(peer, problem, trust, settings).err();
                }
                Err(_) => {}
            }
        }
        if let Some(auditors) = &settings.auditors
            && let Some((timestamp, snapshot)) =
                self.news_of_the_quorum(auditors, &answers, trust, history)?
        {
            seen_by.insert(0, (timestamp.digest(), SeenBy::Quorum { snapshot }));
            offers.of_the_quorum = Some(timestamp);
        }
        Ok((offers, seen_by))
    }

    /// Succeeds if a peer that gave no timestamp under the present root really has no release to offer. A wrong URL
    /// gives the same `problem`, and so does a newer root that is hidden from this auditor, so this reads the peer's
    /// checkpoint to tell them apart.
    fn check_that_it_has_no_release(
        &self,
        peer: usize,
        problem: &Unverifiable,
        trust: Trust,
        settings: &Settings,
    ) -> Checked<()> {
        if !matches!(problem.cause, Cause::MissingFile | Cause::BadSignature) {
            return Err(problem.clone());
        }
        let get = |route| self.peers[peer].get(&FileName::changing(route), settings.limits.timestamp, Ok);
        let checkpoint = match get("checkpoint") {
            // A peer has no checkpoint until its first poll has ended. Its `key` route shows that the URL is right.
            Err(missing) if missing.cause == Cause::MissingFile => return get("key").map(drop),
            found => serde_json::from_slice::<PeersStatement<Checkpoint>>(&found?),
        };
        let checkpoint = checkpoint.map_err(|_| malformed("a peer's checkpoint cannot be read"))?.signed;
        match checkpoint.root_version.filter(|&theirs| theirs > trust.root.version()) {
            Some(theirs) => Err(problem
                .clone()
                .with_advice(format!("that peer has root version {theirs}, which no mirror gives"))),
            None if checkpoint.sequence > 0 && problem.cause == Cause::MissingFile => Err(problem.clone()),
            None => Ok(()),
        }
    }

    /// The newest timestamp among the `answers` that could follow the history and that the quorum has signed, with the
    /// digest of the snapshot that the quorum attested.
    fn news_of_the_quorum(
        &self,
        auditors: &Auditors,
        answers: &[Checked<Authentic>],
        trust: Trust,
        history: &History,
    ) -> Result<Option<(Authentic, Option<Digest>)>> {
        let mut news = Vec::new();
        let mut silent = Vec::new();
        for (location, answer) in self.metadata.sources.locations().zip(answers) {
            match answer {
                Ok(timestamp)
                    if self.is_in_the_quorum(location) && history.could_be_followed_by(timestamp) =>
                {
                    news.push(timestamp);
                }
                Err(problem) if problem.cause == Cause::Unreachable => silent.push(location.clone()),
                _ => {}
            }
        }
        if news.is_empty() {
            return Ok(None);
        }
        let quorum = &auditors.quorum();
        let question = Question {
            quorum,
            recency: auditors.recency(),
            root: Some(trust.root),
            auditors: &(&quorum.keys() | trust.auditors),
            needs_the_threshold: false,
        };
        let auditors = auditors.clone().with_wait(Duration::ZERO);
        let network = auditors.network()?.in_pool(pool());
        let mut hearing = Hearing::new(&auditors, &network, question)?;
        hearing.leave_out(&silent);
        for &timestamp in &news {
            hearing.consider(Candidate { timestamp: (**timestamp).clone(), snapshot: None });
        }
        self.metadata.block_on(hearing.run());
        Ok(hearing.tally.choice().and_then(|choice| {
            let chosen =
                news.into_iter().find(|it| it.digest() == hearing.tally.timestamp(choice.place).digest())?;
            Some((chosen.clone(), choice.snapshot))
        }))
    }

    fn is_in_the_quorum(&self, location: &Location) -> bool {
        self.quorum.iter().flatten().any(|member| member == location)
    }

    /// The digest of the snapshot that the peer or the quorum attested for `timestamp`. None if there is no
    /// attestation, or if it names no snapshot.
    pub(super) fn snapshot_of(
        &self,
        timestamp: &Authentic,
        seen_by: SeenBy,
        settings: &Settings,
    ) -> Checked<Option<Digest>> {
        let peer = match seen_by {
            SeenBy::Quorum { snapshot } => return Ok(snapshot),
            SeenBy::Peer(peer) => peer,
        };
        let file = FileName::changing(timestamp.digest().to_string()).inside("signatures");
        let read = |bytes: Vec<u8>| {
            let reply = serde_json::from_slice::<Countersignature>(&bytes);
            let entry = reply.and_then(|reply| {
                serde_json::from_str::<PeersStatement<Attestation>>(reply.attestation.get())
            });
            Ok(entry.map_err(|_| malformed("not a counter-signature"))?.signed.snapshot_sha256)
        };
        match self.peers[peer].get(&file, settings.limits.timestamp, read) {
            Err(problem) if problem.cause == Cause::MissingFile => Ok(None),
            seen => seen,
        }
    }
}
