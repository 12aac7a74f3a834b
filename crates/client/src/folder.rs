//! The directory of trusted metadata. Its files are read and written off the runtime's threads.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::Mutex;
use tuf_auditor_core::client::{GivenRoot, MetadataFolder, TrustStore};
use tuf_auditor_core::{
    limits::Limits,
    tuf::{Root, Verified},
};

use crate::{fetch::read_root, local};

pub(crate) struct LockedFolder {
    path: PathBuf,
    /// The open directory, whose file lock keeps other processes out. Each file operation holds the mutex until it
    /// ends, so an operation whose future was dropped still ends before the next begins.
    lock: Arc<Mutex<File>>,
}

pub(crate) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// Makes `root_file` the folder's trusted root, for `client init`. Unlike opening a client, this fails if the folder
/// already trusts a newer root.
pub async fn init(folder: &Path, root_file: &Path) -> Result<()> {
    let (root, text) = read_root(root_file, &Limits::DEFAULT)?;
    match LockedFolder::with_a_root(folder, &root, text.as_bytes()).await? {
        (folder, GivenRoot::Superseded(trusted)) => Err(folder.trusts_another(trusted)),
        _ => Ok(()),
    }
}

impl LockedFolder {
    pub async fn open(path: &Path) -> Result<Self> {
        ensure!(
            path.join("root.json").exists(),
            "{0} has no trusted root; run `tuf-auditor client --metadata-dir {0} init ROOT_FILE`, or put one there as root.json",
            path.display()
        );
        Self::lock(path).await
    }

    pub async fn with_a_root(path: &Path, root: &Root, bytes: &[u8]) -> Result<(Self, GivenRoot)> {
        tokio::fs::create_dir_all(path).await.with_context(|| local::cannot_write(path))?;
        let folder = Self::lock(path).await?;
        let given = TrustStore(&folder).give_a_root(root, bytes).await?;
        if given == GivenRoot::Conflicts {
            bail!(folder.trusts_another(root.version()));
        }
        Ok((folder, given))
    }

    fn trusts_another(&self, version: u64) -> anyhow::Error {
        anyhow::anyhow!(
            "{} already trusts root version {version}; use `refresh`, or empty the directory to start again",
            self.path.display()
        )
    }

    async fn lock(path: &Path) -> Result<Self> {
        let owned = path.to_owned();
        let lock = off_thread(move || local::lock_folder(&owned)).await?;
        Ok(Self { path: path.to_owned(), lock: Arc::new(Mutex::new(lock)) })
    }

    async fn with_file<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.path.join(name);
        let turn = self.lock.clone().lock_owned().await;
        off_thread(move || {
            let _turn = turn;
            work(&path)
        })
        .await
    }
}

impl MetadataFolder for LockedFolder {
    async fn root(&self) -> Result<Verified<Root>> {
        self.with_file("root.json", |path| Ok(read_root(path, &Limits::DEFAULT)?.0)).await
    }

    async fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.with_file(name, |path| local::if_present(fs::read(path), path)).await
    }

    async fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.with_file(name, move |path| local::write_atomically(path, &bytes, local::PUBLIC)).await
    }

    async fn write_a_copy(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let write = move |path: &Path| {
            let written = fs::create_dir_all(local::folder_of(path)).and_then(|()| fs::write(path, bytes));
            written.with_context(|| local::cannot_write(path))
        };
        self.with_file(name, write).await
    }

    async fn remove(&self, name: &str) -> Result<()> {
        self.with_file(name, |path| local::if_present(fs::remove_file(path), path).map(drop)).await
    }

    async fn json_files(&self) -> Result<Vec<String>> {
        let list = |folder: &Path| {
            let entries =
                fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
            let names = entries
                .flatten()
                .filter(|entry| entry.path().is_file())
                .filter_map(|entry| entry.file_name().into_string().ok());
            Ok(names.filter(|name| name.ends_with(".json")).collect())
        };
        self.with_file("", list).await
    }

    fn path_of(&self, name: &str) -> String {
        self.path.join(name).display().to_string()
    }
}
