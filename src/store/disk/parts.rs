//! Reading and writing sled so that its memory stays bounded.
//!
//! sled's cache counts a node of over 128 KiB as a few bytes, so it never evicts one, and it evicts only after
//! many accesses. So large values are cut into parts, of which a full node stays below that size, and scans go
//! by key, since an iterator touches each node just once.

use std::ops::Range;

const PART: usize = 6 * 1024;

fn part_key(key: &[u8], part: u32) -> Vec<u8> {
    [key, &part.to_be_bytes()].concat()
}

/// The last part is always a short one, if need be an empty one.
pub(in crate::store) fn put(tree: &sled::Tree, key: &[u8], value: &[u8]) -> sled::Result<()> {
    let whole = value.chunks_exact(PART);
    let last = whole.remainder();
    (0..)
        .zip(whole.chain([last]))
        .try_for_each(|(part, bytes)| tree.insert(part_key(key, part), bytes).map(drop))
}

pub(in crate::store) fn get(tree: &sled::Tree, key: &[u8]) -> sled::Result<Option<Vec<u8>>> {
    let mut value = Vec::new();
    for part in 0..u32::MAX {
        let Some(bytes) = tree.get(part_key(key, part))? else { break };
        value.extend_from_slice(&bytes);
        if bytes.len() < PART {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

pub(in crate::store) fn remove_range(tree: &sled::Tree, keys: Range<impl AsRef<[u8]>>) -> sled::Result<()> {
    tree.range(keys).keys().try_for_each(|key| tree.remove(key?).map(drop))
}

/// Every entry, in order. No key is empty.
pub(in crate::store) fn scan(
    tree: &sled::Tree,
) -> impl Iterator<Item = sled::Result<(sled::IVec, sled::IVec)>> + use<> {
    let tree = tree.clone();
    std::iter::successors(tree.get_gt([]).transpose(), move |last| {
        tree.get_gt(&last.as_ref().ok()?.0).transpose()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_read_whole_or_not_at_all() {
        let folder = tempfile::tempdir().unwrap();
        let tree = sled::open(folder.path()).unwrap();
        put(&tree, b"b", b"neighbour").unwrap();
        for length in [3 * PART + 1, 2 * PART, PART - 1, 0, PART] {
            let value = Vec::from_iter((0..length).map(|index| (index % 251) as u8));
            put(&tree, b"a", &value).unwrap();
            assert_eq!(get(&tree, b"a").unwrap(), Some(value));
        }
        tree.remove(part_key(b"a", 1)).unwrap();
        assert_eq!(get(&tree, b"a").unwrap(), None);
        remove_range(&tree, b"a"..b"b").unwrap();
        assert_eq!(Vec::from_iter(scan(&tree).map(|entry| entry.unwrap().1)), [b"neighbour"]);
    }
}
