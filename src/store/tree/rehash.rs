//! The roots of a new tree's blocks, from the old roots and the stored hashes of the leaves.

use std::ops::Range;

use anyhow::{Context, Result};
use rayon::prelude::*;
use tuf_auditor_core::{
    digest::Digest,
    merkle::{BLOCK_LEAVES, root_of},
};

use super::SortedTree;
use crate::store::Store;

/// A job hashes many blocks, because the page at the border between two jobs is read by both.
const BLOCKS_PER_JOB: usize = 32;
/// The jobs go to the shared thread pool in rounds, so that the work of other repositories gets a turn in between.
const JOBS_PER_CORE_AND_ROUND: usize = 32;

impl SortedTree {
    /// Gives the root of each block, hashing only the blocks that `old` lacks. `origins` has, for each page, its index
    /// in `old` if the two trees share it.
    pub(super) fn rehash(&self, store: &Store, old: &Self, origins: &[Option<usize>]) -> Result<Vec<Digest>> {
        let blocks = 0..self.leaves.div_ceil(BLOCK_LEAVES);
        let mut roots = Vec::from_iter(blocks.clone().map(|block| self.old_root_of(block, old, origins)));
        let changed = Vec::from_iter(blocks.filter(|&block| roots[block].is_none()));
        let runs = changed.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(BLOCKS_PER_JOB));
        let jobs = Vec::from_iter(runs.map(|run| run[0]..run[0] + run.len()));
        for round in jobs.chunks(JOBS_PER_CORE_AND_ROUND * rayon::current_num_threads()) {
            let hashed = round.par_iter().with_max_len(1).map(|blocks| self.hash_blocks(store, blocks));
            for (blocks, hashed) in round.iter().zip(hashed.collect::<Result<Vec<_>>>()?) {
                roots.splice(blocks.clone(), hashed);
            }
        }
        roots.into_iter().collect::<Option<_>>().context("a block without leaves")
    }

    /// The block's root as `old` has it, if exactly the same leaves made up a block there too.
    fn old_root_of(&self, block: usize, old: &Self, origins: &[Option<usize>]) -> Option<Digest> {
        let positions = self.positions_of_block(block);
        let shift_of = |page: usize| self.starts[page].checked_sub(old.starts[origins[page]?]);
        let mut shifts = self.pages_over(positions.clone()).map(|(page, _)| shift_of(page));
        let shift = shifts.next()??;
        if !shift.is_multiple_of(BLOCK_LEAVES) || shifts.any(|other| other != Some(shift)) {
            return None;
        }
        let old_block = block - shift / BLOCK_LEAVES;
        (old.positions_of_block(old_block).len() == positions.len()).then(|| old.block_roots[old_block])
    }

    fn hash_blocks(&self, store: &Store, blocks: &Range<usize>) -> Result<Vec<Option<Digest>>> {
        let positions = blocks.start * BLOCK_LEAVES..self.positions_of_block(blocks.end - 1).end;
        let mut hashes = Vec::new();
        let mut roots = Vec::new();
        for (page, offsets) in self.pages_over(positions) {
            hashes.extend_from_slice(&self.pages[page].read_hashes(store)?[offsets]);
            let whole_blocks = hashes.chunks_exact(BLOCK_LEAVES);
            let rest = whole_blocks.remainder().to_vec();
            roots.extend(whole_blocks.map(root_of));
            hashes = rest;
        }
        if !hashes.is_empty() {
            roots.push(root_of(&hashes));
        }
        Ok(roots)
    }
}
