//! Looks roles up in a prefix tree, and keeps the tiles for the next time.
//!
//! They are kept in 256 files, by the first byte of their hashes. Each line is a hash and a tile, with the newest first.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::{Folder, ports::side_by_side, updater::LIMITS};
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, malformed},
    merkle::OwnedLeaf,
    prefix::{Key, Tile, Tip},
    remote::Remote,
    tuf::FileName,
};

/// So 16 MiB in all.
const MOST_BYTES_IN_A_FILE: usize = 64 << 10;

enum Lookup {
    /// With the bit of the node that links to the tile.
    At(Digest, Option<u8>),
    Ended(Checked<Option<OwnedLeaf>>),
}

/// Each role's leaf, or None if the tree shows that it has none. All lookups go down together, a tile at a time.
pub(super) async fn look_up(
    remote: &impl Remote,
    folder: &impl Folder,
    root: Digest,
    roles: &[&str],
) -> Result<Vec<Checked<Option<OwnedLeaf>>>> {
    let mut lookups = Vec::from_iter(roles.iter().map(|_| Lookup::At(root, None)));
    loop {
        let mut wanted = BTreeSet::new();
        for lookup in &lookups {
            if let Lookup::At(hash, _) = lookup {
                wanted.insert(*hash);
            }
        }
        if wanted.is_empty() {
            break;
        }
        let tiles = read(remote, folder, wanted).await?;
        for (role, lookup) in roles.iter().zip(&mut lookups) {
            if let Lookup::At(hash, above) = *lookup {
                *lookup = follow(&tiles[&hash], role, above);
            }
        }
    }
    let ended = |lookup| if let Lookup::Ended(found) = lookup { Some(found) } else { None };
    Ok(lookups.into_iter().filter_map(ended).collect())
}

fn follow(tile: &Checked<Tile>, role: &str, above: Option<u8>) -> Lookup {
    Lookup::Ended(match tile.as_ref().map(|tile| tile.follow(&Key::of(role), above)) {
        Ok(Tip::Link(hash, above)) => return Lookup::At(hash, above),
        Ok(Tip::Leaf(leaf)) => Ok((leaf.name == role).then(|| leaf.to_owned())),
        Ok(Tip::WrongShape) => {
            Err(malformed(format!("the tree has a wrong shape on the way to {}", Quoted(role))))
        }
        Err(problem) => Err(problem.clone()),
    })
}

async fn read(
    remote: &impl Remote,
    folder: &impl Folder,
    wanted: BTreeSet<Digest>,
) -> Result<BTreeMap<Digest, Checked<Tile>>> {
    let (mut tiles, mut downloads) = (BTreeMap::new(), Vec::new());
    for hash in wanted {
        match kept(folder, hash).await? {
            Some(tile) => _ = tiles.insert(hash, Ok(tile)),
            None => downloads.push(download(remote, hash)),
        }
    }
    for (hash, tile) in side_by_side(downloads).await {
        if let Ok(tile) = &tile {
            keep(folder, hash, tile).await?;
        }
        tiles.insert(hash, tile);
    }
    Ok(tiles)
}

async fn download(remote: &impl Remote, hash: Digest) -> (Digest, Checked<Tile>) {
    let verify = |bytes: Vec<u8>| Tile::verify(&bytes, hash, &LIMITS);
    (hash, remote.get(&FileName::tile(hash), LIMITS.tile, verify).await)
}

fn file_of(hash: Digest) -> String {
    format!("tiles/{:02x}", hash.0[0])
}

async fn kept(folder: &impl Folder, hash: Digest) -> Result<Option<Tile>> {
    let (lines, start) = (folder.read(&file_of(hash)).await?.unwrap_or_default(), hash.to_string());
    let text = lines.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(start.as_bytes()));
    Ok(text.and_then(|text| Tile::verify(text, hash, &LIMITS).ok()))
}

async fn keep(folder: &impl Folder, hash: Digest, tile: &Tile) -> Result<()> {
    let mut lines = format!("{hash}{}\n", tile.to_json()).into_bytes();
    if lines.len() > MOST_BYTES_IN_A_FILE {
        return Ok(());
    }
    let older = folder.read(&file_of(hash)).await?.unwrap_or_default();
    for line in older.split_inclusive(|&byte| byte == b'\n') {
        if lines.len() + line.len() > MOST_BYTES_IN_A_FILE {
            break;
        }
        lines.extend_from_slice(line);
    }
    folder.write_a_copy(&file_of(hash), lines).await
}
