//! Blobs as the files of a directory.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io::{self, ErrorKind, Write as _},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use tempfile::NamedTempFile;
use tuf_auditor_client::local;

use super::{Blobs, Changed, Condition, Durability, Labels, Parts, StoredBlob, Version, Write};
use crate::durable::sync_file_system;

/// Holds the files that replace others and are durable only later, until they are whole.
const PARTIAL_FILES: &str = ".partial";

/// Who may read the files and folders that are made.
#[derive(Clone, Copy, PartialEq)]
pub enum Readers {
    ByTheUmask,
    /// So that a web server can, whatever the umask is.
    Everyone,
}

#[derive(Clone)]
pub struct Directory {
    top: PathBuf,
    readers: Readers,
}

impl Directory {
    /// The directory is made with its first file.
    pub fn new(top: PathBuf, readers: Readers) -> Self {
        Self { top, readers }
    }

    pub fn path(&self) -> &Path {
        &self.top
    }

    /// Makes `folder`, whose name must be in lower case, and looks for it in upper case.
    pub fn ignores_the_case_of(&self, folder: &str) -> io::Result<bool> {
        self.create_folder(&self.top.join(folder), Durability::Later)?;
        Ok(self.top.join(folder.to_uppercase()).exists())
    }

    /// Removes what a process that was killed has left of its files. Nobody else may be writing such files.
    pub fn remove_partial_files(&self) -> Result<()> {
        let folder = self.top.join(PARTIAL_FILES);
        local::if_present(fs::remove_dir_all(&folder), &folder).map(drop)
    }

    /// A folder that is there keeps its mode, so its owner decides who gets in.
    fn create_folder(&self, folder: &Path, durability: Durability) -> io::Result<()> {
        if folder.is_dir() {
            return Ok(());
        }
        let parent = local::folder_of(folder);
        self.create_folder(parent, durability)?;
        match fs::create_dir(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && folder.is_dir() => return Ok(()),
            other => other?,
        }
        if self.readers == Readers::Everyone {
            fs::set_permissions(folder, Permissions::from_mode(0o755))?;
        }
        if durability == Durability::Now { File::open(parent)?.sync_all() } else { Ok(()) }
    }

    fn let_readers_in(&self, file: &File) -> io::Result<()> {
        match self.readers {
            Readers::ByTheUmask => Ok(()),
            Readers::Everyone => file.set_permissions(Permissions::from_mode(0o644)),
        }
    }

    fn scratch_file(&self, folder: &Path, durability: Durability) -> io::Result<NamedTempFile> {
        self.create_folder(folder, durability)?;
        let file =
            tempfile::Builder::new().permissions(Permissions::from_mode(local::PUBLIC)).tempfile_in(folder);
        // The error would name the folder, which may be a repository's text.
        let file = file.map_err(|error| io::Error::from(error.kind()))?;
        self.let_readers_in(file.as_file())?;
        Ok(file)
    }

    fn put_durably(&self, path: &Path, bytes: &[u8], condition: &Condition) -> Result<()> {
        let folder = local::folder_of(path);
        let mut file = self.scratch_file(folder, Durability::Now)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_all()?;
        install(file, path, condition)?;
        Ok(File::open(folder)?.sync_all()?)
    }

    /// A registry writes millions of tiles this way, so it takes no scratch file and no look at the folder.
    fn create_in_place(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let created = match File::create_new(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.create_folder(local::folder_of(path), Durability::Later)?;
                File::create_new(path)
            }
            created => created,
        };
        ensure!(!created.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists), Changed);
        let mut file = created?;
        self.let_readers_in(&file)?;
        Ok(file.write_all(bytes)?)
    }

    fn partial_file(&self, path: &str) -> Result<PartialFile> {
        let path = self.top.join(path);
        self.create_folder(local::folder_of(&path), Durability::Later)?;
        Ok(PartialFile { file: self.scratch_file(&self.top.join(PARTIAL_FILES), Durability::Later)?, path })
    }
}

/// Gives the file its name, if the condition holds.
fn install(file: NamedTempFile, path: &Path, condition: &Condition) -> Result<()> {
    let installed = match condition {
        Condition::Missing => file.persist_noclobber(path),
        Condition::Anything => file.persist(path),
        Condition::Unchanged(expected) => {
            // Whoever replaces a file locks it first. Waiting could last as long as another process is paused.
            let old = unless_missing(File::open(path))?.ok_or(Changed)?;
            ensure!(!matches!(old.try_lock(), Err(TryLockError::WouldBlock)), Changed);
            ensure!(unless_missing(fs::read(path))?.is_some_and(|it| Version::of(&it) == *expected), Changed);
            file.persist(path)
        }
    };
    match installed {
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => Err(Changed.into()),
        Err(failure) => Err(failure.error.into()),
        Ok(_) => Ok(()),
    }
}

/// A path is also missing if a file stands where one of its folders would be.
fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

#[async_trait(?Send)]
impl Blobs for Directory {
    fn directory(&self) -> Option<&Directory> {
        Some(self)
    }

    async fn get(&self, path: &str, most_bytes: u64) -> Result<Option<StoredBlob>> {
        let path = self.top.join(path);
        let Some(metadata) = unless_missing(path.metadata())? else { return Ok(None) };
        ensure!(metadata.is_file(), "it is not a file");
        ensure!(
            metadata.len() <= most_bytes,
            "it has more than {most_bytes} bytes, which is too large for such a file"
        );
        Ok(unless_missing(fs::read(path))?.map(|bytes| StoredBlob { bytes, e_tag: None }))
    }

    async fn modified(&self, path: &str) -> Result<Option<SystemTime>> {
        let file = unless_missing(self.top.join(path).metadata())?.filter(|metadata| metadata.is_file());
        Ok(file.map(|metadata| metadata.modified()).transpose()?)
    }

    async fn list(
        &self,
        folder: &str,
        visit: &mut dyn for<'a> FnMut(&'a str, Option<SystemTime>),
    ) -> Result<()> {
        for entry in unless_missing(fs::read_dir(self.top.join(folder)))?.into_iter().flatten() {
            visit(&entry?.file_name().to_string_lossy(), None);
        }
        Ok(())
    }

    async fn put(&self, path: &str, bytes: Vec<u8>, write: Write) -> Result<Version> {
        match (write.durability, &write.condition) {
            (Durability::Now, condition) => {
                self.put_durably(&self.top.join(path), &bytes, condition)?;
                return Ok(Version::of(&bytes));
            }
            (Durability::Later, Condition::Missing) => self.create_in_place(&self.top.join(path), &bytes)?,
            (Durability::Later, condition) => {
                let PartialFile { mut file, path } = self.partial_file(path)?;
                file.as_file_mut().write_all(&bytes)?;
                install(file, &path, condition)?;
            }
        }
        Ok(Version(None))
    }

    async fn put_in_parts(&self, path: &str, _: Labels) -> Result<Box<dyn Parts>> {
        Ok(Box::new(self.partial_file(path)?))
    }

    async fn remove(&self, path: &str, durability: Durability) -> Result<()> {
        let file = self.top.join(path);
        let was_there = unless_missing(fs::remove_file(&file))?.is_some();
        if was_there && durability == Durability::Now {
            File::open(local::folder_of(&file))?.sync_all()?;
        }
        // An empty folder would be in the way of a file of its name. Those directly below the top stay.
        let mut folders =
            Path::new(path).ancestors().skip(1).filter(|folder| folder.components().count() > 1);
        _ = folders.try_for_each(|folder| fs::remove_dir(self.top.join(folder)));
        Ok(())
    }

    fn make_durable(&self) -> Result<()> {
        sync_file_system(&self.top).with_context(|| local::cannot_write(&self.top))
    }
}

struct PartialFile {
    file: NamedTempFile,
    path: PathBuf,
}

#[async_trait(?Send)]
impl Parts for PartialFile {
    async fn add(&mut self, part: Vec<u8>) -> Result<()> {
        Ok(self.file.as_file_mut().write_all(&part)?)
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        install(self.file, &self.path, &Condition::Anything)
    }
}
