//! Which incident has the proof against a timestamp.

use std::collections::HashMap;

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Incident, ViolationKind},
    digest::Digest,
};

use super::{Blob, Store};

/// An index in memory from timestamps to incidents. Each lookup first adds the incidents that it has not read yet.
#[derive(Default)]
pub(super) struct EvidenceIndex {
    incidents_read: u64,
    /// For each accused timestamp, the number of the last incident about it.
    by_timestamp: HashMap<Digest, u64>,
}

impl Store {
    /// The evidence of the last incident that accuses this timestamp, which is about its refusal or about a snapshot
    /// that was swapped behind it.
    pub fn evidence_against(&self, timestamp: Digest) -> Result<Option<Blob>> {
        let mut index = self.evidence_index.lock();
        for number in index.incidents_read + 1..=self.head().incident_count() {
            for incident in self.incidents(number, 1)? {
                for accused in self.timestamps_accused_by(&incident)? {
                    index.by_timestamp.insert(accused, number);
                }
            }
            index.incidents_read = number;
        }
        let number = index.by_timestamp.get(&timestamp).copied();
        drop(index);
        number.map_or(Ok(None), |number| self.evidence(number))
    }

    /// Whether [`Self::evidence_against`] is known to find nothing. It reads nothing and does not wait.
    pub fn surely_has_no_evidence_against(&self, timestamp: Digest) -> bool {
        let incidents = self.head().incident_count();
        incidents == 0
            || self.evidence_index.try_lock().is_some_and(|index| {
                index.incidents_read == incidents && !index.by_timestamp.contains_key(&timestamp)
            })
    }

    pub fn timestamps_accused_by(&self, incident: &Incident) -> Result<Vec<Digest>> {
        if !incident.is_about_a_timestamp() {
            return Ok(Vec::new());
        }
        let mut accused = vec![incident.timestamp_sha256];
        // An equivocation refuses the other timestamp of its version too, unless that was signed before.
        if incident.kind == ViolationKind::Equivocation
            && let Some(rival) = self.holder_of(incident.epoch, incident.timestamp_version)?
            && rival != incident.timestamp_sha256
            && self.refusal(rival)?.is_some()
        {
            accused.push(rival);
        }
        Ok(accused)
    }
}
