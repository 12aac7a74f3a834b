//! SHA-256 of many short messages.
//!
//! Each block of a message waits for the one before, and the processor is idle for much of that time. Taking the
//! blocks of several messages in turn lets it overlap them.

use sha2::block_api::compress256;

use crate::digest::Digest;

const BLOCK: usize = 64;
const AT_ONCE: usize = 8;
/// FIPS 180-4, section 5.3.3.
const INITIAL_STATE: [u32; 8] =
    [0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19];

#[derive(Clone, Copy)]
struct Lane<'a> {
    state: [u32; 8],
    whole_blocks: &'a [[u8; BLOCK]],
    /// The rest of the message, padded as in section 5.1.1.
    tail: [[u8; BLOCK]; 2],
    blocks: usize,
}

impl<'a> Lane<'a> {
    const IDLE: Self = Self { state: INITIAL_STATE, whole_blocks: &[], tail: [[0; BLOCK]; 2], blocks: 0 };

    #[inline]
    fn load(&mut self, message: &'a [u8]) {
        let (whole_blocks, rest) = message.as_chunks();
        let bits = (8 * message.len() as u64).to_be_bytes();
        let tail_blocks = (rest.len() + 1 + bits.len()).div_ceil(BLOCK);
        *self = Self { whole_blocks, blocks: whole_blocks.len() + tail_blocks, ..Self::IDLE };
        let tail = self.tail.as_flattened_mut();
        tail[..rest.len()].copy_from_slice(rest);
        tail[rest.len()] = 0x80;
        tail[tail_blocks * BLOCK - bits.len()..][..bits.len()].copy_from_slice(&bits);
    }

    #[inline]
    fn take_block(&mut self, index: usize) {
        if index < self.blocks {
            let block =
                self.whole_blocks.get(index).unwrap_or_else(|| &self.tail[index - self.whole_blocks.len()]);
            compress256(&mut self.state, std::slice::from_ref(block));
        }
    }

    #[inline]
    fn digest(&self) -> Digest {
        let mut digest = [0; 32];
        digest.copy_from_slice(self.state.map(u32::to_be_bytes).as_flattened());
        Digest(digest)
    }
}

#[inline]
pub(crate) fn hash_each<'a>(mut messages: impl Iterator<Item = &'a [u8]>) -> Vec<Digest> {
    let mut lanes = [Lane::IDLE; AT_ONCE];
    let mut digests = Vec::with_capacity(messages.size_hint().0 + 1);
    loop {
        let mut loaded = 0;
        for (lane, message) in lanes.iter_mut().zip(&mut messages) {
            lane.load(message);
            loaded += 1;
        }
        let lanes = &mut lanes[..loaded];
        let Some(most_blocks) = lanes.iter().map(|lane| lane.blocks).max() else { return digests };
        for index in 0..most_blocks {
            lanes.iter_mut().for_each(|lane| lane.take_block(index));
        }
        digests.extend(lanes.iter().map(Lane::digest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_in_any_company_gives_the_usual_hash() {
        let bytes = Vec::from_iter((0..300).map(|index| (index % 251) as u8 + 1));
        for step in [1, 7, 64] {
            let messages = || (0..301).map(|count| &bytes[..count * step % 301]);
            assert_eq!(hash_each(messages()), Vec::from_iter(messages().map(Digest::of)));
        }
    }
}
