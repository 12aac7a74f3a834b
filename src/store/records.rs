//! The keys of the small records, and reading them.

use std::ops::Range;

use anyhow::Result;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use tuf_auditor_core::{
    audit::{Countersignature, Findings, Incident, Judgement, Sighting},
    digest::Digest,
    limits::DEEPEST_JSON,
    tuf::{Root, Signature, Verified},
};

use super::{
    Blob, Store,
    backend::scan,
    encoding::{decode, encode},
};

pub(super) const STATUS: &[u8] = b"status";
pub(super) const PULSE: &[u8] = b"pulse";
pub(super) const EXPORTED: &[u8] = b"exported";
pub(super) const TARGET_CHECKS: &[u8] = b"target-checks";
const MOST_OPEN_INCIDENTS: u64 = 10;
const SIGHTINGS: &[u8] = b"seen/";
const AFTER_THE_SIGHTINGS: &[u8] = b"seen0";

fn numbered(prefix: &str, numbers: &[u64]) -> Vec<u8> {
    prefix.bytes().chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

pub(super) fn root_key(version: u64) -> Vec<u8> {
    numbered("root/", &[version])
}

pub(super) fn earlier_root_key(version: u64) -> Vec<u8> {
    numbered("earlier-root/", &[version])
}

pub(super) fn version_key(epoch: u64, version: u64) -> Vec<u8> {
    numbered("version/", &[epoch, version])
}

pub(super) fn log_key(sequence: u64) -> Vec<u8> {
    numbered("log/", &[sequence])
}

/// The key of a commit's random mark. Only commits in a database have a mark.
pub(super) fn mark_key(generation: u64) -> Vec<u8> {
    numbered("mark/", &[generation])
}

pub(super) fn incident_key(number: u64) -> Vec<u8> {
    numbered("incident/", &[number])
}

pub(super) fn change_key(slot: u64) -> Vec<u8> {
    numbered("change/", &[slot])
}

pub(super) fn message_key(slot: u64) -> Vec<u8> {
    numbered("message/", &[slot])
}

pub(super) fn sighting_key(timestamp: Digest) -> Vec<u8> {
    [SIGHTINGS, &timestamp.0[..]].concat()
}

pub(super) fn signed_key(timestamp: Digest) -> Vec<u8> {
    [b"signed/", &timestamp.0[..]].concat()
}

pub(super) fn refused_root_key(root: Digest) -> Vec<u8> {
    [b"refused-root/", &root.0[..]].concat()
}

pub(super) fn snapshot_key(snapshot: Digest) -> Vec<u8> {
    [b"snapshot/", &snapshot.0[..]].concat()
}

pub(super) fn seen_snapshot_key(snapshot: Digest) -> Vec<u8> {
    [b"seen-snapshot/", &snapshot.0[..]].concat()
}

pub(super) fn refused_snapshot_key(snapshot: Digest) -> Vec<u8> {
    [b"refused-snapshot/", &snapshot.0[..]].concat()
}

#[derive(Serialize, Deserialize)]
pub(super) struct Signed {
    pub signature: Signature,
    pub sequence: u64,
    /// A later epoch has refused the timestamp. Only a new signature undoes that.
    #[serde(default)]
    pub withdrawn: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct IncidentRecord {
    pub incident: Incident,
    pub evidence: Blob,
}

impl Store {
    pub(super) fn read<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        self.read_up_to(self.head().generation, key.as_ref())
    }

    pub(super) fn read_up_to<T: DeserializeOwned>(&self, generation: u64, key: &[u8]) -> Result<Option<T>> {
        let Some(bytes) = self.backend.record(key)? else { return Ok(None) };
        decode(&bytes, generation).map_err(|why| self.damage(why))
    }

    /// Writes a record that the next commit makes durable, and whose loss breaks no promise.
    pub(super) fn note(&self, key: impl AsRef<[u8]>, value: &impl Serialize) -> Result<()> {
        let _no_commits = self.lock_out_commits()?;
        self.backend.note(key.as_ref(), &encode(self.head().generation, value)?)
    }

    pub fn root_text(&self, version: u64) -> Result<Option<String>> {
        self.read(root_key(version))
    }

    /// Like [`Self::root_text`], but also finds the roots before the one that seeded the history. Those are kept only
    /// for clients, and are not verified.
    pub fn any_root_text(&self, version: u64) -> Result<Option<String>> {
        match version < self.head().first_root {
            true => self.read(earlier_root_key(version)),
            false => self.root_text(version),
        }
    }

    /// None for a root before the one that seeded the history, or beyond the present one.
    pub fn root(&self, version: u64) -> Result<Option<Verified<Root>>> {
        let Some(text) = self.root_text(version)? else { return Ok(None) };
        let root = Root::trust(text.as_bytes(), DEEPEST_JSON);
        root.map(Some).map_err(|_| self.damage("a root is unreadable"))
    }

    pub fn current_root(&self) -> Result<Verified<Root>> {
        self.root(self.head().history.root_version)?.ok_or_else(|| self.damage("its root is gone"))
    }

    pub fn has_refused_root(&self, root: Digest) -> Result<bool> {
        Ok(self.read::<u64>(refused_root_key(root))?.is_some())
    }

    pub fn sighting(&self, timestamp: Digest) -> Result<Option<Sighting>> {
        self.read(sighting_key(timestamp))
    }

    /// Gives `visit` the sighting of every timestamp that was ever seen, in no particular order.
    pub fn for_each_sighting(&self, mut visit: impl FnMut(Sighting) -> Result<()>) -> Result<()> {
        scan(&*self.backend, SIGHTINGS..AFTER_THE_SIGHTINGS, |(_, value)| {
            decode(value, u64::MAX).map_err(|why| self.damage(why))?.map_or(Ok(()), &mut visit)
        })
    }

    /// The text of a timestamp that history refers to.
    pub fn seen_timestamp(&self, timestamp: Digest) -> Result<String> {
        Ok(self.sighting(timestamp)?.ok_or_else(|| self.damage("a timestamp is gone"))?.timestamp)
    }

    /// The timestamp of this version that passed, or else the first that was seen.
    pub fn holder_of(&self, epoch: u64, version: u64) -> Result<Option<Digest>> {
        self.read(version_key(epoch, version))
    }

    /// The versions in `versions` whose timestamp was refused.
    pub fn refused_versions(&self, epoch: u64, versions: Range<u64>) -> Result<Vec<u64>> {
        let mut refused = Vec::new();
        let keys = version_key(epoch, versions.start)..version_key(epoch, versions.end.max(versions.start));
        scan(&*self.backend, &keys.start[..]..&keys.end[..], |(key, value)| {
            if let Some(digest) = decode(value, u64::MAX).map_err(|why| self.damage(why))?
                && self.refusal(digest)?.is_some()
            {
                refused.extend(key.last_chunk().copied().map(u64::from_be_bytes));
            }
            Ok(())
        })?;
        Ok(refused)
    }

    /// The last epoch in which this snapshot passed.
    pub fn epoch_of_snapshot(&self, snapshot: Digest) -> Result<Option<u64>> {
        self.read(snapshot_key(snapshot))
    }

    /// The last epoch in which this snapshot passed, or else the first in which it was seen.
    pub fn epoch_that_saw_snapshot(&self, snapshot: Digest) -> Result<Option<u64>> {
        match self.epoch_of_snapshot(snapshot)? {
            None => self.read(seen_snapshot_key(snapshot)),
            passed_in => Ok(passed_in),
        }
    }

    /// Whether this snapshot was refused in the present epoch, as a second snapshot behind a signed timestamp.
    pub fn has_refused_snapshot(&self, snapshot: Digest) -> Result<bool> {
        Ok(self.read(refused_snapshot_key(snapshot))? == Some(self.head().history.epoch.name))
    }

    pub fn attestation(&self, sequence: u64) -> Result<Option<Box<RawValue>>> {
        self.read(log_key(sequence))
    }

    pub fn log(&self, from: u64, limit: usize) -> Result<Vec<Box<RawValue>>> {
        let entry =
            |sequence| self.attestation(sequence)?.ok_or_else(|| self.damage("an attestation is gone"));
        (from.max(1)..=self.head().sequence()).take(limit).map(entry).collect()
    }

    /// Why the timestamp was refused, if it was.
    pub fn refusal(&self, timestamp: Digest) -> Result<Option<Findings>> {
        Ok(match self.sighting(timestamp)? {
            Some(Sighting { outcome: Judgement::Refused(findings), .. }) => Some(findings),
            _ => None,
        })
    }

    /// Whether the timestamp's counter-signature is withdrawn. That happens if it was signed in one epoch, and refused
    /// in a later one after new keys had signed its body afresh.
    pub fn is_withdrawn(&self, timestamp: Digest) -> Result<bool> {
        match self.read::<Signed>(signed_key(timestamp))? {
            // Format 1 did not set `withdrawn`, so a refusal of the timestamp counts too.
            Some(signed) => Ok(signed.withdrawn || self.refusal(timestamp)?.is_some()),
            None => Ok(false),
        }
    }

    /// The timestamp's counter-signature with its attestation. None if it has none, or if the signature is withdrawn.
    pub fn countersignature(&self, timestamp: Digest) -> Result<Option<Countersignature>> {
        if self.is_withdrawn(timestamp)? {
            return Ok(None);
        }
        let Some(Signed { signature: Signature { keyid, sig }, sequence, .. }) =
            self.read(signed_key(timestamp))?
        else {
            return Ok(None);
        };
        Ok(self.attestation(sequence)?.map(|attestation| Countersignature { keyid, sig, attestation }))
    }

    /// Up to `limit` incidents, oldest first, starting at the number `from`.
    pub fn incidents(&self, from: u64, limit: usize) -> Result<Vec<Incident>> {
        let numbers = (from.max(1)..=self.head().incident_count()).take(limit);
        numbers
            .filter_map(|number| self.incident(number).transpose())
            .map(|record| Ok(record?.incident))
            .collect()
    }

    fn incident(&self, number: u64) -> Result<Option<IncidentRecord>> {
        // Read any generation of an incident that the head counts, or a commit that is acknowledging it would hide it.
        let published = if number <= self.head().incident_count() { u64::MAX } else { 0 };
        self.read_up_to(published, &incident_key(number))
    }

    pub fn latest_incidents(&self, limit: usize) -> Result<Vec<Incident>> {
        self.incidents((self.head().incident_count() + 1).saturating_sub(limit as u64), limit)
    }

    /// Up to `limit` incidents: the newest open ones, and then the newest acknowledged ones.
    pub fn incidents_to_show(&self, limit: usize) -> Result<Vec<Incident>> {
        let mut incidents = self.newest_open_incidents()?;
        incidents
            .extend(self.latest_incidents(limit)?.into_iter().rev().filter(|incident| incident.acknowledged));
        incidents.truncate(limit);
        Ok(incidents)
    }

    /// Up to `MOST_OPEN_INCIDENTS` open incidents, newest first. The search can be long, so its result is cached until
    /// an incident is opened or acknowledged.
    pub fn newest_open_incidents(&self) -> Result<Vec<Incident>> {
        let mut kept = self.open_incidents.lock();
        let head = self.head();
        let counts = (head.incident_count(), head.open_incident_count());
        if kept.0 != counts {
            let mut open = Vec::new();
            let wanted = counts.1.min(MOST_OPEN_INCIDENTS);
            for number in (1..=counts.0).rev() {
                if open.len() as u64 == wanted {
                    break;
                }
                open.extend(
                    self.incident(number)?.map(|record| record.incident).filter(|it| !it.acknowledged),
                );
            }
            *kept = (counts, open);
        }
        Ok(kept.1.clone())
    }

    pub fn evidence(&self, number: u64) -> Result<Option<Blob>> {
        Ok(self.incident(number)?.map(|record| record.evidence))
    }

    /// The sequence number of the last attestation that was copied to `destination`, or 0.
    pub fn exported(&self, destination: &str) -> Result<u64> {
        Ok(self
            .read::<(String, u64)>(EXPORTED)?
            .filter(|(to, _)| to == destination)
            .map_or(0, |(_, sequence)| sequence))
    }
}
