//! The hash tree over leaves, or over the roots of blocks.

use rs_merkle::{Hasher, MerkleTree};

use super::side_by_side::hash_each;
use crate::digest::Digest;

/// Which child of its parent a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Left,
    Right,
}

impl Side {
    fn of(index_in_level: usize) -> Self {
        if index_in_level.is_multiple_of(2) { Self::Left } else { Self::Right }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PathStep {
    pub side: Side,
    pub sibling: Digest,
}

impl PathStep {
    pub(super) fn climb(&self, node: Digest) -> Digest {
        match self.side {
            Side::Left => parent(&node, &self.sibling),
            Side::Right => parent(&self.sibling, &node),
        }
    }
}

/// An inner node hashes the lower-case hex of its children.
fn parent(left: &Digest, right: &Digest) -> Digest {
    let mut children = [0; 64];
    children[..32].copy_from_slice(&left.0);
    children[32..].copy_from_slice(&right.0);
    Digest::of(const_hex::Buffer::<64>::new().format(&children))
}

#[derive(Clone)]
struct HexPairs;

impl Hasher for HexPairs {
    type Hash = [u8; 32];

    fn hash(data: &[u8]) -> [u8; 32] {
        Digest::of(data).0
    }

    /// The last node of an odd level moves up unchanged.
    fn concat_and_hash(left: &[u8; 32], right: Option<&[u8; 32]>) -> [u8; 32] {
        right.map_or(*left, |right| parent(&Digest(*left), &Digest(*right)).0)
    }
}

/// Every level of a small tree, from which paths are read.
pub struct Levels {
    tree: MerkleTree<HexPairs>,
    width: usize,
}

impl Levels {
    pub fn new(bottom: &[Digest]) -> Self {
        let hashes: Vec<_> = bottom.iter().map(|digest| digest.0).collect();
        Self { tree: MerkleTree::from_leaves(&hashes), width: bottom.len() }
    }

    /// The steps from the node at `index` up to the root.
    pub fn path(&self, index: usize) -> Vec<PathStep> {
        let levels = std::iter::successors(Some((index, self.width)), |&(index, width)| {
            (width > 1).then_some((index / 2, width.div_ceil(2)))
        });
        let sides = levels.filter(|&(index, width)| index ^ 1 < width).map(|(index, _)| Side::of(index));
        let proof = self.tree.proof(&[index]);
        sides
            .zip(proof.proof_hashes())
            .map(|(side, &sibling)| PathStep { side, sibling: Digest(sibling) })
            .collect()
    }
}

/// The level above `level`. It hashes many pairs side by side, which is faster than [`Levels`] with its one pair at a
/// time.
fn climb(level: &[Digest]) -> Vec<Digest> {
    let (pairs, odd) = level.as_chunks::<2>();
    let hex =
        const_hex::encode(Vec::from_iter(level[..2 * pairs.len()].iter().map(|node| node.0)).as_flattened());
    let mut above = hash_each(hex.as_bytes().as_chunks::<128>().0.iter().map(|pair| &pair[..]));
    above.extend(odd);
    above
}

pub fn root_of(bottom: &[Digest]) -> Option<Digest> {
    let mut level = climb(bottom);
    while level.len() > 1 {
        level = climb(&level);
    }
    level.pop()
}

/// The path from each node of `bottom` to their common root, with the steps of `above` appended to each.
pub(super) fn all_paths(bottom: &[Digest], above: &[PathStep]) -> Vec<Vec<PathStep>> {
    let mut level = bottom.to_vec();
    let mut levels = Vec::new();
    while level.len() > 1 {
        let above = climb(&level);
        levels.push(std::mem::replace(&mut level, above));
    }
    let path_of = |index: usize| {
        let mut path = Vec::with_capacity(levels.len() + above.len());
        path.extend(levels.iter().enumerate().filter_map(|(height, level)| {
            let node = index >> height;
            Some(PathStep { side: Side::of(node), sibling: *level.get(node ^ 1)? })
        }));
        path.extend_from_slice(above);
        path
    };
    (0..bottom.len()).map(path_of).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::merkle::BLOCK_LEAVES;

    fn nodes(count: usize) -> Vec<Digest> {
        (0..count).map(|index| Digest::of(index.to_string())).collect()
    }

    #[test]
    fn an_odd_node_moves_up_unchanged() {
        let [a, b, c] = nodes(3)[..] else { unreachable!() };
        assert_eq!(root_of(&[a, b, c]), Some(Digest::of(format!("{}{c}", Digest::of(format!("{a}{b}"))))));
        assert_eq!((root_of(&[a]), root_of(&[])), (Some(a), None));
    }

    #[test]
    fn every_path_leads_to_the_root() {
        for count in 1..=33 {
            let nodes = nodes(count);
            let levels = Levels::new(&nodes);
            assert_eq!(all_paths(&nodes, &[]), Vec::from_iter((0..count).map(|index| levels.path(index))));
            for (index, node) in nodes.iter().enumerate() {
                assert_eq!(
                    Some(levels.path(index).iter().fold(*node, |node, step| step.climb(node))),
                    root_of(&nodes)
                );
            }
        }
    }

    #[test]
    fn the_tree_over_blocks_has_the_same_root() {
        for count in [BLOCK_LEAVES, BLOCK_LEAVES + 1, 3 * BLOCK_LEAVES - 1, 4 * BLOCK_LEAVES + 5] {
            let roots: Vec<_> = nodes(count).chunks(BLOCK_LEAVES).filter_map(root_of).collect();
            assert_eq!(root_of(&roots), root_of(&nodes(count)));
        }
    }
}
