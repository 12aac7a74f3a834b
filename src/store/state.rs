//! The state directory: one lock, one socket, and a folder per repository.

use std::{
    fs::{self, File, TryLockError},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use tuf_auditor_client::local;
use tuf_auditor_core::fault::Quoted;

const DATABASE: &str = "database";

/// Refuses a repository name that is not safe as a directory's name, a URL segment and a metric label.
pub fn check_name(name: &str) -> Result<()> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    ensure!(
        plain && name.len() <= 100 && name.starts_with(|first: char| first.is_ascii_alphanumeric()),
        "{} cannot name a repository; use up to 100 letters, digits, dots, dashes and underscores, \
         starting with a letter or digit",
        Quoted(name)
    );
    Ok(())
}

pub(super) fn create_folder(path: &Path) -> Result<()> {
    let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
    created
        .with_context(|| format!("cannot create {}; the state directory must be writable", path.display()))?;
    local::sync(local::folder_of(path))
}

pub struct StateDir {
    pub path: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Takes the directory for this process, creating it if need be.
    pub fn lock(path: &Path) -> Result<Self> {
        if !path.is_dir() {
            create_folder(path)?;
        }
        let unwritable =
            || format!("cannot write in {}; the state directory must be writable", path.display());
        let lock =
            File::options().create(true).append(true).open(path.join("lock")).with_context(unwritable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => bail!(
                "{} is in use by another running tuf-auditor; wait for it or stop it. If it is a node, `status` and `incidents` reach it",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(unwritable),
        }
    }

    /// Like [`Self::lock`], for commands that would be misled by a new, empty directory.
    pub fn lock_existing(path: &Path) -> Result<Self> {
        let advice = if path.join(DATABASE).is_dir() {
            "its node uses a database, so give --database"
        } else {
            "check --state"
        };
        ensure!(path.join("repositories").is_dir(), "{} holds no auditor state; {advice}", path.display());
        Self::lock(path)
    }

    pub fn folder(&self, name: &str) -> PathBuf {
        self.path.join("repositories").join(name)
    }

    pub fn key_file(&self, name: &str) -> PathBuf {
        self.folder(name).join("key.pem")
    }

    /// The folder in which a node keeps its own files about the histories that are in a database.
    pub(super) fn database_folder(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    /// The repositories that have a folder, whether or not they are configured.
    pub(super) fn names(&self) -> Result<Vec<String>> {
        let folder = self.path.join("repositories");
        let entries = local::if_present(fs::read_dir(&folder), &folder)?.into_iter().flatten().flatten();
        let names = entries
            .filter(|entry| entry.path().is_dir())
            .filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| check_name(name).is_ok()).collect();
        names.sort();
        Ok(names)
    }
}
