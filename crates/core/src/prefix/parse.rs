//! Reads a tile from JSON.
//!
//! Nearly every tile is read straight from its bytes. Any other is made canonical first, and then read the same way.

use super::{Link, Tile, hashes::KEY_BITS, tile::TileNode};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, malformed},
    limits::{DEEPEST_JSON, Limits},
    merkle::{Block, OwnedLeaf, Usual},
    tuf::{Canonical, Json},
};

/// The most levels of inner nodes that a tile can have, since each one on a path has a higher bit than the one before.
pub(super) const DEEPEST_TILE: usize = KEY_BITS as usize;
/// The deepest JSON nesting of a leaf. It is low enough that a proof with the longest path above the leaf still parses.
const DEEPEST_LEAF: usize = DEEPEST_JSON - DEEPEST_TILE - 1;

impl Tile {
    /// Parses a tile, and checks that it has the hash `hash`.
    pub fn verify(bytes: &[u8], hash: Digest, limits: &Limits) -> Checked<Self> {
        let tile = Self::parse(bytes, DEEPEST_TILE, limits)?;
        if let TileNode::Link(_) = tile.nodes[tile.top()] {
            return Err(malformed("a bare hash, where a tile was expected"));
        }
        if tile.hash() != hash {
            return Err(Cause::HashMismatch.because("the tile does not give the hash in its name"));
        }
        Ok(tile)
    }

    pub(super) fn parse(bytes: &[u8], most_levels: usize, limits: &Limits) -> Checked<Self> {
        // The fast path does not check the nesting of a leaf. A leaf with hashes is two levels deep, so the fast path
        // is taken only if the limit allows that much.
        if limits.json_depth >= 2
            && let Ok(tile) = TileParser::new(bytes, None, limits).finish(most_levels)
        {
            return Ok(tile);
        }
        let canonical = Canonical::parse(bytes, DEEPEST_JSON).map_err(|problem| match problem.cause {
            Cause::TooLarge => too_deep(most_levels),
            _ => problem,
        })?;
        TileParser::new(canonical.as_str().as_bytes(), Some(&canonical), limits).finish(most_levels)
    }
}

fn too_deep(most_levels: usize) -> crate::fault::Unverifiable {
    Cause::TooLarge.because(format!("more than {most_levels} levels of nodes, which no tree has"))
}

struct TileParser<'a> {
    rest: &'a [u8],
    /// The canonical form of the whole tile, of which `rest` is the unread end. None on the fast path, which reads the
    /// bytes as they came.
    canonical: Option<&'a Canonical>,
    limits: &'a Limits,
    tile: Tile,
    scratch: String,
}

impl<'a> TileParser<'a> {
    fn new(text: &'a [u8], canonical: Option<&'a Canonical>, limits: &'a Limits) -> Self {
        let leaves =
            if text.contains(&b'{') { Block::with_room_for(text.len(), 64) } else { Block::default() };
        let tile = Tile::of_parts(Vec::with_capacity(128), leaves, Vec::new());
        Self { rest: text, canonical, limits, tile, scratch: String::new() }
    }

    fn finish(mut self, most_levels: usize) -> Checked<Tile> {
        self.node(0, most_levels)?;
        if self.rest.is_empty() { Ok(self.tile) } else { Err(malformed("text after the end of the tile")) }
    }

    fn node(&mut self, level: usize, most_levels: usize) -> Checked<usize> {
        match self.rest.first() {
            Some(b'[') if level == most_levels => Err(too_deep(most_levels)),
            Some(b'[') => {
                self.expect(b'[')?;
                let bit = self
                    .bit()
                    .ok_or_else(|| malformed("an inner node must begin with a bit from 0 to 255"))?;
                self.expect(b',')?;
                let left = self.node(level + 1, most_levels)?;
                self.expect(b',')?;
                let right = self.node(level + 1, most_levels)?;
                self.expect(b']')?;
                Ok(self.tile.push(TileNode::Inner { bit, left, right }))
            }
            Some(b'"') => {
                let hash = self.hash().ok_or_else(|| malformed("a node's hash must be 64 hex digits"))?;
                Ok(self.tile.push_link(Link::to(hash)))
            }
            Some(b'{') => self.leaf(),
            _ => Err(malformed("a node must be a leaf, [bit, left, right] or a hash")),
        }
    }

    #[inline]
    fn expect(&mut self, byte: u8) -> Checked<()> {
        match self.rest.split_off_first() {
            Some(&found) if found == byte => Ok(()),
            _ => Err(malformed("an inner node must be [bit, left, right]")),
        }
    }

    #[inline]
    fn bit(&mut self) -> Option<u8> {
        let digits = self.rest.split_off(..self.rest.iter().position(|byte| !byte.is_ascii_digit())?)?;
        if !matches!(digits, [b'0'] | [b'1'..=b'9', ..]) {
            return None;
        }
        digits.iter().try_fold(0u8, |bit, digit| bit.checked_mul(10)?.checked_add(digit - b'0'))
    }

    fn hash(&mut self) -> Option<Digest> {
        let [b'"', hex @ .., b'"'] = self.rest.split_off(..66)? else { return None };
        let mut hash = [0; 32];
        // The decoder accepts a `0x` prefix, but that would leave only 62 digits here, and so fails for its length.
        const_hex::decode_to_slice(hex, &mut hash).ok()?;
        Some(Digest(hash))
    }

    fn leaf(&mut self) -> Checked<usize> {
        let length = match self.canonical {
            None => {
                let (leaf, length) = Usual::parse_the_start(self.rest).ok_or_else(|| malformed("unusual"))?;
                self.tile.leaves.push_usual(&leaf, &mut self.scratch);
                length
            }
            Some(canonical) => {
                let text = canonical.value_at(canonical.as_str().len() - self.rest.len());
                let text = text.ok_or_else(|| malformed("expected a leaf"))?;
                self.tile.leaves.push(self.any_leaf(text).map_err(|problem| problem.at("a leaf"))?.view());
                text.as_str().len()
            }
        };
        self.limits.leaf.check(length as u64, "bytes in a leaf")?;
        self.rest = &self.rest[length..];
        Ok(self.tile.push(TileNode::Leaf(self.tile.leaves.len() - 1)))
    }

    fn any_leaf(&self, text: Json) -> Checked<OwnedLeaf> {
        let leaf = Canonical::parse(text.to_standard().as_bytes(), self.limits.json_depth.min(DEEPEST_LEAF))?;
        // A listing may spell a leaf as a snapshot's entry, `{"a.json": {…}}`. A tile must hold the form that is
        // hashed, which has a `name` field.
        leaf.json().object()?.required("name", Json::string)?;
        OwnedLeaf::parse(leaf.json())
    }
}
