//! A target as verified metadata describes it, and its download.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::Context;
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use tuf_auditor_core::{
    fault::{Checked, Fault},
    limits::Limit,
    tuf::{Content, Naming, target_parts},
};

use crate::{
    fetch::{Incoming, Sources, Transfer},
    folder::off_thread,
    local,
};

/// What verified metadata says about a path. Where it cannot be verified, there is an error instead.
#[derive(Clone, Debug)]
#[must_use]
pub enum Lookup {
    /// A trusted role lists it.
    Found(Target),
    /// Every role that could list it was verified, and none does.
    Absent,
}

/// A target that a trusted role lists. Only [`Client::lookup`](crate::Client::lookup) makes one.
#[derive(Clone, Debug)]
pub struct Target {
    pub(crate) path: String,
    pub(crate) content: Content,
    pub(crate) custom: Option<String>,
    pub(crate) role: String,
    /// The repositories that may supply its bytes.
    pub(crate) suppliers: Vec<(String, Naming)>,
}

impl Target {
    /// The target's path, as it was looked up.
    #[must_use]
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The target's length in bytes.
    #[must_use]
    pub fn length(&self) -> u64 {
        self.content.length.unwrap_or(0)
    }

    /// The target's hashes in hex, by the name of the algorithm, such as `sha256`.
    #[must_use]
    pub fn hashes(&self) -> &BTreeMap<String, String> {
        &self.content.hashes
    }

    /// Its `custom` field, as JSON text. Where several roles or repositories must agree, they agree only on the
    /// length and the hashes, and this is the first one's.
    #[must_use]
    pub fn custom(&self) -> Option<&str> {
        self.custom.as_deref()
    }

    /// The name of the role that lists it.
    #[must_use]
    pub fn role(&self) -> &str {
        &self.role
    }

    pub(crate) fn place_in(&self, folder: &Path) -> Checked<PathBuf> {
        let (folders, name) = target_parts(&self.path)?;
        Ok(folder.join(PathBuf::from_iter(&folders)).join(name))
    }

    pub(crate) async fn is_at(&self, path: &Path) -> anyhow::Result<bool> {
        let path = path.to_owned();
        let content = self.content.clone();
        off_thread(move || {
            let mut check = content.start_check();
            let read = File::open(path).and_then(|file| {
                local::chunks(file).try_for_each(|chunk| chunk.map(|chunk| check.update(&chunk)))
            });
            Ok(read.is_ok() && check.finish().is_ok())
        })
        .await
    }

    pub(crate) async fn download(
        &self,
        sources: &Sources,
        naming: Naming,
        folder: &Path,
    ) -> Result<(), Fault> {
        let file = naming.target(&self.path, &self.content)?;
        let path = self.place_in(folder)?;
        tokio::fs::create_dir_all(folder).await.with_context(|| local::cannot_write(folder))?;
        let mut transfer = Transfer::new(sources, &file, Limit::signed_length(self.length()));
        let verified = loop {
            let mut copy = transfer.next_copy().await?;
            match self.receive(&mut copy, folder, &path).await {
                Err(Fault::Repository(problem)) => transfer.reject(copy, problem).await,
                received => break received?,
            }
        };
        let install = move || {
            fs::create_dir_all(local::folder_of(&path)).with_context(|| local::cannot_write(&path))?;
            local::install(verified, &path)
        };
        Ok(off_thread(install).await?)
    }

    /// Downloads one copy into a scratch file in `folder`, and checks its length and hashes. The file is deleted if
    /// that fails.
    async fn receive(
        &self,
        copy: &mut Incoming<'_>,
        folder: &Path,
        path: &Path,
    ) -> Result<NamedTempFile, Fault> {
        let (file, name) = local::scratch_file(folder, local::PUBLIC)?.into_parts();
        let mut file = tokio::fs::File::from_std(file);
        let mut check = self.content.start_check();
        while let Some(chunk) = copy.chunk().await? {
            check.update(&chunk);
            file.write_all(&chunk).await.with_context(|| local::cannot_write(path))?;
        }
        check.finish()?;
        file.flush().await.with_context(|| local::cannot_write(path))?;
        Ok(NamedTempFile::from_parts(file.into_std().await, name))
    }
}
