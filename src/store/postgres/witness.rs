//! The newest commit that this node has seen of a history, in its own state directory.
//!
//! A database that goes back cannot know that it has. An auditor that went back with it would sign a rollback of
//! what it has forgotten.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};
use tuf_auditor_client::local;

use crate::store::{StateDir, encoding::encode, records::mark_key};

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::store) struct Witness {
    pub generation: u64,
    pub mark: i64,
    /// The auditor keys that had signed in the history by this commit.
    pub keys: Vec<String>,
}

impl Witness {
    pub fn path(state: &StateDir, name: &str) -> PathBuf {
        state.database_folder().join(format!("{name}.json"))
    }

    pub fn read(path: &Path) -> Result<Option<Self>> {
        let Some(bytes) = local::if_present(std::fs::read(path), path)? else { return Ok(None) };
        serde_json::from_slice(&bytes).map(Some).map_err(|_| {
            anyhow!(
                "{} is damaged; remove it if you know that the database has not gone back",
                path.display()
            )
        })
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        local::replace(path, &serde_json::to_vec(self)?).context("the state directory must be writable")
    }

    /// The key and value of the record that this commit leaves in the database. Every history that continues the commit
    /// has that record, even after a backup and a restore.
    pub fn record(&self) -> Result<(Vec<u8>, Vec<u8>)> {
        Ok((mark_key(self.generation), encode(self.generation, &self.mark)?))
    }

    pub fn is_in(&self, read_record: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>>) -> Result<bool> {
        let (key, value) = self.record()?;
        Ok(read_record(&key)? == Some(value))
    }
}
