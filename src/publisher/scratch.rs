//! Sets bytes aside: in memory while they are few, and then in a file without a name, which no crash leaves behind.

use std::{
    fs::File,
    io::Write,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tuf_auditor_core::prefix::Spill;

const MOST_BYTES_IN_MEMORY: usize = 8 << 20;

pub(super) struct Scratch {
    folder: PathBuf,
    file: Option<File>,
    in_the_file: u64,
    /// The bytes that follow the first `in_the_file`, and have not been written out yet.
    in_memory: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(super) struct Extent {
    start: u64,
    length: usize,
}

impl Scratch {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), file: None, in_the_file: 0, in_memory: Vec::new() }
    }

    fn write_out(&mut self) -> std::io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.folder)?),
        };
        file.write_all(&self.in_memory)?;
        self.in_the_file += self.in_memory.len() as u64;
        self.in_memory.clear();
        Ok(())
    }

    fn cannot_be_used(&self) -> String {
        format!(
            "cannot use a scratch file in {}; check that it is writable and has space",
            self.folder.display()
        )
    }
}

impl Spill for Scratch {
    type Place = Extent;

    fn put(&mut self, bytes: Vec<u8>) -> Result<Extent> {
        if self.in_memory.len() + bytes.len() > MOST_BYTES_IN_MEMORY {
            self.write_out().with_context(|| self.cannot_be_used())?;
        }
        let extent = Extent { start: self.in_the_file + self.in_memory.len() as u64, length: bytes.len() };
        self.in_memory.extend_from_slice(&bytes);
        Ok(extent)
    }

    fn get(&self, &Extent { start, length }: &Extent) -> Result<Vec<u8>> {
        let Some(file) = self.file.as_ref().filter(|_| start < self.in_the_file) else {
            return Ok(self.in_memory[(start - self.in_the_file) as usize..][..length].to_vec());
        };
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, start).with_context(|| self.cannot_be_used())?;
        Ok(bytes)
    }
}
