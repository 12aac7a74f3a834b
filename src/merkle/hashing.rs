//! Hashes blocks on all cores while the caller reads the next ones.

use std::{collections::VecDeque, sync::mpsc};

use super::{Block, listing::Lines, name_order, root_of};
use crate::{
    digest::Digest,
    fault::{Checked, Fault},
    limits::Limits,
};

const MOST_BLOCKS_IN_FLIGHT: usize = 32;
const MOST_BYTES_IN_FLIGHT: usize = 32 << 20;

pub enum Input {
    Lines(Lines),
    Leaves(Block),
    /// The block at this index in the tree before, which need not be read or hashed again.
    Unchanged(usize),
}

pub enum Hashed<T> {
    Fresh { root: Digest, block: Block, extra: T },
    Unchanged(usize),
}

/// What is known of a tree once all its blocks have passed.
#[derive(Default)]
pub struct Outline {
    /// The position of the first leaf that does not come strictly after the one before it.
    pub disorder: Option<usize>,
    pub leaves: usize,
    pub block_roots: Vec<Digest>,
    last_name: Option<String>,
}

impl Outline {
    pub fn add_unchanged(&mut self, root: Digest, leaves: usize) {
        self.block_roots.push(root);
        self.leaves += leaves;
        self.last_name = None;
    }

    pub fn add(&mut self, root: Digest, block: &Block) {
        let border = self.last_name.as_deref().zip(block.get(0));
        let broken_border = border.is_some_and(|(last, first)| name_order(last, first.name).is_ge());
        let disorder = if broken_border { Some(0) } else { block.first_disorder() };
        self.disorder = self.disorder.or(disorder.map(|index| self.leaves + index));
        self.add_unchanged(root, block.len());
        self.last_name = block.leaves().next_back().map(|leaf| leaf.name.to_owned());
    }

    pub fn root(&self) -> Option<Digest> {
        root_of(&self.block_roots)
    }
}

/// Hashes a whole tree, and shows each block to `visit`.
pub fn outline(
    inputs: impl Iterator<Item = Result<Input, Fault>>,
    limits: &Limits,
    mut visit: impl FnMut(&Block) -> Result<(), Fault>,
) -> Result<Outline, Fault> {
    let mut outline = Outline::default();
    for hashed in hash_blocks(inputs, |_| ()) {
        if let Hashed::Fresh { root, block, .. } = hashed? {
            outline.add(root, &block);
            limits.leaves.check(outline.leaves as u64, "leaves")?;
            visit(&block)?;
        }
    }
    Ok(outline)
}

/// Gives the blocks back in order. `extra` runs on the hashing thread, while the block is in its cache.
pub fn hash_blocks<T: Send + 'static>(
    inputs: impl Iterator<Item = Result<Input, Fault>>,
    extra: fn(&Block) -> T,
) -> impl Iterator<Item = Result<Hashed<T>, Fault>> {
    let (mut inputs, mut in_flight, mut bytes) = (inputs.fuse(), VecDeque::new(), 0);
    std::iter::from_fn(move || {
        while in_flight.len() < MOST_BLOCKS_IN_FLIGHT && bytes < MOST_BYTES_IN_FLIGHT {
            let input = match inputs.next() {
                Some(Ok(input)) => input,
                Some(Err(fault)) => return Some(Err(fault)),
                None => break,
            };
            let size = match &input {
                Input::Lines(lines) => lines.size(),
                Input::Leaves(block) => block.text_size(),
                Input::Unchanged(_) => 0,
            };
            let (sender, receiver) = mpsc::sync_channel(1);
            let job = move || _ = sender.send(hash(input, extra));
            if size == 0 {
                job()
            } else {
                rayon::spawn_fifo(job)
            }
            bytes += size;
            in_flight.push_back((size, receiver));
        }
        let (size, receiver) = in_flight.pop_front()?;
        bytes -= size;
        Some(
            receiver
                .recv()
                .map_err(|_| anyhow::anyhow!("a hashing thread stopped").into())
                .and_then(|done| Ok(done?)),
        )
    })
}

fn hash<T>(input: Input, extra: fn(&Block) -> T) -> Checked<Hashed<T>> {
    let block = match input {
        Input::Lines(lines) => lines.parse()?,
        Input::Leaves(block) => block,
        Input::Unchanged(index) => return Ok(Hashed::Unchanged(index)),
    };
    let root = root_of(&block.hashes()).ok_or_else(|| crate::fault::malformed("a block without leaves"))?;
    Ok(Hashed::Fresh { root, extra: extra(&block), block })
}
