//! Pages in sled, cut so that its memory stays bounded.
//!
//! sled's cache counts a node of over 128 KiB as a few bytes, so it never evicts one. A node full of these parts
//! stays below that size.

use anyhow::Result;

use super::{Database, Table};

const PART: usize = 6 * 1024;

fn part_key(id: u64, part: u32) -> Vec<u8> {
    [&id.to_be_bytes()[..], &part.to_be_bytes()].concat()
}

/// The last part is always a short one, if need be an empty one.
pub(super) fn put(database: &Database, id: u64, page: &[u8]) -> Result<()> {
    let whole = page.chunks_exact(PART);
    let last = whole.remainder();
    (0..)
        .zip(whole.chain([last]))
        .try_for_each(|(part, bytes)| database.insert(Table::Pages, &part_key(id, part), bytes))
}

pub(super) fn get(database: &Database, id: u64) -> Result<Option<Vec<u8>>> {
    let mut page = Vec::new();
    for part in 0..u32::MAX {
        let Some(bytes) = database.get(Table::Pages, &part_key(id, part))? else { break };
        page.extend_from_slice(&bytes);
        if bytes.len() < PART {
            return Ok(Some(page));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_read_whole_or_not_at_all() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(folder.path(), 0).unwrap();
        put(&database, 2, b"neighbour").unwrap();
        for length in [3 * PART + 1, 2 * PART, PART - 1, 0, PART] {
            let page = Vec::from_iter((0..length).map(|index| (index % 251) as u8));
            put(&database, 1, &page).unwrap();
            assert_eq!(get(&database, 1).unwrap(), Some(page));
        }
        database.remove(Table::Pages, &part_key(1, 1)).unwrap();
        assert_eq!(get(&database, 1).unwrap(), None);
        database.remove_ids(Table::Pages, &(1..2), |_| ()).unwrap();
        assert_eq!(Vec::from_iter(database.scan(Table::Pages, b"").map(|it| it.unwrap().1)), [b"neighbour"]);
    }
}
