//! Keeps what clients need to use a signed timestamp. Nothing is signed here.

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{Authentic, Cleared, SignedSnapshot, TimestampSource},
    round::{Gather, Memory, Subject},
    serving::{Event, Servable, StoredSnapshot},
    tuf::Signature,
};

use super::Committer;
use crate::{
    node::poll::gather::{Gatherer, Material},
    signer,
    store::Draft,
};

impl Committer<'_> {
    /// The stored file of the cleared release's snapshot: the one just fetched, or else the copy that the store has.
    /// The judge asks for no download if the timestamp's hashes show that the snapshot is the stored one.
    pub(super) fn snapshot_of(
        &self,
        cleared: &Cleared,
        material: &mut Material,
    ) -> Result<Option<StoredSnapshot>> {
        let Some(signed) = &cleared.passed().snapshot else { return Ok(None) };
        let stored = self.head.snapshot.as_ref().filter(|stored| stored.signed.digest() == signed.digest());
        Ok(material.store_snapshot(signed, stored)?.or_else(|| stored.cloned()))
    }

    /// Fetches the signed timestamp's snapshot again if the store has no copy that clients would accept. Store format 1
    /// kept no snapshot beside a tree, and new snapshot keys may have signed the same body afresh.
    pub fn keep_the_snapshot(&mut self, gatherer: &Gatherer, current: &Authentic) -> Result<()> {
        let passed = self.head.history.passed.as_ref();
        let Some(audited) = passed.and_then(|passed| passed.snapshot.as_ref()) else { return Ok(()) };
        if let Some(stored) = &self.head.snapshot
            && (current.pins_snapshot() || stored.signed.still_fits(current, self.root))
        {
            return Ok(());
        }
        let subject =
            Subject { timestamp: current, source: TimestampSource::Mirror, trust: self.judge().trust };
        let mut material = gatherer.new_material();
        let snapshot = match gatherer.snapshot(subject, &mut material) {
            Ok(signed) if signed.digest() == audited.digest() => {
                material.store_snapshot(&signed, self.head.snapshot.as_ref())?
            }
            _ => return Ok(()),
        };
        snapshot.map_or(Ok(()), |snapshot| self.keep_another_copy(snapshot, material.draft))
    }

    /// Replaces the stored copy of the audited snapshot with `file`, which must have the same signed part.
    pub fn replace_the_snapshot(&mut self, signed: SignedSnapshot, file: &Servable) -> Result<()> {
        let mut draft = self.writer.draft();
        let file = draft.put_servable(file)?;
        self.keep_another_copy(StoredSnapshot { signed, file }, draft)
    }

    fn keep_another_copy(&mut self, snapshot: StoredSnapshot, draft: Draft) -> Result<()> {
        self.commit(|this, transaction| {
            transaction.keep(draft);
            transaction.replace_the_snapshot(snapshot, &this.setup());
            Ok(())
        })
    }

    /// Gives the stored counter-signature of `current`, under the keyid that the present root gives its key.
    pub fn serve(&mut self, current: &Authentic) -> Result<Signature> {
        let latest = self.head.latest.as_ref().filter(|latest| latest.timestamp_sha256 == current.digest());
        let stored = &latest.context("the current timestamp is not the last signed one")?.countersignature;
        let own =
            Signature { keyid: signer::keyid(&self.signer.public, Some(self.root)), sig: stored.sig.clone() };
        let shown = Event::Shown { current, own: own.clone() };
        if own == *stored {
            self.writer.tell(vec![shown], &self.setup())?;
            self.head = self.store.head();
        } else {
            self.commit(|this, transaction| {
                transaction.tell(shown, &this.setup());
                transaction.put_the_last_countersignature(own.clone())
            })?;
        }
        Ok(own)
    }
}
