//! The small records that are written outside a commit, because their loss breaks no promise.

use anyhow::Result;
use tuf_auditor_core::{audit::Sighting, digest::Digest};

use super::{
    Claim, Writer,
    records::{EXPORTED, earlier_root_key, seen_snapshot_key, sighting_key, version_key},
};

impl Writer<'_> {
    pub fn note_an_earlier_root(&self, version: u64, text: &str) -> Result<()> {
        self.store().note(earlier_root_key(version), &text)?;
        self.store().backend.flush()
    }

    pub fn note_sighting(&self, version: u64, timestamp: Digest, sighting: &Sighting) -> Result<()> {
        self.store().note(sighting_key(timestamp), sighting)?;
        if self.store().holder_of(sighting.epoch, version)?.is_none() {
            self.store().note(version_key(sighting.epoch, version), &timestamp)?;
        }
        Ok(())
    }

    pub fn note_snapshot(&self, snapshot: Digest) -> Result<()> {
        if self.store().epoch_that_saw_snapshot(snapshot)?.is_none() {
            self.store().note(seen_snapshot_key(snapshot), &self.store().head().history.epoch.next_name())?;
        }
        Ok(())
    }
}

impl Claim {
    pub fn note_exported(&self, destination: &str, sequence: u64) -> Result<()> {
        self.check()?;
        self.store.note(EXPORTED, &(destination, sequence))?;
        self.store.backend.flush()
    }
}
