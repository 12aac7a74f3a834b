//! An export as seen from the history. Whatever is read of its log is compared with the history's own.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use ed25519_dalek::VerifyingKey;
use futures_util::future::join_all;
use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Statement},
    digest::Digest,
    limits::DEEPEST_JSON,
    tuf::{Envelope, Json},
};

use super::follow::export::bucket::Bucket;
use crate::{
    node::Repository,
    s3::Stored,
    store::{OldCopy, Store},
};

pub(super) struct Site {
    pub repository: Arc<Repository>,
    pub bucket: Bucket,
}

#[derive(Debug, thiserror::Error)]
#[error("{destination} holds another log, which differs at {path}; export to a new place")]
pub(super) struct AnotherLog {
    destination: String,
    path: String,
}

/// An attestation's place in a log. A checkpoint gives that of the last one.
#[derive(Clone, Copy)]
struct Position {
    sequence: u64,
    digest: Option<Digest>,
}

impl Site {
    /// None if the repository is not exported.
    pub fn of(repository: &Arc<Repository>) -> Result<Option<Self>> {
        let Some(destination) = &repository.settings.export else { return Ok(None) };
        Ok(Some(Self {
            bucket: Bucket::new(destination, repository.name())?,
            repository: repository.clone(),
        }))
    }

    pub async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.repository.store.clone();
        tokio::task::spawn_blocking(move || work(&store)).await?
    }

    /// Fails unless the export's log is this history's, or the start of it.
    pub async fn check_whose_it_is(&self) -> Result<()> {
        let end = self.repository.store.head().sequence();
        let mut paths =
            Vec::from([1, end.max(1), end + 1].map(|sequence| format!("attestations/{sequence}")));
        paths.dedup();
        paths.push("checkpoint".into());
        // Each is compared even if another cannot be read, and a proof outranks every other error.
        let errors =
            join_all(paths.iter().map(|path| self.read(path))).await.into_iter().filter_map(Result::err);
        errors.min_by_key(|error| !error.is::<OldCopy>()).map_or(Ok(()), Err)
    }

    pub async fn read(&self, path: &str) -> Result<Option<Stored>> {
        let stored = self.bucket.get(path).await?;
        if let Some(stored) = &stored
            && (path == "checkpoint" || path.starts_with("attestations/"))
        {
            let path = path.to_owned();
            let bytes = stored.bytes.clone();
            let key = self.repository.key;
            let destination = self.bucket.destination.to_string();
            self.with_store(move |store| compare(store, &key, &destination, &path, &bytes)).await?;
        }
        Ok(stored)
    }
}

fn compare(store: &Store, key: &VerifyingKey, destination: &str, path: &str, bytes: &[u8]) -> Result<()> {
    if is_ours(store, path, bytes)? {
        return Ok(());
    }
    // Another node may have signed and exported it just now.
    store.catch_up()?;
    if is_ours(store, path, bytes)? {
        return Ok(());
    }
    if let Some(position) = position_signed_by(key, bytes)
        && !is_in_the_log(store, position)?
    {
        let proof = format!("{path} of {destination}");
        let noted = store.commit(|transaction| {
            transaction.bar_a_key(const_hex::encode(key), proof.clone());
            Ok(())
        });
        noted.context(OldCopy::Proved(proof.clone()))?;
        bail!(OldCopy::Proved(proof));
    }
    bail!(AnotherLog { destination: destination.to_owned(), path: path.to_owned() })
}

fn position_signed_by(key: &VerifyingKey, bytes: &[u8]) -> Option<Position> {
    let statement = Envelope::parse(bytes, DEEPEST_JSON).ok()?;
    let is_signed =
        Attestation::verify(&statement, key).is_ok() || Checkpoint::verify(&statement, key).is_ok();
    position_of(&statement).filter(|_| is_signed)
}

fn is_ours(store: &Store, path: &str, bytes: &[u8]) -> Result<bool> {
    match path.strip_prefix("attestations/") {
        Some(sequence) => {
            Ok(store.attestation(sequence.parse()?)?.is_some_and(|own| own.get().as_bytes() == bytes))
        }
        None => match Envelope::parse(bytes, DEEPEST_JSON).ok().as_ref().and_then(position_of) {
            Some(position) => is_in_the_log(store, position),
            None => Ok(false),
        },
    }
}

fn position_of(statement: &Envelope) -> Option<Position> {
    let signed = statement.signed().object().ok()?;
    let digest = match signed.required("_type", Json::string).ok()? == Checkpoint::TYPE {
        true => signed.required("attestation_sha256", Json::digest).ok(),
        false => Some(statement.digest()),
    };
    Some(Position { sequence: signed.required("sequence", Json::unsigned).ok()?, digest })
}

fn is_in_the_log(store: &Store, position: Position) -> Result<bool> {
    let Some(own) = store.attestation(position.sequence)? else { return Ok(position.sequence == 0) };
    Ok(Some(Envelope::parse(own.get().as_bytes(), DEEPEST_JSON)?.digest()) == position.digest)
}
