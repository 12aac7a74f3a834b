//! Hashes blocks on all cores while the caller reads the next ones.

use super::{Block, listing::Lines, name_order, root_of};
use crate::{
    digest::Digest,
    fault::{Checked, Fault, malformed},
    limits::Limits,
    workers::Workers,
};

pub enum Input {
    Lines(Lines),
    Leaves(Block),
}

pub struct Hashed {
    pub block: Block,
    /// The hash of each leaf in `block`.
    pub hashes: Vec<Digest>,
    root: Digest,
    first_disorder: Option<usize>,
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
    fn add(&mut self, Hashed { block, root, first_disorder, .. }: &Hashed) {
        let border = self.last_name.as_deref().zip(block.get(0));
        let broken_border = border.is_some_and(|(last, first)| name_order(last, first.name).is_ge());
        let disorder = if broken_border { Some(0) } else { *first_disorder };
        self.disorder = self.disorder.or(disorder.map(|index| self.leaves + index));
        self.block_roots.push(*root);
        self.leaves += block.len();
        self.last_name = block.leaves().next_back().map(|leaf| leaf.name.to_owned());
    }

    pub fn root(&self) -> Option<Digest> {
        root_of(&self.block_roots)
    }
}

/// Hashes a whole tree, and gives each block to `visit`, in order.
pub fn outline(
    inputs: impl Iterator<Item = Result<Input, Fault>>,
    limits: &Limits,
    mut visit: impl FnMut(Hashed) -> Result<(), Fault>,
) -> Result<Outline, Fault> {
    let mut inputs = inputs.fuse();
    let mut workers = Workers::default();
    let mut outline = Outline::default();
    loop {
        while !workers.is_full()
            && let Some(input) = inputs.next().transpose()?
        {
            let size = match &input {
                Input::Lines(lines) => lines.size(),
                Input::Leaves(block) => block.text_size(),
            };
            workers.start(size, || hash(input));
        }
        let Some(hashed) = workers.next_result()?.transpose()? else { return Ok(outline) };
        outline.add(&hashed);
        limits.leaves.check(outline.leaves as u64, "leaves")?;
        visit(hashed)?;
    }
}

fn hash(input: Input) -> Checked<Hashed> {
    let block = match input {
        Input::Lines(lines) => lines.parse()?,
        Input::Leaves(block) => block,
    };
    let hashes = block.hashes();
    let root = root_of(&hashes).ok_or_else(|| malformed("a block without leaves"))?;
    Ok(Hashed { first_disorder: block.first_disorder(), block, hashes, root })
}
