//! The files of one repository's export. Every write names what it replaces.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;

use super::directory;
use crate::{
    node::Destination,
    s3::{S3, Stored, Version},
};

pub(super) const LARGEST_FILE: u64 = 8 << 20;

fn caching_of(path: &str) -> &'static str {
    let is_lasting = path.starts_with("signatures/") || path.starts_with("attestations/");
    if is_lasting { "public, max-age=60" } else { "no-cache" }
}

pub(super) struct Bucket {
    pub destination: Destination,
    kind: Kind,
}

enum Kind {
    Directory(PathBuf),
    S3(S3),
}

impl Bucket {
    pub fn new(destination: &Destination, repository: &str) -> Result<Self> {
        let (url, folder) = (&destination.0, format!("v1/repositories/{repository}"));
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
