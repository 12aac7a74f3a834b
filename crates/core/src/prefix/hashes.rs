//! Keys, and the hashes of nodes. They are those of the Merkle Patricia tree in FiloSottile/torchwood.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::{
    digest::Digest,
    merkle::{Block, Side, hash_each},
};

/// The number of bits in a key. It also serves as the bit of a leaf, so that a leaf's bit is higher than that of any
/// inner node.
pub(super) const KEY_BITS: u16 = 256;

/// The hash of a role's name, whose bits lead to its leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(pub Digest);

impl Ord for Key {
    /// Compares the first eight bytes as one number first. That is quicker, and nearly all keys differ there.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let start = |key: &Self| u64::from_be_bytes(std::array::from_fn(|place| key.0.0[place]));
        start(self).cmp(&start(other)).then_with(|| self.0.cmp(&other.0))
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Key {
    pub fn of(name: &str) -> Self {
        Self(Digest::of(name))
    }

    pub fn of_each(leaves: &Block) -> Vec<Self> {
        hash_each(leaves.leaves().map(|leaf| leaf.name.as_bytes())).into_iter().map(Self).collect()
    }

    #[inline]
    pub(super) fn side_at(&self, bit: u8) -> Side {
        let byte = self.0.0[usize::from(bit / 8)];
        if byte & (0x80 >> (bit % 8)) == 0 { Side::Left } else { Side::Right }
    }

    /// The position of the first bit in which the two keys differ, or None if they are equal.
    #[inline]
    pub(super) fn first_difference(&self, other: &Self) -> Option<u8> {
        let ours = &self.0.0;
        let theirs = &other.0.0;
        let byte = ours.iter().zip(theirs).position(|(ours, theirs)| ours != theirs)?;
        Some(8 * byte as u8 + (ours[byte] ^ theirs[byte]).leading_zeros() as u8)
    }
}

/// `values` are the hashes of the canonical leaves.
pub(super) fn leaf_hashes(keys: &[Key], values: &[Digest]) -> Vec<Digest> {
    const LENGTH: u8 = 32;
    let message = |(key, value): (&Key, &Digest)| {
        let mut message = [0; 67];
        message[1] = LENGTH;
        message[34] = LENGTH;
        message[2..34].copy_from_slice(&key.0.0);
        message[35..].copy_from_slice(&value.0);
        message
    };
    let messages = Vec::from_iter(keys.iter().zip(values).map(message));
    hash_each(messages.iter().map(|message| &message[..]))
}

#[inline]
pub(super) fn inner_hash(bit: u8, left: &Digest, right: &Digest) -> Digest {
    // The bit is a varint: from 128 on its own top bit says that another byte follows, and that byte is 1.
    let mut message = [1; 67];
    let start = if bit < 128 { 2 } else { 3 };
    message[1] = bit;
    message[start..start + 32].copy_from_slice(&left.0);
    message[start + 32..start + 64].copy_from_slice(&right.0);
    Digest::of(&message[..start + 64])
}

/// The root of the tree of these leaves, which have different names and may come in any order. None if there are none.
pub fn root_of<E>(blocks: impl Iterator<Item = Result<Block, E>>) -> Result<Option<Digest>, E> {
    let mut leaves = Vec::new();
    for block in blocks {
        let block = block?;
        let keys = Key::of_each(&block);
        leaves.extend(keys.iter().copied().zip(leaf_hashes(&keys, &block.hashes())));
    }
    leaves.sort_unstable();
    Ok(root_of_sorted(&leaves))
}

fn root_of_sorted(leaves: &[(Key, Digest)]) -> Option<Digest> {
    let (first, hash) = leaves.first()?;
    let (last, _) = leaves.last()?;
    let Some(bit) = first.first_difference(last) else { return Some(*hash) };
    let (left, right) = leaves.split_at(leaves.partition_point(|(key, _)| key.side_at(bit) == Side::Left));
    Some(inner_hash(bit, &root_of_sorted(left)?, &root_of_sorted(right)?))
}
