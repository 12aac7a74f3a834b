//! One file on its way into a full export. A large one goes a part at a time, over as many steps as it takes.

use anyhow::{Context, Result};
use tuf_auditor_core::prefix::Tiles;

use super::files::{ExportedFile, FileSource};
use crate::{
    blobs::{Condition, Durability, JSON, Labels, Parts, SHORTEST_PART, Write},
    node::site::{Site, caching_of},
    store::Store,
};

pub(super) struct Upload {
    /// The path below `metadata/`.
    pub path: String,
    pub file: ExportedFile,
    /// How many of the file's pages have been sent.
    sent_pages: usize,
    /// Some between the parts of a large file.
    parts: Option<Box<dyn Parts>>,
}

impl Upload {
    pub fn new(path: String, file: ExportedFile) -> Self {
        Self { path, file, sent_pages: 0, parts: None }
    }

    pub fn is_a_root(&self) -> bool {
        matches!(self.file.source, FileSource::Root(_))
    }

    /// Says whether the file is now whole. In a directory, it is durable only once the inventory is saved.
    pub async fn send_a_part(&mut self, site: &Site) -> Result<bool> {
        let path = format!("metadata/{}", self.path);
        self.send_a_part_to(&path, site).await.with_context(|| site.cannot_export(&path))
    }

    async fn send_a_part_to(&mut self, path: &str, site: &Site) -> Result<bool> {
        let is_a_target = matches!(self.file.source, FileSource::Target(_));
        let content_type = if is_a_target { "application/octet-stream" } else { JSON };
        let labels = Labels { content_type, caching: caching_of(path) };
        let (part, is_the_last) = self.read_a_part(site.store())?;
        let mut parts = match self.parts.take() {
            Some(parts) => parts,
            None if is_the_last => {
                let write = Write { condition: Condition::Anything, durability: Durability::Later, labels };
                return site.blobs.put(path, part, write).await.map(|_| true);
            }
            None => site.blobs.put_in_parts(path, labels).await?,
        };
        parts.add(part).await?;
        if is_the_last {
            parts.finish().await?;
        } else {
            self.parts = Some(parts);
        }
        Ok(is_the_last)
    }

    /// Also says whether it is the last part.
    fn read_a_part(&mut self, store: &Store) -> Result<(Vec<u8>, bool)> {
        let (blob, read): (_, fn(&Store, _) -> _) = match &self.file.source {
            FileSource::Target(blob) => (blob, Store::target_page),
            FileSource::Metadata(blob) => (blob, Store::page),
            FileSource::Root(text) => return Ok((text.clone(), true)),
            FileSource::Tile(link) => {
                let tile = store.tiles().open(link)?.context("a passed tree lacks a tile")?;
                return Ok((tile.to_json().into_bytes(), true));
            }
        };
        let mut part = Vec::new();
        while part.len() < SHORTEST_PART
            && let Some(&page) = blob.parts().get(self.sent_pages)
        {
            part.extend(read(store, page)?);
            self.sent_pages += 1;
        }
        Ok((part, self.sent_pages == blob.parts().len()))
    }
}
