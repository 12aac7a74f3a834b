//! Keeps what clients need to use a signed timestamp. Nothing is signed here.

use anyhow::{Context, Result};

use super::Committer;
use crate::{
    audit::{Authentic, Cleared, SignedSnapshot, Source, key_fingerprint},
    digest::Digest,
    limits::DEEPEST_JSON,
    node::{
        gather::{Gatherer, Material},
        serving::Choice,
    },
    round::{Gather, Memory, Subject},
    serving::{Release, StoredSnapshot},
    signer,
    store::{Draft, Head, Latest},
    tuf::{KeySet, Signature},
};

impl Committer<'_> {
    pub(super) fn choice(&self, current: Option<Digest>) -> Choice<'_> {
        Choice::new(self.root, self.settings, current)
    }

    /// The judge has no snapshot fetched if hashes show that it is the stored one.
    pub(super) fn snapshot_of(
        &self,
        cleared: &Cleared,
        material: &mut Material,
    ) -> Result<Option<StoredSnapshot>> {
        let Some(signed) = &cleared.passed().snapshot else { return Ok(None) };
        let stored = self.head.snapshot.as_ref().filter(|stored| stored.signed.digest() == signed.digest());
        Ok(material.store_snapshot(signed, stored)?.or_else(|| stored.cloned()))
    }

    /// For a timestamp that is being signed. Its text gets the signature when that is written.
    pub(super) fn add_release(&self, head: &mut Head, cleared: &Cleared, tree: Option<Digest>) {
        let (timestamp, epoch) = (cleared.timestamp(), head.epoch_of_the_leaves());
        head.releases.add(Release {
            timestamp_version: timestamp.version(),
            timestamp_sha256: timestamp.digest(),
            timestamp: timestamp.envelope.to_json(),
            signed_at: jiff::Timestamp::now(),
            tree,
            epoch,
            snapshot_sha256: cleared.passed().snapshot.as_ref().map(SignedSnapshot::digest),
            snapshot: head.snapshot.clone(),
            roles: head.roles.clone().filter(|roles| (roles.tree, roles.epoch) == (tree, epoch)),
            vouchers: KeySet::new(),
        });
        // Clients do not follow a catch-up through the old releases.
        if cleared.source() == Source::Mirror {
            let signed_by = Some(key_fingerprint(&self.signer.public));
            Choice { signed_by, ..self.choice(Some(timestamp.digest())) }.apply(&mut head.releases);
        }
    }

    /// Fetches the signed timestamp's snapshot again if the store has no copy that clients would accept. Format 1
    /// kept none beside a tree, and new snapshot keys may have signed the same body afresh.
    pub fn keep_the_snapshot(&mut self, gatherer: &Gatherer, current: &Authentic) -> Result<()> {
        let passed = self.head.history.passed.as_ref();
        let Some(audited) = passed.and_then(|passed| passed.snapshot.as_ref()) else { return Ok(()) };
        if let Some(stored) = &self.head.snapshot
            && (current.pins_snapshot() || stored.signed.still_fits(current, self.root))
        {
            return Ok(());
        }
        let subject = Subject { timestamp: current, source: Source::Mirror, trust: self.judge().trust };
        let mut material = gatherer.new_material();
        let snapshot = match gatherer.snapshot(subject, &mut material) {
            Ok(signed) if signed.digest() == audited.digest() => {
                material.store_snapshot(&signed, self.head.snapshot.as_ref())?
            }
            _ => return Ok(()),
        };
        snapshot.map_or(Ok(()), |snapshot| self.keep_another_copy(snapshot, material.draft))
    }

    /// `bytes` have the same signed part as the audited snapshot.
    pub fn replace_the_snapshot(&mut self, signed: SignedSnapshot, bytes: &[u8]) -> Result<()> {
        let mut draft = self.store.draft();
        let file = draft.put_file(bytes)?;
        self.keep_another_copy(StoredSnapshot { signed, file }, draft)
    }

    fn keep_another_copy(&mut self, snapshot: StoredSnapshot, draft: Draft) -> Result<()> {
        self.commit(|_, transaction| {
            transaction.keep(draft);
            transaction.head.releases.attach_snapshot(&snapshot);
            transaction.head.snapshot = Some(snapshot);
            Ok(())
        })
    }

    /// Gives the stored counter-signature of `current`. A new root may have relabelled the keys since it was
    /// made, or the repository may have added signatures.
    pub fn serve(&mut self, current: &Authentic) -> Result<Signature> {
        let latest = self.head.latest.clone().filter(|latest| latest.timestamp_sha256 == current.digest());
        let latest = latest.context("the current timestamp is not the last signed one")?;
        let countersignature = Signature {
            keyid: signer::keyid(&self.signer.public, Some(self.root)),
            ..latest.countersignature.clone()
        };
        let mut envelope = current.envelope.clone();
        if let Ok(served) = self.judge().trust.authenticate(latest.timestamp.as_bytes(), DEEPEST_JSON) {
            envelope.merge_signatures(served.envelope.signatures.clone());
        }
        envelope.merge_signatures([countersignature.clone()]);
        let timestamp = envelope.to_json();
        if timestamp != latest.timestamp {
            let updated = Latest { countersignature: countersignature.clone(), timestamp, ..latest };
            self.commit(|this, transaction| {
                transaction.put_latest(updated)?;
                // The new labels and the root that gives them go out together.
                this.choice(Some(current.digest())).apply(&mut transaction.head.releases);
                Ok(())
            })?;
        }
        Ok(countersignature)
    }
}
