//! The check behind `verify`, for a program that keeps its own TUF client.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use tuf_auditor_core::{
    digest::Digest,
    limits::Limits,
    quorum::{Candidate, Question},
    tuf::{KeySet, PublicKey, Root, Snapshot, Timestamp, Verified},
};

use super::{Answer, Auditors, Hearing, Outcome, Pinned, Reply, auditor::DEPTH};
use crate::{Error, fetch::trust_root, local};

/// The top-level metadata that another TUF client has accepted.
#[derive(Clone, Debug)]
#[must_use]
pub struct Metadata {
    timestamp: Timestamp,
    snapshots: Vec<Snapshot>,
    root: Option<CallersRoot>,
}

#[derive(Clone, Debug)]
enum CallersRoot {
    Named(Verified<Root>),
    /// A root that was found beside the timestamp, and the path of its file. It may belong to another repository.
    FoundBeside(Verified<Root>, PathBuf),
}

impl Metadata {
    /// From the bytes of a `timestamp.json`.
    ///
    /// # Errors
    /// If they are not a timestamp.
    pub fn new(timestamp: &[u8]) -> Result<Self, Error> {
        let timestamp = Timestamp::parse(timestamp, DEPTH)
            .map_err(|problem| Error::new(problem.at("not a TUF timestamp")))?;
        Ok(Self { timestamp, snapshots: Vec::new(), root: None })
    }

    /// Reads a `timestamp.json`, and what a client or a repository keeps beside it: `snapshot.json` or
    /// `N.snapshot.json`, and `root.json` if there is a `targets.json` too and it accepts the timestamp.
    ///
    /// # Errors
    /// If the file cannot be read, or is not a timestamp.
    pub fn from_file(timestamp: impl AsRef<Path>) -> Result<Self, Error> {
        let path = timestamp.as_ref();
        let text = local::read_text(path).map_err(Error::new)?;
        let mut metadata = Self::new(text.as_bytes()).map_err(|error| error.at(path.display()))?;
        let beside = |name: &str| local::read_text(&local::folder_of(path).join(name)).ok();
        if let Some(listed) = metadata.timestamp.snapshot().filter(|listed| !listed.content.is_pinned()) {
            let names = ["snapshot.json".to_owned(), format!("{}.snapshot.json", listed.version)];
            let texts = names.iter().filter_map(|name| beside(name));
            metadata.snapshots =
                texts.filter_map(|text| Snapshot::parse(text.as_bytes(), DEPTH).ok()).collect();
        }
        // A client's folder has both `targets.json` and `root.json`, and it keeps them up to date. A root without a
        // `targets.json` may be the one that the client started from years ago.
        if local::folder_of(path).join("targets.json").is_file() {
            let root = beside("root.json").and_then(|text| Root::trust(text.as_bytes(), DEPTH).ok());
            metadata.root =
                root.map(|root| CallersRoot::FoundBeside(root, local::folder_of(path).join("root.json")));
        }
        Ok(metadata)
    }

    /// The snapshot that the client uses. It is needed where the timestamp has no hash of it, as with Sigstore.
    ///
    /// # Errors
    /// If the bytes are not a snapshot.
    pub fn with_snapshot(self, snapshot: &[u8]) -> Result<Self, Error> {
        let snapshot = Snapshot::parse(snapshot, DEPTH)
            .map_err(|problem| Error::new(problem.at("not a TUF snapshot")))?;
        Ok(Self { snapshots: vec![snapshot], ..self })
    }

    /// The client's newest root. An auditor that knows a newer one does not count, and proofs are checked against it.
    ///
    /// # Errors
    /// If the bytes are not a root that its own keys have signed.
    pub fn with_root(self, root: &[u8]) -> Result<Self, Error> {
        let root = trust_root(&String::from_utf8_lossy(root), "not a usable root", &Limits::DEFAULT);
        Ok(Self { root: Some(CallersRoot::Named(root.map_err(Error::new)?)), ..self })
    }

    /// The digest of the snapshot that the auditors must also vouch for. None if the timestamp has the snapshot's
    /// hashes, or names no snapshot.
    fn snapshot_to_check(&self) -> anyhow::Result<Option<Digest>> {
        let Some(listed) = self.timestamp.snapshot().filter(|listed| !listed.content.is_pinned()) else {
            return Ok(None);
        };
        let version = listed.version;
        let named = self.snapshots.iter().filter(|snapshot| snapshot.header.version == version);
        let mut digests = named.map(|snapshot| snapshot.envelope.digest());
        let first = digests.next().with_context(|| {
            format!(
                "the timestamp names snapshot version {version} without a hash, so its signatures do not cover that \
                 file; give that version with --snapshot, or put it beside the timestamp as snapshot.json"
            )
        })?;
        ensure!(
            digests.all(|other| other == first),
            "snapshot.json and {version}.snapshot.json beside the timestamp differ; name the one in use with --snapshot"
        );
        Ok(Some(first))
    }

    fn root(&self, auditors: &KeySet) -> anyhow::Result<Option<&Verified<Root>>> {
        let check =
            |root: &Root| root.timestamp.check_without(&self.timestamp.envelope, "timestamp", auditors);
        match &self.root {
            None => Ok(None),
            Some(CallersRoot::FoundBeside(root, _)) => Ok(check(root).is_ok().then_some(root)),
            // Proofs are checked against this root, and none could hold if it is not this release's, so that is an
            // error.
            Some(CallersRoot::Named(root)) => check(root)
                .map(|_| Some(root))
                .context("the root does not accept the timestamp; give the newest root that the client has"),
        }
    }
}

impl Auditors {
    /// As [`Self::verify_metadata`], for the bytes of a `timestamp.json` that has the hashes of its snapshot.
    ///
    /// # Errors
    /// If the bytes are not such a timestamp, or TLS cannot be set up.
    pub async fn verify(&self, timestamp: &[u8]) -> Result<Outcome, Error> {
        self.verify_metadata(&Metadata::new(timestamp)?).await
    }

    /// Asks the auditors whether they vouch for this release now.
    ///
    /// This adds to a TUF client's checks: it verifies neither the repository's signatures nor expiry.
    /// It must run inside a Tokio runtime.
    ///
    /// # Errors
    /// If the timestamp has no hash of its snapshot and that was not given, or TLS cannot be set up.
    pub async fn verify_metadata(&self, metadata: &Metadata) -> Result<Outcome, Error> {
        self.hear_about(metadata).await.map_err(Error::new)
    }

    async fn hear_about(&self, metadata: &Metadata) -> anyhow::Result<Outcome> {
        let snapshot = metadata.snapshot_to_check()?;
        let quorum = &self.quorum();
        let auditors = &quorum.keys();
        let root = metadata.root(auditors)?;
        let question = Question { quorum, recency: self.recency, root, auditors, needs_the_threshold: false };
        let network = self.network()?;
        let mut hearing = Hearing::new(self, &network, question)?;
        hearing.consider(Candidate { timestamp: metadata.timestamp.clone(), snapshot });
        hearing.run().await;
        let outcome = hearing.outcome(0);
        if let (Some(root), Some(CallersRoot::FoundBeside(_, file))) = (root, &metadata.root)
            && !outcome.has_quorum()
        {
            tracing::warn!(
                "the root here is version {} in {}; --root names another",
                root.version(),
                file.display()
            );
        }
        Ok(outcome)
    }

    /// Counts only the counter-signatures in the file, and uses no network. So it shows that the release was audited,
    /// and not that it is the newest.
    ///
    /// # Errors
    /// If the bytes are not a timestamp. Also if it has no hash of its snapshot, or `max_age` or `max_lag` is set, since
    /// none of those can be checked offline.
    pub fn verify_offline(&self, timestamp: &[u8]) -> Result<Outcome, Error> {
        let timestamp = Metadata::new(timestamp)?.timestamp;
        let obstacle = if self.recency != Default::default() {
            Some("max_age and max_lag cannot be checked offline; use an auditors file without them")
        } else if timestamp.names_snapshot_loosely() {
            Some(
                "the timestamp has no hash of its snapshot, which cannot be checked offline; ask the auditors or their exports",
            )
        } else {
            None
        };
        if let Some(obstacle) = obstacle {
            return Err(Error::new(anyhow!(obstacle)));
        }
        self.require_one_repository().map_err(Error::new)?;
        let envelope = &timestamp.envelope;
        let has_signed = |pinned: &Pinned| {
            envelope
                .signatures
                .iter()
                .any(|it| PublicKey::Ed25519(pinned.key).verifies(envelope.message(), &it.sig))
        };
        let signers: KeySet =
            self.pinned.iter().filter(|pinned| has_signed(pinned)).map(Pinned::fingerprint).collect();
        let reply = |pinned: &Pinned| {
            let answer =
                if signers.contains(&pinned.fingerprint()) { Answer::Signed } else { Answer::Unknown };
            Reply { url: pinned.url(), answer, history_from: None }
        };
        let quorum = self.quorum();
        Ok(Outcome {
            needed: quorum.needed,
            signed: quorum.auditors_among(&signers),
            has_quorum: quorum.is_met_by(&signers),
            disproof: None,
            replies: self.pinned.iter().map(reply).collect(),
        })
    }
}
