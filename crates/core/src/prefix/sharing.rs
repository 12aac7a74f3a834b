//! Which tiles stored trees share. All of these trees are whole and right, so a subtree can stand in only one place.

use anyhow::{Context, Result};

use super::{Key, Link, Place, Tiles, place::NOT_WHOLE};
use crate::digest::Digest;

impl Link {
    /// A key whose lookup passes through the linked tile. None unless that tile is stored.
    pub fn key(&self) -> Option<Key> {
        self.stored?.summary.key
    }
}

/// Follows `key` down from `top`, and returns the link with this hash if the path has one.
pub fn find_tile(top: &Link, hash: Digest, key: &Key, tiles: &impl Tiles) -> Result<Option<Link>> {
    let mut place = Place::top(top.clone());
    loop {
        if let Some(link) = place.link().filter(|link| link.hash == hash) {
            return Ok(Some(link.clone()));
        }
        let Some((_, child)) = place.open(tiles)?.and_then(|open| open.step(key)) else { return Ok(None) };
        place = child;
    }
}

/// Visits each tile below `top` whose page is in none of the `others`. It reads no tile that has only leaves.
pub fn for_each_tile_not_in(
    top: &Link,
    others: &[&Link],
    tiles: &impl Tiles,
    visit: &mut impl FnMut(&Link),
) -> Result<()> {
    let others = Vec::from_iter(others.iter().map(|&link| Place::top(link.clone())));
    visit_unless_shared(top, &others, tiles, visit)
}

fn visit_unless_shared(
    link: &Link,
    others: &[Place],
    tiles: &impl Tiles,
    visit: &mut impl FnMut(&Link),
) -> Result<()> {
    let (stored, key) = link.stored.zip(link.key()).context(NOT_WHOLE)?;
    let mut counterparts = Vec::new();
    for other in others {
        let place = towards(other, &key, stored.summary.bit, tiles)?;
        if place.link().and_then(Link::page) == Some(stored.page) {
            return Ok(());
        }
        counterparts.push(place);
    }
    if stored.tiles > 1 {
        let open = |place: &Place| place.open(tiles)?.context(NOT_WHOLE);
        let counterparts = counterparts.iter().map(open).collect::<Result<Vec<_>>>()?;
        for link in &tiles.open(link)?.context(NOT_WHOLE)?.links {
            visit_unless_shared(link, &counterparts, tiles, visit)?;
        }
    }
    visit(link);
    Ok(())
}

/// The first node on the way of `key` whose bit is not below `bit`.
fn towards(from: &Place, key: &Key, bit: u16, tiles: &impl Tiles) -> Result<Place> {
    let mut place = from.clone();
    loop {
        if place.link().and_then(|link| link.stored).is_some_and(|stored| stored.summary.bit >= bit) {
            return Ok(place);
        }
        let open = place.open(tiles)?.context(NOT_WHOLE)?;
        match open.step(key) {
            Some((_, child)) if open.bit() < bit => place = child,
            _ => return Ok(open),
        }
    }
}
