//! What an export has to write and remove to catch up with the store.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use anyhow::{Result, ensure};
use tuf_auditor_core::{audit::Attestation, digest::Digest};

use super::File;
use crate::store::Store;

/// The files of a run of the log.
#[derive(Default)]
pub(super) struct Entries {
    pub attestations: Vec<File>,
    /// A timestamp that was signed twice has one.
    pub signatures: BTreeMap<String, Vec<u8>>,
    /// The sequence number of the last.
    pub last: u64,
}

pub(super) fn entries(store: &Store, from: u64, most: usize) -> Result<Entries> {
    #[derive(serde::Deserialize)]
    struct Entry {
        signed: Attestation,
    }
    let mut entries = Entries { last: from, ..Entries::default() };
    for entry in store.log(from, most)? {
        let Entry { signed } = serde_json::from_str(entry.get())?;
        let digest = signed.timestamp_sha256;
        entries.attestations.push((format!("attestations/{}", signed.sequence), entry.get().into()));
        match store.countersignature(digest)? {
            Some(signature) => {
                _ = entries.signatures.insert(format!("signatures/{digest}"), serde_json::to_vec(&signature)?)
            }
            None => ensure!(store.is_withdrawn(digest)?, "a signature is being committed"),
        }
        entries.last = signed.sequence;
    }
    Ok(entries)
}

/// The timestamps that the incidents with these numbers are about.
pub(super) fn accused(store: &Store, incidents: RangeInclusive<u64>) -> Result<BTreeSet<Digest>> {
    let mut timestamps = BTreeSet::new();
    for number in incidents {
        for incident in store.incidents(number, 1)? {
            timestamps.extend(store.timestamps_accused_by(&incident)?);
        }
    }
    Ok(timestamps)
}
