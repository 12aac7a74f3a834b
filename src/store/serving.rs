//! The changes of a history that its clients may notice. Each is an event for [`Serving`](super::Serving).

use anyhow::{Context, Result};
use serde_json::value::RawValue;
use tuf_auditor_core::{
    serving::{Audited, Event, Setup},
    tuf::Signature,
};

use super::{
    FullExport, LooseOwner, PendingSignature, StoredSnapshot, Transaction, VerifiedRoles, Writer,
    records::{self, Signed},
};

impl Writer<'_> {
    /// Applies the events to the serving state. It commits only if they change that state, so that an idle poll commits
    /// nothing.
    pub fn tell(&self, events: Vec<Event>, setup: &Setup) -> Result<()> {
        let head = self.store().head();
        let now = jiff::Timestamp::now();
        let mut trial = head.serving.clone();
        events.iter().for_each(|event| trial.step(event.clone(), setup, now));
        if trial == head.serving {
            return Ok(());
        }
        self.commit(|transaction| {
            events.into_iter().for_each(|event| transaction.tell(event, setup));
            Ok(())
        })
    }
}

impl Transaction<'_> {
    pub fn tell(&mut self, event: Event, setup: &Setup) {
        self.head.serving.step(event, setup, jiff::Timestamp::now());
        // The release may have gained co-auditors' signatures, so copy its timestamp's text to the end of the log.
        if let (Some(latest), Some(newest)) = (&mut self.head.latest, self.head.serving.newest())
            && latest.timestamp_sha256 == newest.timestamp_sha256
        {
            latest.timestamp = newest.timestamp.clone();
        }
    }

    pub fn append_to_log(
        &mut self,
        pending: PendingSignature,
        audited: Audited,
        setup: &Setup,
    ) -> Result<()> {
        let PendingSignature { latest, attestation } = pending;
        self.put(records::log_key(latest.sequence), &RawValue::from_string(attestation)?)?;
        let countersignature = latest.countersignature.clone();
        let timestamp = latest.timestamp.clone();
        self.head.latest = Some(latest);
        self.tell(Event::Signed(audited, timestamp), setup);
        self.put_the_last_countersignature(countersignature)
    }

    /// Stores the counter-signature of the last signed timestamp. This is called again when a new root gives the
    /// auditor's key another keyid.
    pub fn put_the_last_countersignature(&mut self, signature: Signature) -> Result<()> {
        let latest = self.head.latest.as_mut().context("nothing is signed")?;
        latest.countersignature = signature.clone();
        let key = records::signed_key(latest.timestamp_sha256);
        let sequence = latest.sequence;
        self.put(key, &Signed { signature, sequence, withdrawn: false })
    }

    /// Replaces the stored file of the last passed snapshot with another copy that has the same signed part.
    pub fn replace_the_snapshot(&mut self, snapshot: StoredSnapshot, setup: &Setup) {
        self.head.snapshot = Some(snapshot.clone());
        self.tell(Event::SnapshotCopied(snapshot), setup);
    }

    /// Stores the role files of a deep audit. `held` are the last good files of the roles that it could not verify.
    pub fn keep_roles(&mut self, roles: VerifiedRoles, held: Option<VerifiedRoles>, setup: &Setup) {
        self.head.roles = Some(roles.clone());
        self.head.held_roles = held;
        self.head.loose.remove(&LooseOwner::Roles);
        self.tell(Event::RolesVerified(roles), setup);
    }

    pub fn note_the_full_export(&mut self, export: FullExport) {
        self.head.full_export = Some(export);
    }

    /// Drops the role files of the last deep audit, for a node that no longer makes deep audits.
    pub fn forget_the_roles(&mut self) {
        self.head.roles = None;
    }
}
