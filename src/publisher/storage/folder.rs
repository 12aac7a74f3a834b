//! A publisher's files in a directory.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result};
use rayon::prelude::*;
use tuf_auditor_client::local;
use tuf_auditor_core::{
    digest::Digest,
    limits::{Limit, Limits},
    tuf::FileName,
};

use super::{Storage, Sweep, TileFiles, folders_of_tiles};
use crate::durable::sync_file_system;

pub(super) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self> {
        Ok(Self { _lock: local::lock_folder(path)?, path: path.to_owned() })
    }

    fn path_of(&self, file: &FileName) -> PathBuf {
        self.path.join(PathBuf::from_iter(&file.folders)).join(&*file.on_disk())
    }

    /// Nothing names a new tile yet, so it need not appear at once. One that is there may be what a crash has left.
    fn put_tile(&self, hash: Digest, text: &[u8]) -> Result<()> {
        let path = self.path_of(&FileName::tile(hash));
        let create = || File::create_new(&path)?.write_all(text);
        let created = match create() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(local::folder_of(&path)).and_then(|()| create())
            }
            created => created,
        };
        match created {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(error).with_context(|| local::cannot_write(&path))
            }
            Err(_) if !fs::read(&path).is_ok_and(|found| found == text) => {
                local::write_atomically(&path, text, local::PUBLIC)
            }
            _ => Ok(()),
        }
    }
}

impl Storage for Folder {
    fn folder(&self) -> Option<&Path> {
        Some(&self.path)
    }

    fn address(&self, file: &FileName) -> String {
        self.path_of(file).display().to_string()
    }

    /// The files are the user's own, so they may have any size.
    fn read(&self, file: &FileName, _: Limit) -> Result<Option<Vec<u8>>> {
        let path = self.path_of(file);
        local::if_present(fs::read(&path), &path)
    }

    fn read_tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>> {
        hashes.par_iter().map(|&hash| self.read(&FileName::tile(hash), Limits::DEFAULT.tile)).collect()
    }

    fn modified(&self, file: &FileName) -> Result<Option<SystemTime>> {
        let path = self.path_of(file);
        local::if_present(path.metadata().and_then(|metadata| metadata.modified()), &path)
    }

    fn for_each_name(&self, visit: &mut dyn FnMut(&str)) -> Result<()> {
        file_names(&self.path)?.try_for_each(|name| name.map(|name| visit(&name)))
    }

    fn put_tiles(&self, tiles: TileFiles) -> Result<()> {
        // They are dropped before the sync, or the scratch file that they come from would be synced too.
        let put = |tile: Result<(Digest, Vec<u8>)>| {
            tile.and_then(|(hash, text)| self.put_tile(hash, &text).map(|()| true))
        };
        if tiles.par_bridge().map(put).try_reduce(|| false, |left, right| Ok(left || right))? {
            sync_file_system(&self.path).with_context(|| local::cannot_write(&self.path))?;
        }
        Ok(())
    }

    fn put_unless(&self, file: &FileName, bytes: &[u8], stays: &dyn Fn(&[u8]) -> bool) -> Result<bool> {
        if self.read(file, Limits::DEFAULT.timestamp)?.is_some_and(|found| found != bytes && stays(&found)) {
            return Ok(false);
        }
        local::write_atomically(&self.path_of(file), bytes, local::PUBLIC).map(|()| true)
    }

    fn sweep(&self, sweep: Sweep) -> Result<()> {
        for folder in folders_of_tiles().filter(|folder| self.path.join(folder).is_dir()) {
            for name in file_names(&self.path.join(&folder))? {
                let name = format!("{folder}/{}", name?);
                let Some(hash) = FileName::tile_at(&name).filter(|&hash| !(sweep.is_needed)(hash)) else {
                    continue;
                };
                if !sweep.dry_run {
                    let path = self.path.join(name);
                    fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
                }
                (sweep.removed)(hash);
            }
        }
        Ok(())
    }
}

pub fn file_names(folder: &Path) -> Result<impl Iterator<Item = Result<String>> + use<>> {
    let unreadable = format!("cannot list {}", folder.display());
    let entries = fs::read_dir(folder).context(unreadable.clone())?;
    Ok(entries.map(move |entry| {
        Ok(entry.with_context(|| unreadable.clone())?.file_name().to_string_lossy().into_owned())
    }))
}
