//! A tile as bytes for the store.
//!
//! The number of nodes, then each node after both of its subtrees, then the length of the leaves' text, that text, and
//! their hashes. The last two are as in `merkle/page.rs`, and so are numbers. A node begins with its kind:
//!
//! | Kind | What follows |
//! |---|---|
//! | Inner | Its bit |
//! | Leaf | Nothing |
//! | A link that was not read | Its hash |
//! | A stored link | Its hash, and the fields below |
//!
//! A stored link goes on with the id and checksum of its page, its numbers of tiles and leaves, its top bit, and its
//! flags. If it has a key, the bytes of that key that hold the bits before the top bit come last.

use super::{
    Key, Link, Tile,
    hashes::KEY_BITS,
    parse::DEEPEST_TILE,
    summary::SubtreeSummary,
    tile::{StoredSubtree, TileNode},
};
use crate::{
    digest::Digest,
    merkle::{Block, Packed, push_number, take_number},
    serving::PageRef,
};

const INNER: u8 = 0;
const LEAF: u8 = 1;
const UNREAD_LINK: u8 = 2;
const STORED_LINK: u8 = 3;

const HAS_A_KEY: u8 = 1;
const IS_WHOLE: u8 = 2;
const IS_WRONG: u8 = 4;

impl Tile {
    pub(super) fn to_page(&self) -> Vec<u8> {
        let Packed { text, hashes } = Packed::of(self.leaves.leaves());
        let mut page =
            Vec::with_capacity(2 * self.nodes.len() + 56 * self.links.len() + text.len() + hashes.len());
        push_number(&mut page, self.nodes.len() as u64);
        for node in &self.nodes {
            match *node {
                TileNode::Inner { bit, .. } => page.extend([INNER, bit]),
                TileNode::Leaf(_) => page.push(LEAF),
                TileNode::Link(link) => push_link(&mut page, &self.links[link]),
            }
        }
        push_number(&mut page, text.len() as u64);
        page.extend_from_slice(&text);
        page.extend_from_slice(&hashes);
        page
    }

    pub fn from_page(mut page: &[u8]) -> Option<Self> {
        let mut nodes = Vec::with_capacity(128);
        let mut links = Vec::new();
        let mut leaves = 0;
        // The subtrees that have no parent yet, each with its height.
        let mut tops = Vec::<(usize, usize)>::new();
        for place in 0..usize::try_from(take_number(&mut page)?).ok()? {
            let mut height = 0;
            nodes.push(match *page.split_off_first()? {
                INNER => {
                    let (right, right_height) = tops.pop()?;
                    let (left, left_height) = tops.pop()?;
                    height = Some(1 + left_height.max(right_height)).filter(|&it| it <= DEEPEST_TILE)?;
                    TileNode::Inner { bit: *page.split_off_first()?, left, right }
                }
                LEAF => {
                    leaves += 1;
                    TileNode::Leaf(leaves - 1)
                }
                kind => {
                    links.push(take_link(kind, &mut page)?);
                    TileNode::Link(links.len() - 1)
                }
            });
            tops.push((place, height));
        }
        let text_length = usize::try_from(take_number(&mut page)?).ok()?;
        let (text, hashes) = page.split_at_checked(text_length)?;
        let block = if page.is_empty() { Block::default() } else { Block::unpack(text, hashes)? };
        let is_a_tile = tops.len() == 1 && block.len() == leaves && !matches!(nodes[..], [TileNode::Link(_)]);
        is_a_tile.then(|| Self::of_parts(nodes, block, links))
    }
}

fn push_link(page: &mut Vec<u8>, link: &Link) {
    page.push(if link.stored.is_some() { STORED_LINK } else { UNREAD_LINK });
    page.extend_from_slice(&link.hash.0);
    let Some(StoredSubtree { page: PageRef { id, checksum }, summary, tiles }) = link.stored else { return };
    push_number(page, id);
    page.extend_from_slice(&checksum.to_be_bytes());
    for number in [tiles, summary.leaves, summary.bit.into()] {
        push_number(page, number);
    }
    let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
    page.push(
        flag(summary.key.is_some(), HAS_A_KEY)
            | flag(summary.is_whole, IS_WHOLE)
            | flag(summary.is_wrong, IS_WRONG),
    );
    if let Some(key) = summary.key {
        page.extend_from_slice(&key.0.0[..summary.bit.div_ceil(8).into()]);
    }
}

fn take_link(kind: u8, page: &mut &[u8]) -> Option<Link> {
    let hash = Digest(page.split_off(..32)?.try_into().ok()?);
    match kind {
        UNREAD_LINK => return Some(Link::to(hash)),
        STORED_LINK => {}
        _ => return None,
    }
    let id = take_number(page)?;
    let checksum = u64::from_be_bytes(page.split_off(..8)?.try_into().ok()?);
    let tiles = take_number(page)?;
    let leaves = take_number(page)?;
    let bit = u16::try_from(take_number(page)?).ok().filter(|&bit| bit <= KEY_BITS)?;
    let flags = *page.split_off_first()?;
    let mut key = None;
    if flags & HAS_A_KEY != 0 {
        let start = page.split_off(..bit.div_ceil(8).into())?;
        key.insert(Key(Digest([0; 32]))).0.0[..start.len()].copy_from_slice(start);
    }
    let summary =
        SubtreeSummary { bit, key, leaves, is_whole: flags & IS_WHOLE != 0, is_wrong: flags & IS_WRONG != 0 };
    Some(Link { hash, stored: Some(StoredSubtree { page: PageRef { id, checksum }, summary, tiles }) })
}
