//! What is known of each key that an online role has ever had.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::tuf::{Fingerprint, KeySet, Signers};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyLog(BTreeMap<Fingerprint, KeyRecord>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct KeyRecord {
    /// The first root version that listed the key, or 0 if the root that began this log listed it.
    listed_since: u64,
    /// The version of the last document that passed with this key's signature, or 0 if none has.
    last_passed: u64,
}

impl KeyLog {
    pub fn new(role: &Signers) -> Self {
        let mut log = Self::default();
        log.list(role, 0);
        log
    }

    pub fn list(&mut self, role: &Signers, root_version: u64) {
        for key in role.fingerprints() {
            self.0.entry(key).or_insert(KeyRecord { listed_since: root_version, last_passed: 0 });
        }
    }

    pub fn note_pass(&mut self, signers: &KeySet, version: u64) {
        for key in signers {
            if let Some(record) = self.0.get_mut(key) {
                record.last_passed = version;
            }
        }
    }

    pub fn has_passed_anything(&self, key: &Fingerprint) -> bool {
        self.0.get(key).is_some_and(|record| record.last_passed > 0)
    }

    /// Whether one of `signers` was first listed in root version `since_root` or later, which shows that the document
    /// is no older than that root. Old keys alone show nothing about its age, because anyone can strip the other
    /// signatures.
    pub fn has_a_new_key(&self, signers: &KeySet, since_root: u64) -> bool {
        signers.iter().filter_map(|key| self.0.get(key)).any(|record| record.listed_since >= since_root)
    }

    /// An upper bound on the versions of the documents that have passed and that `role` would still accept. A document
    /// with a higher version cannot be a replay of one of them.
    pub fn highest_still_accepted(&self, role: &Signers, auditors: &KeySet) -> u64 {
        let keys = role.fingerprints();
        let records = keys.difference(auditors).filter_map(|key| self.0.get(key));
        let mut versions: Vec<u64> = records.map(|record| record.last_passed).collect();
        versions.sort_unstable();
        let threshold = usize::try_from(role.repository_threshold(auditors)).unwrap_or(usize::MAX);
        versions.into_iter().nth_back(threshold - 1).unwrap_or(0)
    }
}
