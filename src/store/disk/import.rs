//! Builds histories in a scratch folder, and then moves them into the state directory.

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tuf_auditor_client::local;

use super::Disk;
use crate::store::{
    Head, StateDir,
    backend::{Backend, Import, Part},
    commit::Commit,
    state::create_folder,
};

pub(in crate::store) struct DiskImport<'a> {
    state: &'a StateDir,
    names: Vec<String>,
    current: Option<Disk>,
    scratch: TempDir,
}

impl<'a> DiskImport<'a> {
    pub fn new(state: &'a StateDir) -> Result<Self> {
        let scratch = tempfile::tempdir_in(&state.path).with_context(|| local::cannot_write(&state.path))?;
        Ok(Self { state, names: Vec::new(), current: None, scratch })
    }

    fn current(&self) -> Result<&Disk> {
        self.current.as_ref().context("no history was begun")
    }
}

impl Import for DiskImport<'_> {
    fn begin(&mut self, name: &str) -> Result<()> {
        let folder = self.state.folder(name);
        let scratch = self.scratch.path().join(name);
        ensure!(
            !folder.exists(),
            "{} already exists, and a history is never overwritten; restore into an empty state directory",
            folder.display()
        );
        create_folder(&scratch)?;
        self.current = Some(Disk::create(&scratch)?);
        self.names.push(name.to_owned());
        Ok(())
    }

    fn put(&mut self, part: Part) -> Result<()> {
        match part {
            Part::Record { key, value } => self.current()?.note(key, value),
            Part::Page { id, bytes } => self.current()?.put_page(id, bytes),
        }
    }

    fn end(&mut self, head: Head) -> Result<()> {
        self.current()?.commit(Commit { replaces: 0, head: &head, records: Vec::new(), freed: &[] })?;
        self.current = None;
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<()> {
        for name in &self.names {
            let folder = self.state.folder(name);
            create_folder(local::folder_of(&folder))?;
            std::fs::rename(self.scratch.path().join(name), &folder)
                .with_context(|| local::cannot_write(&folder))?;
            local::sync(local::folder_of(&folder))?;
        }
        Ok(())
    }
}
