//! Fills in what store format 1 did not keep of an epoch.

use super::{Epoch, EpochEntry};
use crate::{
    audit::{Authentic, SignedSnapshot},
    tuf::{KeySet, Root, Verified},
};

/// The last timestamp that passed, in any epoch, as format 1 has it.
pub struct LastPass {
    pub timestamp: Authentic,
    /// The timestamp's snapshot. Format 1 kept it only for a plain timestamp, and only until a reset.
    pub snapshot: Option<SignedSnapshot>,
    pub epoch: u64,
}

impl Epoch {
    /// Fills in the fields that format 1 lacks, by replaying `chain`, which is every stored root, oldest first.
    pub fn complete_format_1(
        &mut self,
        chain: &[Verified<Root>],
        auditors: &KeySet,
        last: Option<&LastPass>,
    ) {
        let (Some(first), Some(present)) = (chain.first(), chain.last()) else { return };
        let mut replayed = Self::begin(first);
        for root in chain {
            replayed.take_root(root, auditors);
        }
        let Some(last) = last else {
            *self = Self { name: self.name, ..replayed };
            return;
        };
        self.timestamp_keys = replayed.timestamp_keys;
        self.snapshot_keys = replayed.snapshot_keys;
        self.take_root(present, auditors);
        self.pass_timestamp(&last.timestamp, EpochEntry::Continues);
        if let Some(snapshot) = &last.snapshot {
            self.pass_snapshot(snapshot);
        }

        // Format 1 reset history as soon as timestamp or snapshot keys were revoked, and did not record which it was.
        // So that is worked out from the root that began the epoch.
        let Some([before, after]) = chain.array_windows().find(|[_, after]| after.version() == self.name)
        else {
            return;
        };
        let gone = &before.timestamp.fingerprints() - &after.timestamp.fingerprints();
        let was_by_snapshot = gone.is_subset(auditors);
        let has_begun = last.epoch == self.name;
        match (was_by_snapshot, has_begun) {
            (true, true) => self.last_snapshot_reset = Some(self.name),
            (true, false) => self.pending_snapshot_reset = Some(self.name),
            (false, true) => {}
            (false, false) => self.pending_timestamp_reset = Some(self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signer, SigningKey};
    use serde_json::json;

    use super::*;
    use crate::{
        limits::DEEPEST_JSON,
        tuf::{Canonical, Envelope, PublicKey, Signature},
    };

    fn first_root() -> Verified<Root> {
        let key = SigningKey::from_bytes(&[1; 32]);
        let role = json!({"keyids": ["a"], "threshold": 1});
        let signed = json!({"_type": "root", "spec_version": "1.0", "version": 1, "expires": "2099-01-01T00:00:00Z",
            "consistent_snapshot": true, "keys": {"a": PublicKey::ed25519_object(&key.verifying_key())},
            "roles": {"root": role, "targets": role, "snapshot": role, "timestamp": role}});
        let mut envelope = Envelope::unsigned(Canonical::of(&signed).unwrap());
        let sig = const_hex::encode(key.sign(envelope.message()).to_bytes());
        envelope.add_signature(Signature { keyid: "a".into(), sig });
        Root::trust(envelope.to_json().as_bytes(), DEEPEST_JSON).unwrap()
    }

    #[test]
    fn an_epoch_in_which_nothing_had_passed_keeps_its_name() {
        let root = first_root();
        let mut epoch = Epoch { name: 99, ..Epoch::begin(&root) };
        epoch.complete_format_1(&[root], &KeySet::new(), None);
        assert_eq!(epoch.name, 99);
    }
}
