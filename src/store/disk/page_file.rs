//! Large pages, in one file beside sled, which records where each is.
//!
//! sled would write each of them several times, and keep their space. Here a page is written once, into space that
//! no durable head uses, and never moves. So the file needs no compaction.

use std::{
    fs::{self, File},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, Result, anyhow, ensure};
use crc_fast::crc64_nvme;
use parking_lot::{Mutex, MutexGuard};
use tuf_auditor_client::local;

use super::{damaged, free_space::FreeSpace};

const FILE: &str = "pages";
/// No two pages share a sector, so a torn write cannot reach a neighbour.
const SECTOR: u64 = 4096;
/// A free run of this length goes back to the file system. Shorter ones are soon used again.
const SHORTEST_HOLE: u64 = 1 << 20;
const RUN_TO_WRITE_BACK: u64 = 8 << 20;

#[derive(Clone, Copy)]
pub(in crate::store) struct PageExtent {
    start: u64,
    length: u64,
    /// For readers that do not know the page, as a backup does not.
    checksum: u64,
}

impl PageExtent {
    /// sled copies a whole node at each insert, and values of up to 22 bytes need no allocation of their own.
    pub fn to_bytes(self) -> Vec<u8> {
        let start = self.start.to_be_bytes();
        let length = self.length.to_be_bytes();
        [&start[..], &length[2..], &self.checksum.to_be_bytes()].concat()
    }

    /// Format 2 gave the length eight bytes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (start, rest) = bytes.split_first_chunk()?;
        let (length, checksum) =
            rest.split_last_chunk().filter(|(length, _)| matches!(length.len(), 6 | 8))?;
        let length = length.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let start = u64::from_be_bytes(*start);
        let checksum = u64::from_be_bytes(*checksum);
        start.checked_add(length.checked_next_multiple_of(SECTOR)?).map(|_| Self { start, length, checksum })
    }

    fn sectors(self) -> Range<u64> {
        self.start..self.start + self.length.next_multiple_of(SECTOR)
    }
}

pub(in crate::store) struct PageFile {
    path: PathBuf,
    /// A small history never needs it.
    file: OnceLock<File>,
    space: Mutex<Space>,
}

struct Space {
    free: FreeSpace,
    has_unsynced_pages: bool,
    /// The last pages written, if they lie in a row, and the disk has not been asked to take them yet.
    run: Range<u64>,
}

impl PageFile {
    pub fn open(folder: &Path, places: &[PageExtent]) -> Result<Self> {
        let path = folder.join(FILE);
        let free = FreeSpace::around(places.iter().map(|place| place.sectors()).collect());
        let free = free.ok_or_else(|| anyhow!(damaged(folder, "two of its pages overlap")))?;
        let file = local::if_present(File::options().read(true).write(true).open(&path), &path)?;
        let length = local::if_present(fs::metadata(&path), &path)?.map_or(0, |metadata| metadata.len());
        ensure!(
            places.iter().all(|place| place.start + place.length <= length),
            damaged(folder, format!("the file {FILE} is gone or cut short"))
        );
        let space = Mutex::new(Space { free, has_unsynced_pages: false, run: 0..0 });
        let pages = Self { path, file: file.map_or_else(OnceLock::new, OnceLock::from), space };
        // What a crash has left.
        pages.space().free.gaps_of_at_least(SHORTEST_HOLE).for_each(|gap| pages.punch(gap));
        pages.cut_at(pages.space().free.end());
        Ok(pages)
    }

    fn space(&self) -> MutexGuard<'_, Space> {
        self.space.lock()
    }

    /// None if the file no longer has it whole.
    pub fn read(&self, place: PageExtent) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.file.get() else { return Ok(None) };
        let mut page = vec![0; usize::try_from(place.length)?];
        match file.read_exact_at(&mut page, place.start) {
            Ok(()) => Ok((crc64_nvme(&page) == place.checksum).then_some(page)),
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", self.path.display())),
        }
    }

    pub fn write(&self, page: &[u8]) -> Result<PageExtent> {
        let mut space = self.space();
        let file = self.create()?;
        let length = page.len() as u64;
        let place = PageExtent {
            start: space.free.take(length.next_multiple_of(SECTOR)),
            length,
            checksum: crc64_nvme(page),
        };
        space.has_unsynced_pages = true;
        // For a part of a sector, the kernel would first read the rest of it from the disk.
        let mut padded = Vec::new();
        if length < SECTOR {
            padded.extend_from_slice(page);
            padded.resize(SECTOR as usize, 0);
        }
        if let Err(error) = file.write_all_at(if padded.is_empty() { page } else { &padded }, place.start) {
            space.free.give_back(place.sectors());
            return Err(error).with_context(|| local::cannot_write(&self.path));
        }
        let start = if space.run.end == place.start { space.run.start } else { place.start };
        space.run = start..place.sectors().end;
        if space.run.end - start >= RUN_TO_WRITE_BACK {
            start_writing_back(file, std::mem::take(&mut space.run));
        }
        Ok(place)
    }

    fn create(&self) -> Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&self.path);
        let file = file.with_context(|| local::cannot_write(&self.path))?;
        local::sync(local::folder_of(&self.path))?;
        Ok(self.file.get_or_init(|| file))
    }

    /// No durable head may lead to these.
    pub fn free(&self, mut places: Vec<PageExtent>) {
        let mut space = self.space();
        let mut holes = Vec::<Range<u64>>::new();
        let old_end = space.free.end();
        places.sort_unstable_by_key(|place| place.start);
        for place in places {
            let run = space.free.give_back(place.sectors());
            holes.pop_if(|last| last.start == run.start);
            holes.extend((run.end - run.start >= SHORTEST_HOLE).then_some(run));
        }
        let end = space.free.end();
        for hole in holes.into_iter().filter(|hole| hole.start < end) {
            self.punch(hole);
        }
        if end < old_end {
            self.cut_at(end);
        }
    }

    /// If this fails, the space is used again all the same.
    fn cut_at(&self, end: u64) {
        if let Some(file) = self.file.get()
            && file.metadata().is_ok_and(|metadata| metadata.len() > end)
        {
            _ = file.set_len(end);
        }
    }

    /// Not every file system can.
    fn punch(&self, hole: Range<u64>) {
        #[cfg(target_os = "linux")]
        if let Some(file) = self.file.get() {
            use rustix::fs::{FallocateFlags as Flags, fallocate};
            _ = fallocate(file, Flags::PUNCH_HOLE | Flags::KEEP_SIZE, hole.start, hole.end - hole.start);
        }
    }

    pub fn make_durable(&self) -> Result<()> {
        match self.file.get() {
            Some(file) if std::mem::take(&mut self.space().has_unsynced_pages) => {
                file.sync_all().with_context(|| local::cannot_write(&self.path))
            }
            _ => Ok(()),
        }
    }

    pub fn size_on_disk(&self) -> u64 {
        self.file.get().and_then(|file| file.metadata().ok()).map_or(0, |metadata| metadata.blocks() * 512)
    }
}

/// So that the disk works while a large tree is hashed, and not all at once in its commit. On this advice Linux starts
/// to write the run, and keeps in its cache what is not yet written.
fn start_writing_back(file: &File, run: Range<u64>) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(
        file,
        run.start,
        std::num::NonZero::new(run.end - run.start),
        rustix::fs::Advice::DontNeed,
    );
}
