//! What one exhibit shows.

use super::{Exhibit, require};
use crate::{
    audit::Violation,
    fault::{Checked, malformed},
    limits::DEEPEST_JSON,
    merkle::{MerkleFile, OwnedLeaf, Side, name_order, root_of, snapshot_blocks},
    prefix::{self, Found},
    tuf::{KeySet, MerkleRoot, Root, Snapshot, Timestamp, Verified},
};

/// An exhibit whose signatures, hashes and paths hold.
pub(super) struct Shown {
    pub timestamp: Timestamp,
    pub snapshot: Option<Snapshot>,
    files: Vec<MerkleFile>,
    proof: Option<prefix::Proof>,
    /// The positions in the chain of those roots that accept both the timestamp and its snapshot.
    pub roots: Vec<usize>,
    /// Some if the timestamp names its snapshot by version alone. The two may then have been signed at different times,
    /// so the roots that accept each are kept apart.
    pub loose: Option<Loose>,
}

pub(super) struct Loose {
    pub timestamp_roots: Vec<usize>,
    pub snapshot_roots: Vec<usize>,
}

impl Shown {
    pub fn check(exhibit: &Exhibit, chain: &[Verified<Root>], auditors: &KeySet) -> Checked<Self> {
        let timestamp = Timestamp::parse(exhibit.timestamp.as_bytes(), DEEPEST_JSON)?;
        let snapshot = exhibit.snapshot.as_ref().map(|text| {
            let listed = timestamp.snapshot().ok_or_else(|| malformed("the timestamp names no snapshot"))?;
            Snapshot::parse_listed(text.as_bytes(), listed, DEEPEST_JSON)
        });
        let snapshot = snapshot.transpose()?;
        let snapshot_fits =
            |root: &Root| snapshot.as_ref().is_none_or(|it| root.snapshot.check(&it.envelope, "").is_ok());
        let snapshot_roots: Vec<_> = (0..chain.len()).filter(|&index| snapshot_fits(&chain[index])).collect();
        let authentic =
            |index: &usize| chain[*index].timestamp.check_without(&timestamp.envelope, "", auditors).is_ok();
        let timestamp_roots: Vec<_> = (0..chain.len()).filter(authentic).collect();
        let roots: Vec<_> =
            timestamp_roots.iter().copied().filter(|index| snapshot_roots.contains(index)).collect();
        require(
            !roots.is_empty(),
            "not signed by the keys of the given root or of one that follows from it",
        )?;

        let files = exhibit.merkle_files.iter().map(|text| MerkleFile::parse(text.as_bytes(), DEEPEST_JSON));
        let files = files.collect::<Checked<Vec<_>>>()?;
        let proof = exhibit.proof.as_deref().map(prefix::Proof::parse).transpose()?;
        let mut trees = (files.iter().map(|file| MerkleRoot::Sorted(file.root())))
            .chain(proof.iter().map(|proof| MerkleRoot::Prefix(proof.root())));
        require(trees.all(|root| Some(root) == timestamp.merkle_root()), "a path is from another tree")?;
        let loose = snapshot.is_some() && timestamp.names_snapshot_loosely();
        Ok(Self {
            timestamp,
            snapshot,
            files,
            proof,
            roots,
            loose: loose.then_some(Loose { timestamp_roots, snapshot_roots }),
        })
    }

    /// The version that the exhibit shows for `role`, or None if it shows that the role is absent. It fails if the
    /// exhibit shows neither.
    pub fn version_of(&self, role: &str) -> Checked<Option<u64>> {
        if let Some(snapshot) = &self.snapshot {
            let entry = snapshot.entries()?.find(|(file, _)| file.strip_suffix(".json") == Some(role));
            return entry.map(|(file, entry)| Ok(OwnedLeaf::from_entry(&file, entry)?.version)).transpose();
        }
        if let Some(proof) = &self.proof {
            return match proof.look_up(role) {
                Found::Leaf(leaf) => Ok(Some(leaf.version)),
                Found::Absent => Ok(None),
                Found::Unknown => Err(malformed("the proof does not follow the role's path to its end")),
            };
        }
        let before = |file: &MerkleFile| name_order(&file.leaf.name, role).is_lt();
        let after = |file: &MerkleFile| name_order(&file.leaf.name, role).is_gt();
        let only = |turns: &[Side], side| turns.iter().all(|&turn| turn == side);
        let absent = match &self.files[..] {
            [file] if file.leaf.name == role => return Ok(Some(file.leaf.version)),
            [edge] => only(&edge.position(), if before(edge) { Side::Right } else { Side::Left }),
            [left, right] if before(left) && after(right) => {
                let left = left.position();
                let right = right.position();
                let fork = left.iter().zip(&right).take_while(|(a, b)| a == b).count();
                matches!((&left[fork..], &right[fork..]),
                    ([Side::Left, left @ ..], [Side::Right, right @ ..]) if only(left, Side::Right) && only(right, Side::Left))
            }
            _ => false,
        };
        require(absent, "the paths show neither the role nor its two neighbours").map(|()| None)
    }

    pub fn inconsistency(&self) -> Checked<Violation> {
        if let (Some(snapshot), Some(signed_root)) = (&self.snapshot, self.timestamp.merkle_root()) {
            let blocks = snapshot_blocks(snapshot)?;
            let root = match signed_root {
                MerkleRoot::Prefix(_) => prefix::root_of(blocks)?,
                MerkleRoot::Sorted(_) => {
                    let roots = blocks.map(|block| block.map(|block| root_of(&block.hashes())));
                    root_of(&roots.filter_map(Result::transpose).collect::<Checked<Vec<_>>>()?)
                }
            };
            require(root != Some(signed_root.hash()), "the snapshot holds exactly the tree's leaves")?;
            return Ok(Violation::SnapshotDiffers);
        }
        if let Some(proof) = &self.proof {
            require(proof.shows_a_wrong_shape(), "the proof shows nothing that a right tree could not have")?;
            return Ok(Violation::WrongShape);
        }
        match &self.files[..] {
            [left, right]
                if left.position() < right.position()
                    && name_order(&left.leaf.name, &right.leaf.name).is_ge() =>
            {
                Ok(Violation::Disorder { role: right.leaf.name.clone(), position: 0 })
            }
            _ => Err(malformed("the paths show no leaves out of order")),
        }
    }
}
