//! A small file beside the database that says how far it had got.
//!
//! sled recovers from damage by silently going back to an earlier state. An auditor that went back with
//! it would sign a rollback of what it has forgotten.

use std::{fs, path::Path};

use anyhow::{Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::{FORMAT, Head, database::damaged};
use crate::local;

const FILE: &str = "seal.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Seal {
    format: u32,
    pub generation: u64,
    /// A copy of the head's, so that a shared key is noticed without opening every history.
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
            format == FORMAT,
            "the history in {} has format {format}, and this version reads format {FORMAT}; upgrade tuf-auditor",
            folder.display()
        );
        serde_json::from_slice(&bytes).map(Some).map_err(unreadable)
    }

    pub fn write(folder: &Path, head: &Head) -> Result<()> {
        let seal = Self { format: FORMAT, generation: head.generation, keys: head.keys.clone() };
        // One fixed name, so that crashes leave no pile of temporary files.
        let (scratch, path) = (folder.join("seal.new"), folder.join(FILE));
        let write = || {
            fs::write(&scratch, serde_json::to_vec(&seal)?)?;
            fs::File::open(&scratch)?.sync_all()?;
            fs::rename(&scratch, &path)
        };
        anyhow::Context::with_context(write(), || local::cannot_write(&path))?;
        local::sync(folder)
    }

    pub fn check(seal: Option<&Self>, head: Option<&Head>) -> Result<(), String> {
        match (seal.map(|seal| seal.generation), head.map_or(0, |head| head.generation)) {
            (Some(sealed), found) if found < sealed => {
                Err(format!("it holds {found} of its {sealed} commits"))
            }
            (None, 2..) => Err(format!("{FILE} is gone")),
            _ => Ok(()),
        }
    }
}
