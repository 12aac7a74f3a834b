//! Reads one auditor's signed statements, from a node or from its export.

use std::{collections::BTreeMap, time::Duration};

use ed25519_dalek::VerifyingKey;
use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Countersignature, Statement},
    fault::{Cause, Checked, malformed},
    limits::{Limit, Limits},
    quorum::Testimony,
    serving::LAST_SIGNED_QUERY,
    tuf::{Canonical, Envelope, Json, PublicKey, Timestamp},
};

use crate::fetch::{Endpoint, Exchanged, Failure, Network};

pub(super) const DEPTH: usize = Limits::DEFAULT.json_depth;
const LARGEST_REPLY: Limit = Limit::new(8 << 20, "the size of an auditor's reply");

#[derive(Clone, Copy)]
pub(super) struct PinnedAuditor<'a> {
    pub network: &'a Network,
    pub endpoint: &'a Endpoint,
    /// For how long a request is tried again during an outage.
    pub wait: Duration,
}

/// What an auditor has made of a timestamp.
pub(super) enum Assessment {
    Signed {
        sig: String,
        testimony: Box<Testimony>,
    },
    /// The auditor has refused the timestamp. This holds the body of its answer.
    Refused(Vec<u8>),
    Unknown,
}

impl PinnedAuditor<'_> {
    async fn get_up_to<T>(
        &self,
        route: &str,
        limit: Limit,
        read: impl FnOnce(Vec<u8>) -> Checked<T>,
    ) -> Result<T, Failure> {
        let answer = self.network.exchange(self.endpoint, route, limit, self.wait).await;
        let outcome = answer.and_then(|answer| Ok(read(answer.found()?)?));
        outcome.map_err(|failure| failure.at(format!("{}{route}", self.endpoint.url)))
    }

    async fn get<T>(&self, route: &str, read: impl FnOnce(&[u8]) -> Checked<T>) -> Result<T, Failure> {
        self.get_up_to(route, LARGEST_REPLY, |body| read(&body)).await
    }

    pub async fn last_signed_timestamp(&self) -> Result<Vec<u8>, Failure> {
        let route = format!("metadata/timestamp.json?{LAST_SIGNED_QUERY}");
        self.get_up_to(&route, Limits::DEFAULT.timestamp, Ok).await
    }

    pub async fn evidence_against(&self, timestamp: &Timestamp, limit: Limit) -> Result<Vec<u8>, Failure> {
        self.get_up_to(&format!("evidence/{}", timestamp.digest()), limit, Ok).await
    }

    /// Asks whether the auditor has signed or refused the timestamp, and verifies a signature against `key`. The first
    /// request is not retried, so that the caller soon learns of an outage.
    pub async fn judgement_of(
        &self,
        timestamp: &Timestamp,
        key: &VerifyingKey,
    ) -> Result<Assessment, Failure> {
        let route = format!("signatures/{}", timestamp.digest());
        let body = match self.network.exchange(self.endpoint, &route, LARGEST_REPLY, Duration::ZERO).await {
            Ok(Exchanged::Found(body)) => body,
            Ok(Exchanged::Refused(body)) => return Ok(Assessment::Refused(body)),
            Err(failure) if failure.problem.cause == Cause::MissingFile => return Ok(Assessment::Unknown),
            Err(failure) => return Err(failure),
        };
        let Countersignature { sig, attestation, .. } =
            serde_json::from_slice(&body).map_err(|_| malformed("the reply is not a counter-signature"))?;
        if !PublicKey::Ed25519(*key).verifies(timestamp.envelope.message(), &sig) {
            return Err(Cause::BadSignature.because("the signature is not by the pinned key").into());
        }
        let envelope = Envelope::parse(attestation.get().as_bytes(), DEPTH)?;
        let attestation = Attestation::verify(&envelope, key)?;
        let (checkpoint, _) = self.checkpoint(key).await?;
        let mut next = None;
        if checkpoint.sequence > attestation.sequence {
            let entry = self.entry(attestation.sequence + 1).await?;
            next = Some(Attestation::verify(&entry, key)?);
        }
        let testimony = Testimony { attestation, attestation_sha256: envelope.digest(), checkpoint, next };
        Ok(Assessment::Signed { sig, testimony: Box::new(testimony) })
    }

    pub async fn checkpoint(&self, key: &VerifyingKey) -> Result<(Checkpoint, Envelope), Failure> {
        self.get("checkpoint", |body| {
            let envelope = Envelope::parse(body, DEPTH)?;
            Ok((Checkpoint::verify(&envelope, key)?, envelope))
        })
        .await
    }

    /// The entries with these sequence numbers, not yet verified. An export ignores the query and has
    /// each entry as a file of its own.
    pub async fn entries(&self, first: u64, last: u64) -> Result<Vec<Envelope>, Failure> {
        let numbered = |entry: Json| {
            let envelope = Envelope::parse(entry.to_standard().as_bytes(), DEPTH)?;
            let sequence = envelope.signed().object()?.required("sequence", Json::positive)?;
            Ok((sequence, envelope))
        };
        let route = format!("log?from={first}&limit={}", last - first + 1);
        let page = self
            .get(&route, |body| Canonical::parse(body, DEPTH)?.json().items()?.map(numbered).collect())
            .await;
        let mut page: BTreeMap<_, _> = match page {
            Err(failure) if failure.problem.cause == Cause::MissingFile => BTreeMap::new(),
            page => page?,
        };
        let mut entries = Vec::new();
        for sequence in first..=last {
            entries.push(match page.remove(&sequence) {
                Some(entry) => entry,
                None => self.entry(sequence).await?,
            });
        }
        Ok(entries)
    }

    async fn entry(&self, sequence: u64) -> Result<Envelope, Failure> {
        self.get(&format!("attestations/{sequence}"), |body| Envelope::parse(body, DEPTH)).await
    }
}
