//! The few files of an export that are replaced again and again, such as the checkpoint and the timestamp.
//!
//! Each write is on the condition that the file is as it was last seen, so a deposed leader's late upload does not
//! replace its successor's.

use std::collections::HashMap;

use anyhow::Result;
use tuf_auditor_core::digest::Digest;

use crate::{
    blobs::{Condition, Version},
    node::site::Site,
};

const SERVED_TIMESTAMP: &str = "metadata/timestamp.json";

#[derive(Default)]
pub(super) struct ChangingFiles {
    /// The digest and the version that each file has in the export.
    known: HashMap<&'static str, (Digest, Version)>,
}

impl ChangingFiles {
    /// None removes the timestamp, for when clients get none.
    pub async fn put_the_timestamp(&mut self, site: &Site, timestamp: Option<String>) -> Result<()> {
        if let Some(text) = timestamp {
            return self.update(site, SERVED_TIMESTAMP, text).await;
        }
        self.known.remove(SERVED_TIMESTAMP);
        if site.read(SERVED_TIMESTAMP).await?.is_some() {
            site.confirm_the_lead()?;
            site.withdraw(SERVED_TIMESTAMP).await?;
        }
        Ok(())
    }

    pub async fn update(&mut self, site: &Site, path: &'static str, text: String) -> Result<()> {
        let there = match self.known.remove(path) {
            None => site.read(path).await?.map(|stored| (Digest::of(&stored.bytes), stored.version())),
            known => known,
        };
        let digest = Digest::of(&text);
        let version = match there {
            Some((there, version)) if there == digest => version,
            there => {
                site.confirm_the_lead()?;
                let condition =
                    there.map_or(Condition::Missing, |(_, version)| Condition::Unchanged(version));
                site.put(path, text.into_bytes(), condition).await?
            }
        };
        self.known.insert(path, (digest, version));
        Ok(())
    }
}
