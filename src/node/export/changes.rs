//! What an export has to write and remove to catch up with the store.

use anyhow::{Result, ensure};

use super::{DEFAULT_LOG_PAGE, File};
use crate::{audit::Attestation, store::Store};

/// The files of a run of attestations, and the sequence number of the last.
pub(super) fn entries(store: &Store, from: u64) -> Result<(Vec<File>, u64)> {
    #[derive(serde::Deserialize)]
    struct Entry {
        signed: Attestation,
    }
    let (mut files, mut last) = (Vec::new(), from);
    for entry in store.log(from, DEFAULT_LOG_PAGE)? {
        let Entry { signed } = serde_json::from_str(entry.get())?;
        let digest = signed.timestamp_sha256;
        files.push((format!("attestations/{}", signed.sequence), entry.get().into()));
        match store.countersignature(digest)? {
            Some(signature) => files.push((format!("signatures/{digest}"), serde_json::to_vec(&signature)?)),
            None => ensure!(store.is_withdrawn(digest)?, "a signature is being committed"),
        }
        last = signed.sequence;
    }
    Ok((files, last))
}

/// The paths of the signatures that the incidents with these numbers have withdrawn.
pub(super) fn withdrawn(store: &Store, incidents: std::ops::RangeInclusive<u64>) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    for number in incidents {
        for incident in store.incidents(number, 1)? {
            // An equivocation refuses the other timestamp of its version too.
            let rival = store.holder_of(incident.epoch, incident.timestamp_version)?;
            for digest in [incident.timestamp_sha256].into_iter().chain(rival) {
                if store.is_withdrawn(digest)? {
                    paths.push(format!("signatures/{digest}"));
                }
            }
        }
    }
    paths.dedup();
    Ok(paths)
}
