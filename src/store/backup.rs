//! History as a stream that does not depend on where it is kept. Private keys are not part of it.
//!
//! A header line, then frames of a tag byte, a key and a value, each after its length as 8 big-endian
//! bytes. The last frame's value is the SHA-256 of every byte before that frame.

use std::{
    io::{BufRead, BufWriter, Read, Seek, Write},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use sha2::{Digest as _, Sha256};
use tuf_auditor_client::local;

use super::{FORMAT, Histories, OLDEST_FORMAT, Store, backend::Part};

const MAGIC: &str = "tuf-auditor backup format ";
pub(super) const REPOSITORY: u8 = b'N';
pub(super) const RECORD: u8 = b'R';
pub(super) const PAGE: u8 = b'P';
const END: u8 = b'E';

fn write_frame(out: &mut impl Write, tag: u8, key: &[u8], value: &[u8]) -> std::io::Result<()> {
    let key_length = (key.len() as u64).to_be_bytes();
    let value_length = (value.len() as u64).to_be_bytes();
    [&[tag][..], &key_length, key, &value_length, value].into_iter().try_for_each(|part| out.write_all(part))
}

/// Hashes what passes through it.
struct Hashing<T>(T, Sha256);

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(bytes).inspect(|&length| self.1.update(&bytes[..length]))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer).inspect(|&length| self.1.update(&buffer[..length]))
    }
}

pub fn is_backup(path: &Path) -> bool {
    let mut start = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start));
    read.is_ok() && path.is_file() && MAGIC.as_bytes().starts_with(&start)
}

pub fn back_up(histories: &Histories, out: &mut dyn Write) -> Result<()> {
    let mut out = Hashing(out, Sha256::new());
    writeln!(out, "{MAGIC}{FORMAT}")?;
    for store in histories.stores()? {
        let copied = match histories.state().filter(|_| !store.is_shared()) {
            Some(state) => store.write_frames_through(&state.path, &mut out),
            None => store.write_frames(&mut out),
        };
        copied.with_context(|| format!("cannot copy the history of {}", store.name))?;
    }
    let Hashing(mut out, checksum) = out;
    Ok(write_frame(&mut out, END, b"", &checksum.finalize())?)
}

impl Store {
    /// Copies the history to a temporary file in `folder`, and from there to `out`. Commits wait while a history on
    /// disk is copied, and this way a slow reader of `out` does not hold them up.
    fn write_frames_through(&self, folder: &Path, out: &mut impl Write) -> Result<()> {
        let mut spool = tempfile::tempfile_in(folder).with_context(|| local::cannot_write(folder))?;
        let no_commits = self.lock_out_commits()?;
        self.write_frames(&mut BufWriter::new(local::Named(&mut spool, folder)))?;
        drop(no_commits);
        spool.rewind()?;
        Ok(std::io::copy(&mut spool, out).map(drop)?)
    }

    fn write_frames(&self, out: &mut impl Write) -> Result<()> {
        write_frame(out, REPOSITORY, self.name.as_bytes(), b"")?;
        self.backend.copy(&self.head(), &mut |part| match part {
            Part::Record { key, value } => Ok(write_frame(out, RECORD, key, value)?),
            Part::Page { id, bytes } => Ok(write_frame(out, PAGE, &id.to_be_bytes(), bytes)?),
        })?;
        Ok(out.flush()?)
    }
}

/// Gives each frame's tag, key and value to `take`. The checksum comes last, so the caller must not rely on any frame
/// unless this returns Ok.
pub(crate) fn read_frames(
    mut input: impl BufRead,
    mut take: impl FnMut(u8, Vec<u8>, Vec<u8>) -> Result<()>,
) -> Result<()> {
    const CUT_SHORT: &str = "the backup is cut short or damaged; use another copy";
    let mut header = Vec::new();
    input.by_ref().take(64).read_until(b'\n', &mut header)?;
    let format = str::from_utf8(&header)
        .ok()
        .and_then(|line| line.strip_prefix(MAGIC)?.trim_end().parse::<u32>().ok());
    let format = format.context("this is not a tuf-auditor backup")?;
    ensure!(
        (OLDEST_FORMAT..=FORMAT).contains(&format),
        "the backup has format {format}, and this version reads up to {FORMAT}; upgrade tuf-auditor"
    );
    let mut input = Hashing(input, Sha256::new_with_prefix(header));
    let field = |input: &mut Hashing<_>| {
        let mut length = [0; 8];
        let mut bytes = Vec::new();
        input.read_exact(&mut length).context(CUT_SHORT)?;
        let length = u64::from_be_bytes(length);
        ensure!(input.take(length).read_to_end(&mut bytes)? as u64 == length, CUT_SHORT);
        Ok(bytes)
    };
    loop {
        let checksum = input.1.clone().finalize();
        let mut tag = [0];
        input.read_exact(&mut tag).context(CUT_SHORT)?;
        let key = field(&mut input)?;
        let value = field(&mut input)?;
        if tag == [END] {
            let whole = key.is_empty() && value[..] == checksum[..] && input.read(&mut tag)? == 0;
            ensure!(whole, "the backup's checksum is wrong; use another copy");
            return Ok(());
        }
        take(tag[0], key, value)?;
    }
}
