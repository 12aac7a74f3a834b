//! A proof: the tree with everything beside one or two paths replaced by hashes.

use anyhow::Result;

use super::{
    Found, Key, Link, Place, Read, Tile, Tiles, Tip, parse::DEEPEST_TILE, summary::SubtreeSummary,
    tile::TileNode,
};
use crate::{
    digest::Digest,
    fault::Checked,
    limits::{DEEPEST_JSON, Limit, Limits},
    merkle::Side,
};

/// The turns from the top down to a node.
type Path = Vec<Side>;

pub struct Proof(Tile);

impl Proof {
    pub fn parse(text: &str) -> Checked<Self> {
        // The auditor that made the proof may have had higher limits than ours. One level more than a right tree can
        // have is allowed, so that a proof can show a bit that does not rise.
        let limits =
            Limits { leaf: Limit::signed_length(u64::MAX), json_depth: DEEPEST_JSON, ..Limits::DEFAULT };
        Tile::parse(text.as_bytes(), DEEPEST_TILE + 1, &limits).map(Self)
    }

    pub fn root(&self) -> Digest {
        self.0.hash()
    }

    pub fn look_up(&self, name: &str) -> Found {
        match self.0.follow(&Key::of(name), None) {
            Tip::Leaf(leaf) if leaf.name == name => Found::Leaf(leaf.to_owned()),
            Tip::Leaf(_) => Found::Absent,
            Tip::Link(..) | Tip::WrongShape => Found::Unknown,
        }
    }

    pub fn shows_a_wrong_shape(&self) -> bool {
        self.0.shows_a_wrong_shape()
    }

    pub fn to_json(&self) -> String {
        self.0.to_json()
    }
}

/// Shows the role's leaf, or that it has none.
pub fn prove_a_lookup(top: &Place, name: &str, tiles: &impl Tiles) -> Result<Proof> {
    let mut path = Path::new();
    top.descend(&Key::of(name), tiles, |side| path.push(side))?;
    along(top, &[path], tiles)
}

/// Makes a proof that the tree has a wrong shape. Call it only if [`Read::has_a_wrong_shape`] is true.
pub fn prove_a_wrong_shape(read: &Read, tiles: &impl Tiles) -> Result<Proof> {
    let top = Place::top(read.top.clone());
    let mut paths = Vec::new();
    match read.repeated {
        Some(hash) => find_twice(&top, hash, &mut Path::new(), &mut paths, tiles)?,
        None => paths = paths_to_a_fault(&top, tiles)?,
    }
    along(&top, &paths, tiles)
}

fn along(top: &Place, paths: &[Path], tiles: &impl Tiles) -> Result<Proof> {
    let mut proof = Tile::default();
    copy_along(top, &Vec::from_iter(paths.iter().map(Vec::as_slice)), &mut proof, tiles)?;
    Ok(Proof(proof))
}

fn copy_along(place: &Place, paths: &[&[Side]], proof: &mut Tile, tiles: &impl Tiles) -> Result<usize> {
    let open = if paths.is_empty() { None } else { place.open_any_shape(tiles)? };
    if let Some(leaf) = open.as_ref().and_then(Place::leaf) {
        return Ok(proof.push_leaf(leaf));
    }
    let Some((bit, left, right)) = open.and_then(|open| open.branches()) else {
        return Ok(proof.push_link(Link::to(place.hash())));
    };
    let turning = |side| Vec::from_iter(paths.iter().filter_map(|path| path.strip_prefix(&[side])));
    let left = copy_along(&left, &turning(Side::Left), proof, tiles)?;
    let right = copy_along(&right, &turning(Side::Right), proof, tiles)?;
    Ok(proof.push(TileNode::Inner { bit, left, right }))
}

fn find_twice(
    place: &Place,
    hash: Digest,
    path: &mut Path,
    found: &mut Vec<Path>,
    tiles: &impl Tiles,
) -> Result<()> {
    match place.link() {
        _ if found.len() == 2 => return Ok(()),
        Some(link) if link.hash == hash => {
            found.push(path.clone());
            return Ok(());
        }
        Some(link) if link.stored.is_some_and(|it| it.tiles == 1 && it.summary.is_whole) => return Ok(()),
        _ => {}
    }
    let Some((_, left, right)) = place.open(tiles)?.and_then(|open| open.branches()) else { return Ok(()) };
    for (side, child) in [(Side::Left, left), (Side::Right, right)] {
        path.push(side);
        find_twice(&child, hash, path, found, tiles)?;
        path.pop();
    }
    Ok(())
}

/// The paths that show a wrong shape. They lead to a node whose bit does not rise, or else to one leaf on each side of
/// the lowest node that is wrong.
fn paths_to_a_fault(top: &Place, tiles: &impl Tiles) -> Result<Vec<Path>> {
    let mut path = Path::new();
    let fault = descend_while(top.clone(), |summary| summary.is_wrong, &mut path, tiles)?;
    let mut paths = vec![path.clone()];
    let Some((bit, left, right)) = fault.as_ref().and_then(Place::branches) else { return Ok(paths) };
    for (side, child) in [(Side::Left, left), (Side::Right, right)] {
        let mut path = [&path[..], &[side]].concat();
        if summary_of(&child).is_some_and(|summary| summary.bit > bit.into()) {
            descend_while(child, |summary| summary.key.is_some(), &mut path, tiles)?;
        }
        paths.push(path);
    }
    Ok(paths)
}

/// Descends for as long as some child's summary satisfies `is_wanted`, and adds each turn to `path`. Returns the last
/// node, or None if that node's bit does not rise or its tile is missing.
fn descend_while(
    mut place: Place,
    is_wanted: impl Fn(SubtreeSummary) -> bool,
    path: &mut Path,
    tiles: &impl Tiles,
) -> Result<Option<Place>> {
    loop {
        let Some(open) = place.open(tiles)? else { return Ok(None) };
        let Some((_, left, right)) = open.branches() else { return Ok(Some(open)) };
        let mut children = [(Side::Left, left), (Side::Right, right)].into_iter();
        let Some((side, child)) = children.find(|(_, child)| summary_of(child).is_some_and(&is_wanted))
        else {
            return Ok(Some(open));
        };
        path.push(side);
        place = child;
    }
}

fn summary_of(place: &Place) -> Option<SubtreeSummary> {
    place.tile.summaries()[place.node]
}
