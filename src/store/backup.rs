//! History as a stream that does not depend on sled. Private keys are not part of it.
//!
//! A header line, then frames of a tag byte, a key and a value, each after its length as 8 big-endian
//! bytes. The last frame's value is the SHA-256 of every byte before that frame.

use std::{
    io::{BufRead, BufWriter, Read, Seek, Write},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest as _, Sha256};

use super::{
    Database, FORMAT, Head, OLDEST_FORMAT, Seal, StateDir, Store, check_name, parts, records,
    state::create_folder,
};
use crate::local;

const MAGIC: &str = "tuf-auditor backup format ";
const REPOSITORY: u8 = b'N';
const RECORD: u8 = b'R';
const PAGE: u8 = b'P';
const END: u8 = b'E';

fn write_frame(out: &mut impl Write, tag: u8, key: &[u8], value: &[u8]) -> std::io::Result<()> {
    let (key_length, value_length) = ((key.len() as u64).to_be_bytes(), (value.len() as u64).to_be_bytes());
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

pub fn back_up(state: &StateDir, out: &mut dyn Write) -> Result<()> {
    let mut out = Hashing(out, Sha256::new());
    writeln!(out, "{MAGIC}{FORMAT}")?;
    for store in state.stores()? {
        // Commits wait while a history is copied, so copy at the disk's speed and not at the reader's.
        let mut spool =
            tempfile::tempfile_in(&state.path).with_context(|| local::cannot_write(&state.path))?;
        store
            .write_frames(&mut BufWriter::new(&mut spool))
            .with_context(|| format!("cannot copy the history of {}", store.name))?;
        spool.rewind()?;
        std::io::copy(&mut spool, &mut out)?;
    }
    let Hashing(mut out, checksum) = out;
    Ok(write_frame(&mut out, END, b"", &checksum.finalize())?)
}

impl Store {
    fn write_frames(&self, out: &mut impl Write) -> Result<()> {
        let (_writer, database) = (self.lock()?, self.database());
        write_frame(out, REPOSITORY, self.name.as_bytes(), b"")?;
        let first_uncommitted = self.head().next_page.to_be_bytes();
        for (tag, tree) in [(RECORD, &database.records), (PAGE, &database.pages)] {
            for entry in parts::scan(tree) {
                let (key, value) = database.checked(entry)?;
                if tag == PAGE && key[..] >= first_uncommitted[..] {
                    break;
                }
                write_frame(out, tag, &key, &value)?;
            }
        }
        Ok(out.flush()?)
    }
}

/// Gives each frame to `take`. They count for nothing unless this returns Ok.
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
        let (mut length, mut bytes) = ([0; 8], Vec::new());
        input.read_exact(&mut length).context(CUT_SHORT)?;
        let length = u64::from_be_bytes(length);
        ensure!(input.take(length).read_to_end(&mut bytes)? as u64 == length, CUT_SHORT);
        Ok(bytes)
    };
    loop {
        let (checksum, mut tag) = (input.1.clone().finalize(), [0]);
        input.read_exact(&mut tag).context(CUT_SHORT)?;
        let (key, value) = (field(&mut input)?, field(&mut input)?);
        if tag == [END] {
            let whole = key.is_empty() && value[..] == checksum[..] && input.read(&mut tag)? == 0;
            ensure!(whole, "the backup's checksum is wrong; use another copy");
            return Ok(());
        }
        take(tag[0], key, value)?;
    }
}

/// Gives the names of the repositories. Nothing is put in place unless the whole backup is good.
pub fn restore(state: &StateDir, input: impl BufRead) -> Result<Vec<String>> {
    let scratch = tempfile::tempdir_in(&state.path).with_context(|| local::cannot_write(&state.path))?;
    let (mut names, mut current) = (Vec::new(), None::<Database>);
    read_frames(input, |tag, key, value| match (tag, &current) {
        (REPOSITORY, _) => {
            let name = String::from_utf8_lossy(&key).into_owned();
            check_name(&name)?;
            ensure!(!names.contains(&name), "the backup is damaged; use another copy");
            let folder = state.folder(&name);
            ensure!(
                !folder.exists(),
                "{} already exists, and a history is never overwritten; restore into an empty state directory",
                folder.display()
            );
            current.take().map(finish_restore).transpose()?;
            create_folder(&scratch.path().join(&name))?;
            current = Some(Database::open(&scratch.path().join(&name), 0)?);
            names.push(name);
            Ok(())
        }
        // The export may have gone on since, or to a bucket that is gone.
        (RECORD, Some(_)) if key == records::EXPORTED => Ok(()),
        (RECORD, Some(_)) if key == records::COMPACT_SIZE => Ok(()),
        (RECORD, Some(database)) => database.checked(database.records.insert(key, value)).map(drop),
        (PAGE, Some(database)) => database.checked(database.pages.insert(key, value)).map(drop),
        _ => bail!("the backup is damaged; use another copy"),
    })?;
    current.map(finish_restore).transpose()?;
    for name in &names {
        move_folder(&scratch.path().join(name), &state.folder(name))?;
    }
    Ok(names)
}

fn finish_restore(database: Database) -> Result<()> {
    let head = database.read::<Head>(records::HEAD, u64::MAX).ok().flatten();
    let head = Head { restored: true, ..head.context("the backup is damaged; use another copy")? };
    database.checked(database.records.insert(records::HEAD, Database::encode(head.generation, &head)?))?;
    database.make_durable()?;
    Seal::write(&database, &head)
}

fn move_folder(from: &Path, to: &Path) -> Result<()> {
    create_folder(local::folder_of(to))?;
    std::fs::rename(from, to).with_context(|| local::cannot_write(to))?;
    local::sync(local::folder_of(to))
}
