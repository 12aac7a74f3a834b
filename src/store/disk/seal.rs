//! A small file that names the database and says how far it had got.
//!
//! sled recovers from damage by silently going back to an earlier state. An auditor that went back with
//! it would sign a rollback of what it has forgotten.

use std::{fs, path::Path};

use anyhow::{Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use tuf_auditor_client::local;

use super::damaged;
use crate::store::{FORMAT, Head, OLDEST_FORMAT};

pub(super) const FILE: &str = "seal.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Seal {
    pub format: u32,
    /// The generation of the last commit, which the database must have reached. It is 0 until the first commit.
    pub generation: u64,
    pub database: u64,
    /// A copy of the head's list of auditor keys, so that a key which two repositories share is noticed without opening
    /// every history.
    pub keys: Vec<String>,
}

impl Seal {
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let path = folder.join(FILE);
        let Some(bytes) = local::if_present(fs::read(&path), &path)? else { return Ok(None) };
        let unreadable = |_| anyhow!(damaged(folder, format!("{FILE} is unreadable")));
        let Versioned { format } = serde_json::from_slice(&bytes).map_err(unreadable)?;
        ensure!(
            (OLDEST_FORMAT..=FORMAT).contains(&format),
            "the history in {} has format {format}, and this version reads up to {FORMAT}; upgrade tuf-auditor",
            folder.display()
        );
        serde_json::from_slice(&bytes).map(Some).map_err(unreadable)
    }

    /// The seal of a new history. It is saved before the database exists, so that a database without a seal is always
    /// damage.
    pub fn first() -> Self {
        Self { format: FORMAT, generation: 0, database: 0, keys: Vec::new() }
    }

    pub fn after(&self, head: &Head) -> Self {
        Self {
            format: self.format.max(head.format),
            generation: head.generation,
            database: self.database,
            keys: head.keys.clone(),
        }
    }

    pub fn save(&self, folder: &Path) -> Result<()> {
        local::replace(&folder.join(FILE), &serde_json::to_vec(self)?)
    }
}
