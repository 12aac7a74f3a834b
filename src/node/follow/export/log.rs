//! The files that stand for the log in an export, and the timestamps that incidents are about.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use anyhow::{Result, ensure};
use tuf_auditor_core::{audit::Attestation, digest::Digest};

use crate::store::Store;

/// How many entries `log` gives when no limit is asked for.
pub const DEFAULT_LOG_PAGE: usize = 100;

/// A path and its bytes.
pub(super) type LogFile = (String, Vec<u8>);

/// The files of a run of the log.
#[derive(Default)]
pub(super) struct Entries {
    pub attestations: Vec<LogFile>,
    /// By their paths. A timestamp that was signed twice has only one.
    pub signatures: BTreeMap<String, Vec<u8>>,
    /// The sequence number of the last attestation.
    pub last: u64,
}

pub(super) fn entries(store: &Store, from: u64, most: usize) -> Result<Entries> {
    #[derive(serde::Deserialize)]
    struct LoggedAttestation {
        signed: Attestation,
    }
    let mut entries = Entries { last: from, ..Entries::default() };
    for entry in store.log(from, most)? {
        let LoggedAttestation { signed } = serde_json::from_str(entry.get())?;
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
