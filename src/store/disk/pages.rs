//! Pages by id: small ones in sled, and the others in the page file.

use std::ops::Range;

use anyhow::Result;

use super::{
    SledDatabase, Table,
    page_file::{PageExtent, PageFile},
};

/// Format 1 cut large pages into parts of this size in sled, and a shorter part marks the end of a page. sled's cache
/// counts a node of over 128 KiB as a few bytes, so it never evicts one. A node full of such parts stays below that.
const PART: usize = 6 * 1024;
/// Pages of at least this length go into the page file. That includes a large registry's tiles, each of which sled
/// would write many times.
const SHORTEST_IN_THE_FILE: usize = 1024;

/// A longer page gets its own check for free disk space. For shorter ones, the check every few pages leaves enough
/// room.
const LONGEST_UNCHECKED: usize = 16 * 1024;

fn part_key(id: u64, part: u32) -> Vec<u8> {
    [&id.to_be_bytes()[..], &part.to_be_bytes()].concat()
}

pub(super) struct DiskPages<'a> {
    pub database: &'a SledDatabase,
    pub file: &'a PageFile,
}

impl DiskPages<'_> {
    pub fn get(&self, id: u64) -> Result<Option<Vec<u8>>> {
        if let Some(place) = self.database.get(Table::Places, &id.to_be_bytes())? {
            return self.file.read(self.database.place(&place)?);
        }
        let mut page = Vec::new();
        for part in 0..u32::MAX {
            let Some(bytes) = self.database.get(Table::Pages, &part_key(id, part))? else { break };
            page.extend_from_slice(&bytes);
            if bytes.len() < PART {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    pub fn next(&self, from: u64) -> Result<Option<u64>> {
        let firsts =
            [self.database.next_id(Table::Pages, from)?, self.database.next_id(Table::Places, from)?];
        Ok(firsts.into_iter().flatten().min())
    }

    pub fn put(&self, id: u64, page: &[u8]) -> Result<()> {
        if page.len() < SHORTEST_IN_THE_FILE {
            return self.database.insert(Table::Pages, &part_key(id, 0), page);
        }
        if page.len() > LONGEST_UNCHECKED {
            self.database.check_space_for(page.len())?;
        }
        self.database.insert(Table::Places, &id.to_be_bytes(), &self.file.write(page)?.to_bytes())
    }
}

impl SledDatabase {
    fn place(&self, bytes: &[u8]) -> Result<PageExtent> {
        PageExtent::from_bytes(bytes).ok_or_else(|| self.damage("the place of a page is unreadable"))
    }

    pub fn places(&self) -> Result<Vec<PageExtent>> {
        self.scan(Table::Places, b"").map(|entry| self.place(&entry?.1)).collect()
    }

    /// Removes these pages from sled. Gives the extents that they had in the page file, for the caller to free.
    pub fn remove_pages(&self, ids: &[Range<u64>]) -> Result<Vec<PageExtent>> {
        let mut places = Vec::new();
        for ids in ids {
            self.remove_ids(Table::Pages, ids, |_| ())?;
            self.remove_ids(Table::Places, ids, |place| places.extend(PageExtent::from_bytes(place)))?;
        }
        Ok(places)
    }
}
