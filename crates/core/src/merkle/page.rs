//! A run of leaves as bytes for the store.
//!
//! Each leaf is written as the number of bytes that its name shares with the name before, the rest of its name, its
//! version, and its form. Numbers are LEB128, and each text comes after its length.
//!
//! The form is one number. Up to `ALL_FLAGS`, it says which fields a usual leaf has. Above that, it is the length of
//! the leaf's whole text, which is never so short. Store format 1 wrote every leaf with further fields as text.

use super::{BLOCK_LEAVES, Block, Leaf, usual::Usual};

const HAS_LENGTH: u64 = 1;
const HAS_SHA256: u64 = 2;
const HAS_SHA512: u64 = 4;
const ALL_FLAGS: u64 = HAS_LENGTH | HAS_SHA256 | HAS_SHA512;

#[derive(Default)]
pub struct Packed {
    pub text: Vec<u8>,
    /// The hashes of the roles' files. They are kept apart from `text`, because they do not compress and would make the
    /// text compress worse.
    pub hashes: Vec<u8>,
}

impl Packed {
    pub fn of<'a>(leaves: impl Iterator<Item = Leaf<'a>>) -> Self {
        let count = leaves.size_hint().0;
        let mut packed =
            Self { text: Vec::with_capacity(32 * count), hashes: Vec::with_capacity(32 * count) };
        let mut previous = &[][..];
        for leaf in leaves {
            let name = leaf.name.as_bytes();
            let shared = name.iter().zip(previous).take_while(|(a, b)| a == b).count();
            push_number(&mut packed.text, shared as u64);
            push_bytes(&mut packed.text, &name[shared..]);
            push_number(&mut packed.text, leaf.version);
            match leaf.to_usual() {
                Some(usual) => packed.push_fields(&usual),
                None => push_bytes(&mut packed.text, leaf.detail.as_bytes()),
            }
            previous = name;
        }
        packed
    }

    fn push_fields(&mut self, leaf: &Usual) {
        let flags = leaf.length.map_or(0, |_| HAS_LENGTH)
            | leaf.sha256.map_or(0, |_| HAS_SHA256)
            | leaf.sha512.map_or(0, |_| HAS_SHA512);
        push_number(&mut self.text, flags);
        if let Some(length) = leaf.length {
            push_number(&mut self.text, length);
        }
        if let Some(hash) = &leaf.sha256 {
            self.hashes.extend_from_slice(hash);
        }
        if let Some(hash) = &leaf.sha512 {
            self.hashes.extend_from_slice(hash);
        }
    }
}

impl Block {
    /// Reads a block back from the two parts of a [`Packed`]. None if they are damaged or hold no leaf.
    pub fn unpack(mut text: &[u8], mut hashes: &[u8]) -> Option<Self> {
        let mut block =
            Self::with_room_for(3 * (text.len() + hashes.len()), BLOCK_LEAVES.min(text.len() / 8));
        let mut name_bytes = Vec::new();
        let mut scratch = String::new();
        while !text.is_empty() {
            let shared = usize::try_from(take_number(&mut text)?).ok()?;
            if shared > name_bytes.len() {
                return None;
            }
            name_bytes.truncate(shared);
            let rest = take_number(&mut text)?;
            name_bytes.extend_from_slice(take_bytes(&mut text, rest)?);
            let name = str::from_utf8(&name_bytes).ok()?;
            let version = take_number(&mut text)?;
            let form = take_number(&mut text)?;
            if form > ALL_FLAGS {
                block.push(Leaf {
                    name,
                    version,
                    detail: str::from_utf8(take_bytes(&mut text, form)?).ok()?,
                });
                continue;
            }
            let mut leaf = Usual { name, version, ..Usual::default() };
            if form & HAS_LENGTH != 0 {
                leaf.length = Some(take_number(&mut text)?);
            }
            if form & HAS_SHA256 != 0 {
                leaf.sha256 = Some(hashes.split_off(..32)?.try_into().ok()?);
            }
            if form & HAS_SHA512 != 0 {
                leaf.sha512 = Some(hashes.split_off(..64)?.try_into().ok()?);
            }
            block.push_usual(&leaf, &mut scratch);
        }
        (hashes.is_empty() && !block.is_empty()).then_some(block)
    }
}

#[inline]
pub(crate) fn push_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[inline]
pub(crate) fn take_number(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn take_bytes<'a>(input: &mut &'a [u8], length: u64) -> Option<&'a [u8]> {
    input.split_off(..usize::try_from(length).ok()?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{merkle::OwnedLeaf, tuf::Canonical};

    fn block_of(lines: &[String]) -> Block {
        let parse = |line: &String| OwnedLeaf::parse(Canonical::parse(line.as_bytes(), 128)?.json());
        Block::gather(lines.iter().map(parse)).next().unwrap().unwrap()
    }

    #[test]
    fn hashes_are_kept_as_bytes() {
        let line =
            format!(r#"{{"hashes":{{"sha256":"{}"}},"length":9,"name":"a","version":1}}"#, "ab".repeat(32));
        let packed = Packed::of(block_of(&[line]).leaves());
        assert_eq!((packed.text, packed.hashes), (vec![0, 1, b'a', 1, 3, 9], vec![0xab; 32]));
    }

    proptest! {
        #[test]
        fn a_page_gives_back_its_leaves(
            lines in prop::collection::vec(
                r#"\{"name":"(a|é|è|\\n|\\"){0,4}","version":(0|[1-9][0-9]{0,18})(,"length":[1-9]{1,6})?(,"[aimtx]":1)?(,"hashes":\{("sha256":"[0-9a-f]{63}[aA]"|"sha512":"[0-9a-f]{128}"|"sha256":"0{64}","sha512":"1{128}")?\})?\}"#,
                1..20,
            ),
        ) {
            let block = block_of(&lines);
            let Packed { text, hashes } = Packed::of(block.leaves());
            prop_assert_eq!(Block::unpack(&text, &hashes), Some(block));
            prop_assert_eq!(Block::unpack(&text[..text.len() - 1], &hashes), None);
            prop_assert_eq!(Block::unpack(&text, &[&hashes[..], &[0]].concat()), None);
        }
    }
}
