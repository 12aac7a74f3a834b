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
    /// Lets a page be checked by a reader that has only its id and no checksum of its own, such as a backup.
    checksum: u64,
}

impl PageExtent {
    /// Encodes the extent in 22 bytes, six of them for the length. sled copies a whole node at each insert, and values
    /// of up to 22 bytes need no allocation of their own.
    pub fn to_bytes(self) -> Vec<u8> {
        let start = self.start.to_be_bytes();
        let length = self.length.to_be_bytes();
        [&start[..], &length[2..], &self.checksum.to_be_bytes()].concat()
    }

    /// Decodes an extent. The length may have six bytes, or the eight that format 2 gave it.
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
    /// The file is created when the first page is written to it, since a small history never needs it.
    file: OnceLock<File>,
    space: Mutex<Space>,
}

struct Space {
    free: FreeSpace,
    has_unsynced_pages: bool,
    /// The bytes of the most recent pages that lie in a row, and that the kernel has not yet been asked to write back.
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
        // Give unused space back to the file system, since a crash may have left pages that nothing refers to.
        pages.space().free.gaps_of_at_least(SHORTEST_HOLE).for_each(|gap| pages.punch(gap));
        pages.cut_at(pages.space().free.end());
        Ok(pages)
    }

    fn space(&self) -> MutexGuard<'_, Space> {
        self.space.lock()
    }

    /// Reads a page. None if the file is missing or cut short, or the page's checksum is wrong.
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
        // A short page is padded to a whole sector, or the kernel would first read the rest of that from the disk.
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

    /// Frees the space of these pages for later writes. No head that is on disk may still refer to any of them.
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

    /// Truncates the file to `end`. A failure is ignored, since later pages use the space again all the same.
    fn cut_at(&self, end: u64) {
        if let Some(file) = self.file.get()
            && file.metadata().is_ok_and(|metadata| metadata.len() > end)
        {
            _ = file.set_len(end);
        }
    }

    /// Gives the blocks of a free run back to the file system. A failure is ignored, since not every one can punch
    /// holes.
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

/// Asks the kernel to start writing the run, so that the disk works while a large tree is hashed, and not all at once
/// in its commit. On the advice `DontNeed`, Linux starts the writing, and keeps in its cache what is not yet written.
fn start_writing_back(file: &File, run: Range<u64>) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(
        file,
        run.start,
        std::num::NonZero::new(run.end - run.start),
        rustix::fs::Advice::DontNeed,
    );
}
