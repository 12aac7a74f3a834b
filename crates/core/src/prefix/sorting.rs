//! Puts any number of leaves into the order of their keys, in bounded memory: a merge of sorted runs.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
};

use anyhow::{Context, Result};

use super::Key;
use crate::{
    merkle::{Block, Packed, push_number, take_number},
    workers::Workers,
};

/// About what the leaves of a run take in memory.
const RUN_BYTES: usize = 24 << 20;
/// The size of the pieces in which a sorted run is kept. The merge holds one such chunk of each run in memory.
const CHUNK_BYTES: usize = 64 << 10;
/// Each leaf of a batch may change a tile of its own, and all of those are in memory at once.
const BATCH_BYTES: usize = 512 << 10;
const BYTES_BESIDE_THE_TEXT: usize = 64;

/// Leaves in the order of their keys.
#[derive(Default)]
pub struct SortedLeaves {
    pub leaves: Block,
    pub keys: Vec<Key>,
}

/// Keeps what does not fit in memory.
pub trait Spill {
    type Place;

    fn put(&mut self, chunk: Vec<u8>) -> Result<Self::Place>;

    fn get(&self, place: &Self::Place) -> Result<Vec<u8>>;
}

pub struct Sorter<S: Spill> {
    spill: S,
    run_bytes: usize,
    unsorted: Vec<Block>,
    unsorted_bytes: usize,
    sorting: Workers<Vec<Vec<u8>>>,
    runs: Vec<VecDeque<Chunk<S::Place>>>,
}

enum Chunk<P> {
    InMemory(Vec<u8>),
    Spilled(P),
}

fn size_of(block: &Block) -> usize {
    block.text_size() + BYTES_BESIDE_THE_TEXT * block.len()
}

impl<S: Spill> Sorter<S> {
    pub fn new(spill: S) -> Self {
        Self::with_runs_of(RUN_BYTES, spill)
    }

    pub(super) fn with_runs_of(run_bytes: usize, spill: S) -> Self {
        Self {
            spill,
            run_bytes,
            unsorted: Vec::new(),
            unsorted_bytes: 0,
            sorting: Workers::default(),
            runs: Vec::new(),
        }
    }

    pub fn push(&mut self, block: Block) -> Result<()> {
        self.unsorted_bytes += size_of(&block);
        self.unsorted.push(block);
        if self.unsorted_bytes >= self.run_bytes {
            self.spill_the_last_run()?;
            let blocks = std::mem::take(&mut self.unsorted);
            self.sorting.start(std::mem::take(&mut self.unsorted_bytes), move || sorted_chunks(&blocks));
        }
        Ok(())
    }

    fn spill_the_last_run(&mut self) -> Result<()> {
        if let Some(chunks) = self.sorting.next_result()? {
            let run = chunks.into_iter().map(|chunk| self.spill.put(chunk).map(Chunk::Spilled));
            self.runs.push(run.collect::<Result<_>>()?);
        }
        Ok(())
    }

    /// Returns all leaves in the order of their keys, a batch at a time. Leaves with the same name are all kept, and
    /// come one after the other.
    pub fn finish(mut self) -> Result<impl Iterator<Item = Result<SortedLeaves>>> {
        self.runs.push(sorted_chunks(&self.unsorted).into_iter().map(Chunk::InMemory).collect());
        self.spill_the_last_run()?;
        let mut merge = Merge { spill: self.spill, runs: Vec::new(), next_keys: BinaryHeap::new() };
        for (number, chunks) in self.runs.into_iter().enumerate() {
            merge.runs.push(SortedRun { chunks, open: SortedLeaves::default(), next: 0 });
            merge.queue(number)?;
        }
        Ok(std::iter::from_fn(move || merge.next_batch().transpose()))
    }
}

fn sorted_chunks(blocks: &[Block]) -> Vec<Vec<u8>> {
    let mut order = Vec::new();
    for block in blocks {
        order.extend(Key::of_each(block).into_iter().zip(block.leaves()));
    }
    order.sort_unstable_by_key(|(key, _)| *key);
    let mut bytes = 0;
    let runs = order.split_inclusive(|(_, leaf)| {
        bytes += leaf.name.len() + leaf.detail.len() + BYTES_BESIDE_THE_TEXT;
        let is_full = bytes >= CHUNK_BYTES;
        bytes = if is_full { 0 } else { bytes };
        is_full
    });
    runs.map(|run| pack(Packed::of(run.iter().map(|&(_, leaf)| leaf)))).collect()
}

fn pack(Packed { text, hashes }: Packed) -> Vec<u8> {
    let mut length = Vec::new();
    push_number(&mut length, text.len() as u64);
    [length, text, hashes].concat()
}

fn unpack(mut chunk: &[u8]) -> Option<SortedLeaves> {
    let text_length = usize::try_from(take_number(&mut chunk)?).ok()?;
    let (text, hashes) = chunk.split_at_checked(text_length)?;
    let leaves = Block::unpack(text, hashes)?;
    Some(SortedLeaves { keys: Key::of_each(&leaves), leaves })
}

struct SortedRun<P> {
    chunks: VecDeque<Chunk<P>>,
    open: SortedLeaves,
    next: usize,
}

struct Merge<S: Spill> {
    spill: S,
    runs: Vec<SortedRun<S::Place>>,
    /// The next key of each run that has leaves left, with the number of that run.
    next_keys: BinaryHeap<Reverse<(Key, usize)>>,
}

impl<S: Spill> Merge<S> {
    fn queue(&mut self, number: usize) -> Result<()> {
        let run = &mut self.runs[number];
        if run.next == run.open.keys.len() {
            let chunk = match run.chunks.pop_front() {
                None => return Ok(()),
                Some(Chunk::InMemory(chunk)) => chunk,
                Some(Chunk::Spilled(place)) => self.spill.get(&place)?,
            };
            run.open = unpack(&chunk).context("leaves that were set aside are damaged")?;
            run.next = 0;
        }
        self.next_keys.push(Reverse((run.open.keys[run.next], number)));
        Ok(())
    }

    fn next_batch(&mut self) -> Result<Option<SortedLeaves>> {
        let mut batch = SortedLeaves { leaves: Block::with_room_for(BATCH_BYTES, 0), keys: Vec::new() };
        while size_of(&batch.leaves) < BATCH_BYTES
            && let Some(Reverse((key, number))) = self.next_keys.pop()
        {
            let run = &mut self.runs[number];
            batch.leaves.push(run.open.leaves.at(run.next));
            batch.keys.push(key);
            run.next += 1;
            self.queue(number)?;
        }
        Ok((!batch.keys.is_empty()).then_some(batch))
    }
}
