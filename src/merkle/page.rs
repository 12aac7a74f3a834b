//! A block as bytes for the store. Each name is kept as its difference from the one before.
//!
//! Per leaf: shared prefix length, suffix, version, detail. Numbers are LEB128, and each text follows
//! its length.

use super::{BLOCK_LEAVES, Block, Leaf};

impl Block {
    pub fn to_page(&self) -> Vec<u8> {
        let (mut page, mut previous) = (Vec::with_capacity(self.len() * 8), &[][..]);
        for leaf in self.leaves() {
            let name = leaf.name.as_bytes();
            let shared = name.iter().zip(previous).take_while(|(a, b)| a == b).count();
            push_number(&mut page, shared as u64);
            push_bytes(&mut page, &name[shared..]);
            push_number(&mut page, leaf.version);
            push_bytes(&mut page, leaf.detail.as_bytes());
            previous = name;
        }
        page
    }

    pub fn from_page(mut page: &[u8]) -> Option<Self> {
        let (mut block, mut name) = (Self::roomy(), Vec::new());
        while !page.is_empty() && block.len() < BLOCK_LEAVES {
            let shared =
                usize::try_from(take_number(&mut page)?).ok().filter(|&shared| shared <= name.len())?;
            name.truncate(shared);
            name.extend_from_slice(take_bytes(&mut page)?);
            let version = take_number(&mut page)?;
            let detail = str::from_utf8(take_bytes(&mut page)?).ok()?;
            block.push(Leaf { name: str::from_utf8(&name).ok()?, version, detail });
        }
        (page.is_empty() && !block.is_empty()).then_some(block)
    }
}

fn push_number(out: &mut Vec<u8>, mut number: u64) {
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

fn take_number(input: &mut &[u8]) -> Option<u64> {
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

fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_number(input)?).ok()?;
    input.split_off(..length)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_page_gives_back_its_block(leaves in prop::collection::vec(("[aéè]{0,4}", any::<u64>(), ".{0,200}"), 1..20)) {
            let mut block = Block::default();
            leaves.iter().for_each(|(name, version, detail)| block.push(Leaf { name, version: *version, detail }));
            let page = block.to_page();
            prop_assert_eq!(Block::from_page(&page), Some(block));
            prop_assert_eq!(Block::from_page(&page[..page.len() - 1]), None);
        }
    }
}
