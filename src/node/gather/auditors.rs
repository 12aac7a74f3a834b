//! The peers and the auditors of the quorum, as places that have roots, timestamps and the files of their releases.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use serde::Deserialize;

use crate::{
    audit::{Attestation, Authentic, Countersignature, PeerOffers, Trust},
    digest::Digest,
    fault::{Cause, Checked, malformed},
    fetch::{Location, Network, Sources},
    mirrors::Mirrors,
    node::{Repository, Settings},
    tuf::FileName,
};

pub struct OtherAuditors {
    /// Their `metadata/`, with the peers first.
    pub metadata: Mirrors,
    /// The repository's mirrors, and then the same.
    pub(super) with_the_mirrors: Mirrors,
    /// Each peer's `/v1/repositories/NAME`.
    peers: Vec<Mirrors>,
    /// The `metadata/` of each auditor of the quorum, if there is one.
    quorum: Option<Vec<Location>>,
}

/// What the other auditors have signed last, and for each of those timestamps the place of a peer that has.
pub(super) type Offers = (PeerOffers, Vec<(Digest, usize)>);

impl OtherAuditors {
    /// None if the settings name none.
    pub fn new(repository: &Repository, mirrors: &Mirrors, network: &Network) -> Result<Option<Self>> {
        let settings = &repository.settings;
        if settings.peers.is_empty() && settings.auditors.is_none() {
            return Ok(None);
        }
        let mut metadata = Sources::new(&repository.peers, network).of_auditors(&settings.peers);
        let mut quorum = None;
        if let Some(auditors) = &settings.auditors {
            let of_the_quorum = auditors.metadata(&auditors.network()?);
            quorum = Some(of_the_quorum.locations().cloned().collect());
            metadata = metadata.and_then(&of_the_quorum).with_a_quorum_of(auditors.quorum().needed);
        }
        let peers = settings.peers.iter().map(|peer| {
            mirrors.beside(Sources::at(std::slice::from_ref(&peer.url), network).of_auditors([peer]))
        });
        Ok(Some(Self {
            with_the_mirrors: mirrors.beside(mirrors.sources.clone().and_then(&metadata)),
            metadata: mirrors.beside(metadata),
            peers: peers.collect(),
            quorum,
        }))
    }

    pub fn include_a_quorum(&self) -> bool {
        self.quorum.is_some()
    }

    pub(super) fn offers(&self, trust: Trust, settings: &Settings) -> Offers {
        let limits = &settings.limits;
        let answers = self.metadata.answers(&FileName::timestamp(), limits.timestamp, |bytes, source| {
            let timestamp = trust.authenticate(&bytes, limits.json_depth)?;
            source.timestamp_version.store(timestamp.version(), Relaxed);
            Ok(timestamp)
        });
        let mut offers =
            PeerOffers { of_the_quorum: self.quorum.as_ref().map(|_| Vec::new()), ..Default::default() };
        let mut signed_by = Vec::new();
        for (place, (location, answer)) in self.metadata.sources.locations().zip(answers).enumerate() {
            let is_a_peer = place < self.peers.len();
            match answer {
                Ok(timestamp) => {
                    if let Some(of_the_quorum) =
                        offers.of_the_quorum.as_mut().filter(|_| self.is_in_the_quorum(location))
                    {
                        of_the_quorum.push(timestamp.clone());
                    }
                    if is_a_peer {
                        signed_by.push((timestamp.digest(), place));
                        offers.of_peers.push(timestamp);
                    }
                }
                // It has signed nothing yet, or nothing under the present keys.
                Err(problem) if matches!(problem.cause, Cause::MissingFile | Cause::BadSignature) => {}
                Err(problem) if is_a_peer => _ = offers.silence.get_or_insert(problem),
                Err(_) => {}
            }
        }
        (offers, signed_by)
    }

    fn is_in_the_quorum(&self, location: &Location) -> bool {
        self.quorum.iter().flatten().any(|member| member == location)
    }

    /// The snapshot that this peer saw behind the timestamp. A peer is taken at its word, as it is for the timestamp.
    pub(super) fn snapshot_seen_by(
        &self,
        peer: usize,
        timestamp: &Authentic,
        settings: &Settings,
    ) -> Checked<Option<Digest>> {
        #[derive(Deserialize)]
        struct Entry {
            signed: Attestation,
        }
        let file = FileName::changing(timestamp.digest().to_string()).inside("signatures");
        let read = |bytes: Vec<u8>| {
            let reply = serde_json::from_slice::<Countersignature>(&bytes);
            let entry = reply.and_then(|reply| serde_json::from_str::<Entry>(reply.attestation.get()));
            Ok(entry.map_err(|_| malformed("not a counter-signature"))?.signed.snapshot_sha256)
        };
        match self.peers[peer].get(&file, settings.limits.timestamp, read) {
            Err(problem) if problem.cause == Cause::MissingFile => Ok(None),
            seen => seen,
        }
    }
}
