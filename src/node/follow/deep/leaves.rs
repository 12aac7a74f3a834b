//! The leaves of the release that a deep audit is for, in memory and by name.

use std::collections::BTreeSet;

use anyhow::Result;
use tuf_auditor_core::{
    merkle::{Block, Leaf},
    tuf::Bins,
};

use crate::store::{Store, Tree};

pub(super) struct ReleaseLeaves {
    blocks: Vec<Block>,
    /// Each leaf's block, and its place in that.
    by_name: Vec<(u32, u32)>,
    /// A prefix tree shows a client that a bin is absent, and so empty.
    pub proves_absence: bool,
}

impl ReleaseLeaves {
    pub fn read(store: &Store, tree: &Tree) -> Result<Self> {
        let blocks: Vec<Block> = tree.blocks(store).collect::<Result<_>>()?;
        let places_in =
            |(number, block): (u32, &Block)| (0..block.len() as u32).map(move |place| (number, place));
        let mut by_name = Vec::from_iter((0..).zip(&blocks).flat_map(places_in));
        let mut leaves =
            Self { blocks, by_name: Vec::new(), proves_absence: matches!(tree, Tree::Prefix(_)) };
        by_name.sort_by_key(|&place| leaves.name_at(place));
        leaves.by_name = by_name;
        Ok(leaves)
    }

    fn at(&self, (block, place): (u32, u32)) -> Option<Leaf<'_>> {
        self.blocks[block as usize].get(place as usize)
    }

    fn name_at(&self, place: (u32, u32)) -> Option<&str> {
        self.at(place).map(|leaf| leaf.name)
    }

    fn from(&self, name: &str) -> impl Iterator<Item = Leaf<'_>> {
        let start = self.by_name.partition_point(|&place| self.name_at(place) < Some(name));
        self.by_name[start..].iter().filter_map(|&place| self.at(place))
    }

    pub fn get(&self, role: &str) -> Option<Leaf<'_>> {
        self.from(role).next().filter(|leaf| leaf.name == role)
    }

    /// Goes by the leaves that exist, since there can be 2^32 bins.
    pub fn present_bins(&self, bins: &Bins) -> BTreeSet<u64> {
        let first = bins.name(0);
        let last = bins.name(bins.count() - 1);
        self.from(&first)
            .take_while(|leaf| *leaf.name <= *last)
            .filter_map(|leaf| bins.number(leaf.name))
            .collect()
    }
}
