//! Turns a backup into histories.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use super::{
    Head, Histories,
    backend::{HEAD, Import, Part},
    backup::{PAGE, RECORD, REPOSITORY, read_frames},
    check_name,
    disk::Disk,
    encoding::decode,
    records,
};

const DAMAGED: &str = "the backup is damaged; use another copy";

/// What the operator knows of the auditor that the backup was made of.
#[derive(Clone, Copy, PartialEq)]
pub enum Original {
    MayHaveSignedSince,
    SignedNothingLater,
}

/// Gives the names of the repositories. Nothing is put in place unless the whole backup is good.
pub fn restore(histories: &Histories, input: impl BufRead, original: Original) -> Result<Vec<String>> {
    let mut restoration =
        Restoration { import: histories.import()?, original, names: Vec::new(), head: None, page: None };
    read_frames(input, |tag, key, value| match tag {
        REPOSITORY => restoration.begin(String::from_utf8_lossy(&key).into_owned()),
        _ if restoration.names.is_empty() => bail!(DAMAGED),
        RECORD => restoration.take_record(&key, &value),
        PAGE => restoration.take_page(&key, value),
        _ => bail!(DAMAGED),
    })?;
    restoration.end_the_last()?;
    restoration.import.finish()?;
    Ok(restoration.names)
}

struct Restoration<'a> {
    import: Box<dyn Import + 'a>,
    original: Original,
    /// The repositories met so far. The last of them is the one that is being imported.
    names: Vec<String>,
    head: Option<Head>,
    /// The id and bytes of the last page, which is not written yet, since in format 1 the next frame may continue it.
    page: Option<(u64, Vec<u8>)>,
}

impl Restoration<'_> {
    fn begin(&mut self, name: String) -> Result<()> {
        check_name(&name)?;
        ensure!(!self.names.contains(&name), DAMAGED);
        self.end_the_last()?;
        self.import.begin(&name)?;
        self.names.push(name);
        Ok(())
    }

    fn take_record(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match key {
            HEAD => self.head = decode(value, u64::MAX).ok().context(DAMAGED)?,
            // The export's progress is dropped: the export may have gone on since the backup, or its bucket may be
            // gone.
            records::EXPORTED => {}
            // Backups of format 1 include the old folder's housekeeping records, which are no part of the history.
            _ if Disk::is_housekeeping(key) => {}
            _ => self.import.put(Part::Record { key, value })?,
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

    fn write_the_page(&mut self) -> Result<()> {
        self.page.take().map_or(Ok(()), |(id, bytes)| self.import.put(Part::Page { id, bytes: &bytes }))
    }

    fn end_the_last(&mut self) -> Result<()> {
        if self.names.is_empty() {
            return Ok(());
        }
        self.write_the_page()?;
        let head = self.head.take().context(DAMAGED)?;
        let mut head = Head { restored: true, primary: None, ..head };
        match self.original {
            Original::MayHaveSignedSince => head.doubt_the_keys("it was restored from a backup"),
            // The operator vouches only for the key that was in use. Keys that an earlier loss retired stay in doubt.
            Original::SignedNothingLater => _ = head.keys.last().map(|key| head.doubted_keys.remove(key)),
        }
        self.import.end(head)
    }
}
