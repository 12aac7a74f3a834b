//! Looks roles up in a prefix tree, and keeps the tiles for the next time.
//!
//! The tiles are kept in 256 files, chosen by the first byte of a tile's hash. Each line holds a hash and a tile. New
//! lines go first and the first match is read, so a better copy of a tile takes the place of an earlier one.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::{MetadataFolder, bounds::LIMITS, ports::side_by_side};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted, Unverifiable, malformed},
    merkle::OwnedLeaf,
    prefix::{Key, Tile, Tip},
    remote::Remote,
    tuf::FileName,
};

/// With 256 files, the kept tiles take at most 16 MiB in all.
const MOST_BYTES_IN_A_FILE: usize = 64 << 10;

/// A tile on a lookup's way.
#[derive(Clone, Copy)]
struct TileOnPath {
    tile: Digest,
    /// The bit of the node that links to it.
    above: Option<u8>,
}

struct RoleLookup<'a> {
    role: &'a str,
    key: Key,
    /// The tiles that the lookup has come through, from the top of the tree. The last is the one that it needs next.
    way: Vec<TileOnPath>,
    /// The tiles on its path that could not be had, and why the first could not.
    lacking: Vec<Digest>,
    problem: Option<Unverifiable>,
    outcome: Option<Checked<Option<OwnedLeaf>>>,
}

/// A request for a tile. Any copy of it will do that links to none of the tiles in `lacking`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct WantedCopy {
    tile: Digest,
    lacking: Vec<Digest>,
}

/// Each role's leaf, or None if the tree shows that it has none. All lookups go down together, a tile at a time.
pub(super) async fn look_up(
    remote: &impl Remote,
    folder: &impl MetadataFolder,
    root: Digest,
    roles: &[&str],
) -> Result<Vec<Checked<Option<OwnedLeaf>>>> {
    let mut lookups = Vec::from_iter(roles.iter().map(|role| RoleLookup::new(role, root)));
    loop {
        let wanted = BTreeSet::from_iter(lookups.iter().filter_map(RoleLookup::wanted));
        if wanted.is_empty() {
            return Ok(lookups.into_iter().filter_map(|lookup| lookup.outcome).collect());
        }
        let tiles = read(remote, folder, wanted).await?;
        for lookup in &mut lookups {
            match lookup.wanted().map(|wanted| (wanted.tile, &tiles[&wanted])) {
                Some((_, Ok(tile))) => lookup.go_down(tile),
                Some((tile, Err(problem))) => lookup.go_back(tile, problem),
                None => {}
            }
        }
    }
}

impl<'a> RoleLookup<'a> {
    fn new(role: &'a str, root: Digest) -> Self {
        let way = vec![TileOnPath { tile: root, above: None }];
        Self { role, key: Key::of(role), way, lacking: Vec::new(), problem: None, outcome: None }
    }

    fn wanted(&self) -> Option<WantedCopy> {
        let step = self.way.last().filter(|_| self.outcome.is_none())?;
        Some(WantedCopy { tile: step.tile, lacking: self.lacking.clone() })
    }

    fn go_down(&mut self, tile: &Tile) {
        match tile.follow(&self.key, self.way.last().and_then(|step| step.above)) {
            Tip::Link(tile, above) => self.way.push(TileOnPath { tile, above }),
            Tip::Leaf(leaf) => self.outcome = Some(Ok((leaf.name == self.role).then(|| leaf.to_owned()))),
            Tip::WrongShape => {
                let message = format!("the tree has a wrong shape on the way to {}", Quoted(self.role));
                self.outcome = Some(Err(malformed(message)));
            }
        }
    }

    /// A tile's hash does not say where it is cut, so anyone can make a copy that links to a file which was never
    /// written. A missing tile therefore discredits the copy of its parent. Each step back rules out one more node of
    /// the path, so the lookup ends.
    fn go_back(&mut self, tile: Digest, problem: &Unverifiable) {
        let first_problem = self.problem.get_or_insert_with(|| problem.clone());
        self.lacking.push(tile);
        self.way.pop();
        if self.way.is_empty() || problem.cause == Cause::Unreachable {
            self.outcome = Some(Err(first_problem.clone()));
        }
    }
}

async fn read(
    remote: &impl Remote,
    folder: &impl MetadataFolder,
    wanted: BTreeSet<WantedCopy>,
) -> Result<BTreeMap<WantedCopy, Checked<Tile>>> {
    let mut tiles = BTreeMap::new();
    let mut downloads = Vec::new();
    for wanted in wanted {
        match kept(folder, wanted.tile).await?.filter(|tile| !tile.links_to_any_of(&wanted.lacking)) {
            Some(tile) => _ = tiles.insert(wanted, Ok(tile)),
            None => downloads.push(download(remote, wanted)),
        }
    }
    for (wanted, tile) in side_by_side(downloads).await {
        if let Ok(tile) = &tile {
            keep(folder, wanted.tile, tile).await?;
        }
        tiles.insert(wanted, tile);
    }
    Ok(tiles)
}

async fn download(remote: &impl Remote, wanted: WantedCopy) -> (WantedCopy, Checked<Tile>) {
    let verify = |bytes: Vec<u8>| {
        let tile = Tile::verify(&bytes, wanted.tile, &LIMITS)?;
        if tile.links_to_any_of(&wanted.lacking) {
            return Err(Cause::MissingFile.because("it links to a tile that is missing"));
        }
        Ok(tile)
    };
    // After a step back, a cache may hold the very copy that linked to the missing tile, so the request bypasses
    // caches.
    let file = FileName { changes: !wanted.lacking.is_empty(), ..FileName::tile(wanted.tile) };
    let tile = remote.get(&file, LIMITS.tile, verify).await;
    (wanted, tile)
}

fn file_of(hash: Digest) -> String {
    format!("tiles/{:02x}", hash.0[0])
}

async fn kept(folder: &impl MetadataFolder, hash: Digest) -> Result<Option<Tile>> {
    let lines = folder.read(&file_of(hash)).await?.unwrap_or_default();
    let start = hash.to_string();
    let text = lines.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(start.as_bytes()));
    Ok(text.and_then(|text| Tile::verify(text, hash, &LIMITS).ok()))
}

async fn keep(folder: &impl MetadataFolder, hash: Digest, tile: &Tile) -> Result<()> {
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
