//! An export's files in a directory. They are public, so a web server can read them whatever the umask is.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io::{ErrorKind, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use tuf_auditor_client::local;
use tuf_auditor_core::digest::Digest;

use super::bucket::LARGEST_FILE;
use crate::s3::{Changed, Stored, Version};

const PARTIAL_FILES: &str = ".partial";

fn version_of(bytes: &[u8]) -> Version {
    Version(Some(Digest::of(bytes).to_string()))
}

pub(super) fn get(path: &Path) -> Result<Option<Stored>> {
    let Some(metadata) = local::if_present(path.metadata(), path)? else { return Ok(None) };
    ensure!(
        metadata.is_file() && metadata.len() <= LARGEST_FILE,
        "{} is not a file of an export",
        path.display()
    );
    Ok(local::if_present(fs::read(path), path)?.map(|bytes| Stored { version: version_of(&bytes), bytes }))
}

pub(super) fn put(path: &Path, bytes: &[u8], replaces: Option<&Version>) -> Result<Version> {
    let folder = local::folder_of(path);
    create(folder)?;
    let mut file = local::scratch_file(folder, local::PRIVATE)?;
    file.write_all(bytes)
        .and_then(|()| file.as_file().set_permissions(Permissions::from_mode(0o644)))
        .and_then(|()| file.as_file().sync_all())
        .with_context(|| local::cannot_write(path))?;
    let installed = match replaces {
        None => file.persist_noclobber(path),
        Some(expected) => {
            // Whoever replaces a file locks it first. Waiting could last as long as another process is paused.
            let old = local::if_present(File::open(path), path)?.ok_or(Changed)?;
            ensure!(!matches!(old.try_lock(), Err(TryLockError::WouldBlock)), Changed);
            ensure!(get(path)?.is_some_and(|stored| stored.version == *expected), Changed);
            file.persist(path)
        }
    };
    match installed {
        Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => return Err(Changed.into()),
        other => other.map_err(|failure| failure.error).with_context(|| local::cannot_write(path))?,
    };
    local::sync(folder).map(|()| version_of(bytes))
}

pub(super) fn remove(path: &Path) -> Result<()> {
    match local::if_present(fs::remove_file(path), path)? {
        Some(()) => local::sync(local::folder_of(path)),
        None => Ok(()),
    }
}

/// Its errors leave the path out, which is a repository's text.
pub(super) fn overwrite(top: &Path, path: &str, chunks: impl Iterator<Item = Result<Vec<u8>>>) -> Result<()> {
    let path = top.join(path);
    let partial = top.join(PARTIAL_FILES);
    create_folder(local::folder_of(&path), Durability::Later)?;
    create_folder(&partial, Durability::Later)?;
    let mut file =
        tempfile::NamedTempFile::new_in(partial).map_err(|error| std::io::Error::from(error.kind()))?;
    for chunk in chunks {
        file.as_file_mut().write_all(&chunk?)?;
    }
    file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    file.persist(path).map_err(|failure| failure.error)?;
    Ok(())
}

pub(super) fn remove_partial_files(top: &Path) -> Result<()> {
    let folder = top.join(PARTIAL_FILES);
    local::if_present(fs::remove_dir_all(&folder), &folder).map(drop)
}

pub(super) fn remove_with_empty_folders(top: &Path, path: &str) -> Result<()> {
    match fs::remove_file(top.join(path)) {
        Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Err(error.into());
        }
        _ => {}
    }
    let mut folders = Path::new(path).ancestors().skip(1).filter(|folder| folder.components().count() > 1);
    // It stops at the first that holds something.
    _ = folders.try_for_each(|folder| fs::remove_dir(top.join(folder)));
    Ok(())
}

pub(super) fn create(folder: &Path) -> Result<()> {
    create_folder(folder, Durability::Now).with_context(|| local::cannot_write(folder))
}

#[derive(Clone, Copy, PartialEq)]
enum Durability {
    Now,
    Later,
}

/// One that is there keeps its mode, so its owner decides who gets in.
fn create_folder(folder: &Path, durability: Durability) -> std::io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = local::folder_of(folder);
    create_folder(parent, durability)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && folder.is_dir() => return Ok(()),
        other => other?,
    }
    fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    if durability == Durability::Now { File::open(parent)?.sync_all() } else { Ok(()) }
}
