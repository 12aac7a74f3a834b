//! The files of one repository's export. A write names what it replaces, unless it is a file of a full export.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;
use tuf_auditor_client::local;
use tuf_auditor_core::fault::Quoted;

use super::directory;
use crate::{
    durable::sync_file_system,
    node::Destination,
    s3::{S3, Stored, Version},
};

pub(super) const LARGEST_FILE: u64 = 8 << 20;

pub struct Upload<'a> {
    pub content_type: &'static str,
    pub chunks: Box<dyn Iterator<Item = Result<Vec<u8>>> + 'a>,
}

fn caching_of(path: &str) -> &'static str {
    if path.starts_with("metadata/tiles/") {
        return "public, max-age=31536000, immutable";
    }
    let is_lasting = path.starts_with("signatures/") || path.starts_with("attestations/");
    if is_lasting { "public, max-age=60" } else { "no-cache" }
}

pub struct Bucket {
    pub destination: Destination,
    kind: Kind,
}

enum Kind {
    Directory(PathBuf),
    S3(S3),
}

impl Bucket {
    pub fn new(destination: &Destination, repository: &str) -> Result<Self> {
        let url = &destination.0;
        let folder = format!("v1/repositories/{repository}");
        let kind = match url.to_file_path() {
            Ok(path) if url.scheme() == "file" => Kind::Directory(path.join(folder)),
            _ => Kind::S3(S3::new(url, &folder).with_context(|| format!("cannot export to {url}"))?),
        };
        Ok(Self { destination: destination.clone(), kind })
    }

    /// None does not prove that it is missing. A write that expects nothing does.
    pub async fn get(&self, path: &str) -> Result<Option<Stored>> {
        let outcome = match &self.kind {
            Kind::Directory(folder) => {
                let file = folder.join(path);
                spawn_blocking(move || directory::get(&file)).await?
            }
            Kind::S3(bucket) => bucket.get(path, LARGEST_FILE).await,
        };
        outcome.with_context(|| format!("cannot read {path} in {}", self.destination))
    }

    /// Fails with [`Changed`](crate::s3::Changed) unless the file has the version `replaces`, or for None, unless it is missing.
    pub async fn put(&self, path: &str, bytes: Vec<u8>, replaces: Option<Version>) -> Result<Version> {
        let outcome = match &self.kind {
            Kind::Directory(folder) => {
                let file = folder.join(path);
                spawn_blocking(move || directory::put(&file, &bytes, replaces.as_ref())).await?
            }
            Kind::S3(bucket) => bucket.put(path, bytes, caching_of(path), replaces).await,
        };
        outcome.with_context(|| format!("cannot export {path} to {}", self.destination))
    }

    pub fn folder(&self) -> Option<&Path> {
        match &self.kind {
            Kind::Directory(folder) => Some(folder),
            Kind::S3(_) => None,
        }
    }

    /// It blocks its thread. In a directory, the file is durable only after [`Self::make_durable`].
    pub async fn overwrite(&self, path: &str, Upload { content_type, chunks }: Upload<'_>) -> Result<()> {
        let outcome = match &self.kind {
            Kind::Directory(folder) => directory::overwrite(folder, path, chunks),
            Kind::S3(bucket) => bucket.overwrite(path, chunks, content_type, caching_of(path)).await,
        };
        outcome.with_context(|| format!("cannot export {} to {}", Quoted(path), self.destination))
    }

    pub async fn has(&self, path: &str) -> Result<bool> {
        let outcome = match &self.kind {
            Kind::Directory(folder) => Ok(folder.join(path).is_file()),
            Kind::S3(bucket) => bucket.has(path).await,
        };
        outcome.with_context(|| format!("cannot read {} in {}", Quoted(path), self.destination))
    }

    /// Those of an [`Self::overwrite`] that was killed.
    pub fn remove_partial_files(&self) -> Result<()> {
        self.folder().map_or(Ok(()), directory::remove_partial_files)
    }

    pub fn make_durable(&self) -> Result<()> {
        self.folder()
            .map_or(Ok(()), |folder| sync_file_system(folder).with_context(|| local::cannot_write(folder)))
    }

    pub async fn remove_unneeded(&self, path: &str) -> Result<()> {
        let outcome = match &self.kind {
            Kind::Directory(folder) => directory::remove_with_empty_folders(folder, path),
            Kind::S3(bucket) => bucket.remove(path).await,
        };
        outcome.with_context(|| format!("cannot remove {} from {}", Quoted(path), self.destination))
    }

    pub async fn remove(&self, path: &str) -> Result<()> {
        let outcome = match &self.kind {
            Kind::Directory(folder) => {
                let file = folder.join(path);
                spawn_blocking(move || directory::remove(&file)).await?
            }
            Kind::S3(bucket) => bucket.remove(path).await,
        };
        outcome.with_context(|| {
            format!("the auditor must be allowed to delete the withdrawn {path} from {}", self.destination)
        })
    }
}
