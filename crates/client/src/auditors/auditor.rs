//! Reads one auditor's signed statements, from a node or from its export.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use ed25519_dalek::VerifyingKey;

use crate::{
    audit::{Attestation, Checkpoint, Statement},
    fault::{Cause, Checked},
    fetch::{Endpoint, Exchanged, Network},
    limits::{Limit, Limits},
    quorum::Log,
    tuf::{Canonical, Envelope, Json},
};

pub(super) const DEPTH: usize = Limits::DEFAULT.json_depth;
const LARGEST_REPLY: Limit = Limit::new(8 << 20, "the size of an auditor's reply");

pub(super) struct Auditor<'a> {
    pub network: &'a Network,
    pub endpoint: &'a Endpoint,
    /// For how long a request is tried again during an outage.
    pub wait: Duration,
    /// Set once the other auditors' answers have decided the outcome.
    pub is_not_needed: &'a AtomicBool,
}

impl Auditor<'_> {
    pub async fn exchange(&self, route: &str) -> Checked<Exchanged> {
        let wait = || if self.is_not_needed.load(Relaxed) { Duration::ZERO } else { self.wait };
        self.network.exchange(self.endpoint, route, LARGEST_REPLY, wait).await
    }

    async fn get<T>(&self, route: &str, read: impl FnOnce(&[u8]) -> Checked<T>) -> Checked<T> {
        let outcome = self.exchange(route).await.and_then(|answer| read(&answer.found()?));
        outcome.map_err(|problem| problem.at(format!("{}{route}", self.endpoint.url)))
    }

    pub async fn checkpoint(&self, key: &VerifyingKey) -> Checked<(Checkpoint, Envelope)> {
        self.get("checkpoint", |body| {
            let envelope = Envelope::parse(body, DEPTH)?;
            Ok((Checkpoint::verify(&envelope, key)?, envelope))
        })
        .await
    }

    /// The entries with these sequence numbers, not yet verified. An export ignores the query and has
    /// each entry as a file of its own.
    pub async fn entries(&self, first: u64, last: u64) -> Checked<Vec<Envelope>> {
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
            Err(problem) if problem.cause == Cause::MissingFile => BTreeMap::new(),
            page => page?,
        };
        let mut entries = Vec::new();
        for sequence in first..=last {
            entries.push(match page.remove(&sequence) {
                Some(entry) => entry,
                None => {
                    self.get(&format!("attestations/{sequence}"), |body| Envelope::parse(body, DEPTH)).await?
                }
            });
        }
        Ok(entries)
    }

    pub async fn log_after(&self, sequence: u64, key: &VerifyingKey) -> Checked<Log> {
        let (checkpoint, _) = self.checkpoint(key).await?;
        if checkpoint.sequence <= sequence {
            return Ok(Log { checkpoint, next: None });
        }
        let entry = self.entries(sequence + 1, sequence + 1).await?.remove(0);
        Ok(Log { checkpoint, next: Some(Attestation::verify(&entry, key)?) })
    }
}
