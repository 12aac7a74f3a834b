//! A repository's export, as seen from its history. Whatever is read of its log is compared with the history's own.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ed25519_dalek::VerifyingKey;
use futures_util::future::join_all;
use tuf_auditor_core::{
    audit::{Attestation, Checkpoint, Statement},
    digest::Digest,
    fault::Quoted,
    limits::DEEPEST_JSON,
    tuf::{Envelope, Json},
};

use super::{Repository, Settings};
use crate::{
    blobs::{
        Blobs, Bucket, Condition, Directory, Durability, FOR_EVER, JSON, Labels, REVALIDATE, Readers,
        StoredBlob, Version, Write,
    },
    store::{Claim, OldCopy, Store},
};

const LARGEST_FILE: u64 = 8 << 20;

pub(super) struct Site {
    pub repository: Arc<Repository>,
    pub claim: Claim,
    pub blobs: Box<dyn Blobs>,
    /// The URL in the settings.
    pub destination: String,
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

/// None if the repository is not exported. This contacts nobody.
pub(super) fn open_the_export(settings: &Settings) -> Result<Option<Box<dyn Blobs>>> {
    let Some(url) = settings.export.as_ref().map(|destination| &destination.0) else { return Ok(None) };
    let folder = format!("v1/repositories/{}", settings.name);
    Ok(Some(match url.to_file_path() {
        Ok(path) if url.scheme() == "file" => Box::new(Directory::new(path.join(folder), Readers::Everyone)),
        _ => Box::new(Bucket::new(url, &folder).with_context(|| format!("cannot export to {url}"))?),
    }))
}

pub(super) fn caching_of(path: &str) -> &'static str {
    if path.starts_with("metadata/tiles/") {
        return FOR_EVER;
    }
    let is_lasting = path.starts_with("signatures/") || path.starts_with("attestations/");
    if is_lasting { "public, max-age=60" } else { REVALIDATE }
}

impl Site {
    pub fn open(repository: Arc<Repository>, claim: Claim) -> Result<Self> {
        let export = open_the_export(&repository.settings)?.zip(repository.settings.export.as_ref());
        let (blobs, destination) = export.context("the repository has no export")?;
        Ok(Self { destination: destination.to_string(), repository, claim, blobs })
    }

    pub fn store(&self) -> &Store {
        &self.repository.store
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

    pub async fn read(&self, path: &str) -> Result<Option<StoredBlob>> {
        let stored = self.blobs.get(path, LARGEST_FILE).await.with_context(|| self.cannot_read(path))?;
        if let Some(stored) = &stored
            && (path == "checkpoint" || path.starts_with("attestations/"))
        {
            self.compare_with_the_log(path, &stored.bytes)?;
        }
        Ok(stored)
    }

    pub async fn has(&self, path: &str) -> Result<bool> {
        Ok(self.blobs.modified(path).await.with_context(|| self.cannot_read(path))?.is_some())
    }

    /// Writes a JSON file durably.
    pub async fn put(&self, path: &str, bytes: Vec<u8>, condition: Condition) -> Result<Version> {
        let labels = Labels { content_type: JSON, caching: caching_of(path) };
        let write = Write { condition, durability: Durability::Now, labels };
        self.blobs.put(path, bytes, write).await.with_context(|| self.cannot_export(path))
    }

    /// Removes a file that clients must no longer get.
    pub async fn withdraw(&self, path: &str) -> Result<()> {
        self.blobs.remove(path, Durability::Now).await.with_context(|| {
            format!("the auditor must be allowed to delete the withdrawn {path} from {}", self.destination)
        })
    }

    /// Call it between a read and its write. A later leader's write then makes this one fail, however long it takes.
    pub fn confirm_the_lead(&self) -> Result<()> {
        self.store().catch_up()?;
        ensure!(self.claim.is_held(), "another node exports the repository now");
        Ok(())
    }

    fn cannot_read(&self, path: &str) -> String {
        format!("cannot read {} in {}", Quoted(path), self.destination)
    }

    pub fn cannot_export(&self, path: &str) -> String {
        format!("cannot export {} to {}", Quoted(path), self.destination)
    }

    fn compare_with_the_log(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let store = self.store();
        if is_ours(store, path, bytes)? {
            return Ok(());
        }
        // Another node may have signed and exported it just now.
        store.catch_up()?;
        if is_ours(store, path, bytes)? {
            return Ok(());
        }
        if let Some(position) = position_signed_by(&self.repository.key, bytes)
            && !is_in_the_log(store, position)?
        {
            let proof = format!("{path} of {}", self.destination);
            let barred = self.claim.bar_a_key(const_hex::encode(self.repository.key), proof.clone());
            barred.context(OldCopy::Proved(proof.clone()))?;
            bail!(OldCopy::Proved(proof));
        }
        bail!(AnotherLog { destination: self.destination.clone(), path: path.to_owned() })
    }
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
