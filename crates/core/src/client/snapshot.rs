//! Sections 5.5.1 to 5.5.4 and 5.5.6: finds the snapshot that a timestamp names.

use super::{MetadataFolder, TrustStore, bounds::LIMITS};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Fault},
    remote::Remote,
    tuf::{MetaFile, Root, Snapshot, Verified},
};

pub(super) struct FoundSnapshot {
    pub snapshot: Verified<Snapshot>,
    pub bytes: Vec<u8>,
}

pub(super) struct SnapshotSearch<'a, R, F> {
    pub remote: &'a R,
    pub store: &'a TrustStore<'a, F>,
    pub root: &'a Verified<Root>,
    pub now: jiff::Timestamp,
}

impl<R: Remote, F: MetadataFolder> SnapshotSearch<'_, R, F> {
    /// Takes the stored snapshot if it is the one that the timestamp lists, and otherwise downloads it. `attested` is
    /// the digest that the auditors' quorum gave for it, if any.
    pub async fn find(&self, listed: &MetaFile, attested: Option<Digest>) -> Result<FoundSnapshot, Fault> {
        if let Some(bytes) = self.store.read("snapshot").await?
            && let Ok(snapshot) = self.check(&bytes, listed, attested)
        {
            return Ok(FoundSnapshot { snapshot, bytes });
        }
        let file = self.root.naming.role(listed.version, "snapshot");
        let found =
            self.remote.get(&file, LIMITS.snapshot.or_signed_length(listed.content.length), |bytes| {
                let snapshot = self.check(&bytes, listed, attested)?;
                Ok(FoundSnapshot { snapshot, bytes })
            });
        Ok(found.await.map_err(|problem| self.root.explain(problem))?)
    }

    fn check(
        &self,
        bytes: &[u8],
        listed: &MetaFile,
        attested: Option<Digest>,
    ) -> Checked<Verified<Snapshot>> {
        let snapshot =
            self.root.verify_snapshot(Snapshot::parse_listed(bytes, listed, LIMITS.json_depth)?)?;
        // The counter-signature covers only a version number here, and a thief can sign two such snapshots.
        if attested.is_some_and(|attested| attested != snapshot.envelope.digest()) {
            return Err(Cause::HashMismatch.because("this is not the snapshot that the auditors saw"));
        }
        snapshot.header.check_expiry("snapshot", self.now)?;
        Ok(snapshot)
    }
}
