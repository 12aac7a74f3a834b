//! What a full export holds. The history keeps the list, so that a release uploads only what is new.
//!
//! The export has a serial number, which rises with each change of the list. One with another number is not the export
//! that the list describes: an emptied bucket, or another USB stick in the same place.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{digest::Digest, node::export::site::Site, store::FullExport};

const SERIAL: &str = "serial";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Entry {
    /// None while it is being replaced.
    pub digest: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unneeded_since: Option<jiff::Timestamp>,
}

pub(super) struct Inventory {
    /// By their paths below `metadata/`.
    pub entries: BTreeMap<String, Entry>,
    pub has_changed: bool,
    claims: u64,
}

impl Inventory {
    pub async fn read(site: &Site) -> Result<Self> {
        let (claims, store) = (site.repository.take_a_turn().claims, &site.repository.store);
        let mut inventory = Self { entries: BTreeMap::new(), has_changed: false, claims };
        if let Some(known) = &store.head().full_export {
            inventory.entries = store.lines(&known.files)?.into_iter().collect();
            if !inventory.describes(site).await? {
                inventory.entries.values_mut().for_each(|entry| entry.digest = None);
            }
        }
        Ok(inventory)
    }

    /// The number is written first, so after a crash it may be one ahead.
    pub async fn describes(&self, site: &Site) -> Result<bool> {
        let Some(known) = site.repository.store.head().full_export.clone() else { return Ok(true) };
        let found = site.read(SERIAL).await?.map(|stored| stored.bytes);
        let is_there = |serial: u64| found.as_deref() == Some(serial.to_string().as_bytes());
        let is_the_same_leader = site.repository.take_a_turn().claims == self.claims;
        Ok(is_the_same_leader
            && known.destination == site.bucket.destination.to_string()
            && (is_there(known.serial) || is_there(known.serial + 1)))
    }

    /// Once all that it lists is durable.
    pub async fn save(&mut self, site: &Site) -> Result<()> {
        if !self.has_changed {
            return Ok(());
        }
        let (repository, store) = (&site.repository, &site.repository.store);
        site.bucket.make_durable()?;
        let known = store.head().full_export.clone();
        let serial = known.as_ref().map_or(1, |known| known.serial + 1);
        let replaces = site.read(SERIAL).await?.map(|stored| stored.version);
        site.bucket.put(SERIAL, serial.to_string().into_bytes(), replaces).await?;
        let lines = store.prepare_lines(
            &Vec::from_iter(&self.entries),
            |(path, _)| *path,
            known.as_ref().map(|it| &it.files),
        )?;

        let (_turn, mut draft) = (repository.take_a_turn_after(self.claims)?, store.draft());
        let export = FullExport {
            destination: site.bucket.destination.to_string(),
            serial,
            files: draft.put(&lines)?,
        };
        store.commit(|transaction| {
            transaction.keep(draft);
            transaction.note_the_full_export(export);
            Ok(())
        })?;
        self.has_changed = false;
        Ok(())
    }
}
