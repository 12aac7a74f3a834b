//! What a full export holds. The history keeps the list, so that a release uploads only what is new.
//!
//! The export has a serial number, which rises with each change of the list. One with another number is not the export
//! that the list describes: an emptied bucket, or another USB stick in the same place.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tuf_auditor_core::digest::Digest;

use crate::{blobs::Condition, node::site::Site, store::FullExport};

const SERIAL: &str = "serial";
const SAMPLE: usize = 16;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct InventoryEntry {
    /// None while the file is being written, or if it may be gone.
    pub digest: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unneeded_since: Option<jiff::Timestamp>,
}

pub(super) struct Inventory {
    /// By their paths below `metadata/`.
    pub entries: BTreeMap<String, InventoryEntry>,
    pub has_changed: bool,

    /// The export's number when it was last read or written.
    seen: Option<Vec<u8>>,
    next_serial: u64,
}

impl Inventory {
    pub async fn read(site: &Site) -> Result<Self> {
        let store = &site.repository.store;
        let seen = site.read(SERIAL).await?.map(|stored| stored.bytes);
        // Another export starts from a number that no earlier one has had.
        let next_serial = fastrand::u64(..1 << 52);
        let mut inventory = Self { entries: BTreeMap::new(), has_changed: false, seen, next_serial };
        let Some(known) = &store.head().full_export else { return Ok(inventory) };
        inventory.entries = store.lines(&known.files)?.into_iter().collect();
        // The number is written first, so after a crash it may be one ahead.
        let is_seen = |serial: u64| inventory.seen.as_deref() == Some(serial.to_string().as_bytes());
        if known.destination == site.destination && (is_seen(known.serial) || is_seen(known.serial + 1)) {
            inventory.next_serial = known.serial + 1;
        } else {
            inventory.forget_the_contents();
        }
        Ok(inventory)
    }

    pub async fn is_up_to_date(&self, site: &Site) -> Result<bool> {
        let found = site.read(SERIAL).await?.map(|stored| stored.bytes);
        Ok(found == self.seen)
    }

    /// Someone may have removed files, or a bucket's lifecycle rule. Each question to a bucket costs, so it gets a sample.
    pub async fn forget_what_is_gone(&mut self, site: &Site) -> Result<()> {
        let written = self.entries.iter_mut().filter(|(_, entry)| entry.digest.is_some());
        if let Some(folder) = site.blobs.directory().map(|directory| directory.path().join("metadata")) {
            written
                .filter(|(path, _)| !folder.join(path).is_file())
                .for_each(|(_, entry)| entry.digest = None);
            return Ok(());
        }
        for (path, _) in fastrand::choose_multiple(written, SAMPLE) {
            if !site.has(&format!("metadata/{path}")).await? {
                self.forget_the_contents();
                break;
            }
        }
        Ok(())
    }

    fn forget_the_contents(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.digest = None);
        self.has_changed = true;
    }

    /// Makes all files that the list has durable, and then stores the list.
    pub async fn save(&mut self, site: &Site) -> Result<()> {
        if !self.has_changed {
            return Ok(());
        }

        let store = &site.repository.store;
        site.blobs.make_durable()?;
        let known = store.head().full_export.clone();
        let serial = self.next_serial;
        let found = site.read(SERIAL).await?;
        ensure!(
            found.as_ref().map(|stored| &stored.bytes) == self.seen.as_ref(),
            "{} was emptied or replaced; the next try writes all of it again",
            site.destination
        );
        let text = serial.to_string().into_bytes();
        site.put(SERIAL, text.clone(), Condition::as_found(found.as_ref())).await?;
        self.seen = Some(text);
        self.next_serial = serial + 1;
        let lines = store.prepare_lines(
            &Vec::from_iter(&self.entries),
            |(path, _)| *path,
            known.as_ref().map(|it| &it.files),
        )?;

        let writer = site.claim.writer()?;
        let mut draft = writer.draft();
        let export = FullExport { destination: site.destination.clone(), serial, files: draft.put(&lines)? };
        writer.commit(|transaction| {
            transaction.keep(draft);
            transaction.note_the_full_export(export);
            Ok(())
        })?;
        self.has_changed = false;
        Ok(())
    }
}
