//! Turns a backup into histories.

use std::{io::BufRead, path::Path};

use anyhow::{Context, Result, bail, ensure};

use super::{
    Head, StateDir,
    backend::{Backend, Commit},
    backup::{HEAD, PAGE, RECORD, REPOSITORY, read_frames},
    check_name,
    disk::Disk,
    encoding::decode,
    records,
    state::create_folder,
};
use crate::local;

const DAMAGED: &str = "the backup is damaged; use another copy";

/// Gives the names of the repositories. Nothing is put in place unless the whole backup is good.
pub fn restore(state: &StateDir, input: impl BufRead) -> Result<Vec<String>> {
    let scratch = tempfile::tempdir_in(&state.path).with_context(|| local::cannot_write(&state.path))?;
    let (mut names, mut current) = (Vec::new(), None::<Restoration>);
    read_frames(input, |tag, key, value| match (tag, &mut current) {
        (REPOSITORY, _) => {
            let name = String::from_utf8_lossy(&key).into_owned();
            check_name(&name)?;
            ensure!(!names.contains(&name), DAMAGED);
            let folder = state.folder(&name);
            ensure!(
                !folder.exists(),
                "{} already exists, and a history is never overwritten; restore into an empty state directory",
                folder.display()
            );
            current.take().map(Restoration::finish).transpose()?;
            create_folder(&scratch.path().join(&name))?;
            let backend = Box::new(Disk::create(&scratch.path().join(&name))?);
            current = Some(Restoration { backend, head: None, page: None });
            names.push(name);
            Ok(())
        }
        (RECORD, Some(restoration)) => restoration.take_record(&key, &value),
        (PAGE, Some(restoration)) => restoration.take_page(&key, value),
        _ => bail!(DAMAGED),
    })?;
    current.map(Restoration::finish).transpose()?;
    for name in &names {
        move_folder(&scratch.path().join(name), &state.folder(name))?;
    }
    Ok(names)
}

/// One history on its way in.
struct Restoration {
    backend: Box<dyn Backend>,
    head: Option<Head>,
    /// The last page so far. In format 1, the next frame may have more of it.
    page: Option<(u64, Vec<u8>)>,
}

impl Restoration {
    fn take_record(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match key {
            HEAD => self.head = decode(value, u64::MAX).ok().context(DAMAGED)?,
            // The export may have gone on since, or to a bucket that is gone.
            records::EXPORTED => {}
            // Format 1 has them.
            _ if Disk::is_housekeeping(key) => {}
            _ => self.backend.note(key, value)?,
        }
        Ok(())
    }

    fn take_page(&mut self, key: &[u8], bytes: Vec<u8>) -> Result<()> {
        let id = u64::from_be_bytes(*key.first_chunk().context(DAMAGED)?);
        match &mut self.page {
            Some((last, page)) if *last == id => page.extend(bytes),
            _ => {
                self.write_the_page()?;
                self.page = Some((id, bytes));
            }
        }
        Ok(())
    }

    fn write_the_page(&self) -> Result<()> {
        self.page.as_ref().map_or(Ok(()), |(id, bytes)| self.backend.put_page(*id, bytes))
    }

    fn finish(self) -> Result<()> {
        self.write_the_page()?;
        let head = &Head { restored: true, ..self.head.context(DAMAGED)? };
        self.backend.commit(Commit { replaces: 0, head, records: Vec::new(), freed: &[] })
    }
}

fn move_folder(from: &Path, to: &Path) -> Result<()> {
    create_folder(local::folder_of(to))?;
    std::fs::rename(from, to).with_context(|| local::cannot_write(to))?;
    local::sync(local::folder_of(to))
}
