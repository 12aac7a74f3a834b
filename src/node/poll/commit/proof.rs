//! Collects the documents that prove a violation. This happens at the refusal, while the history still holds the
//! earlier release that the proof needs.

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{Conviction, Exhibit, Violation, ViolationProof},
    prefix::{Found, Place, prove_a_lookup, prove_a_wrong_shape},
    serving::Blob,
};

use crate::{
    node::poll::gather::Material,
    store::{Leaves, SortedTree, Store, Tree},
};

pub(super) fn collect(
    store: &Store,
    conviction: &Conviction,
    material: &Material,
) -> Result<Vec<ViolationProof>> {
    conviction.to_prove.iter().map(|violation| prove(store, violation, conviction, material)).collect()
}

fn prove(
    store: &Store,
    violation: &Violation,
    conviction: &Conviction,
    material: &Material,
) -> Result<ViolationProof> {
    let head = store.head();
    let timestamp = &conviction.timestamp;
    let mut proof = ViolationProof {
        kind: violation.kind(),
        role: None,
        earlier: None,
        offending: Exhibit::of_timestamp(timestamp.envelope.to_json()),
    };
    match violation {
        Violation::Equivocation => {
            let (_, rival) = conviction.rival.as_ref().context("an equivocation without a rival")?;
            proof.earlier = Some(Exhibit::of_timestamp(rival.timestamp.clone()));
        }
        Violation::SnapshotDiffers => proof.offending.snapshot = material.signed_snapshot(),
        Violation::WrongShape => {
            let tiles = material.tiles_read.as_ref().context("no tiles show the wrong shape")?;
            proof.offending.proof = Some(prove_a_wrong_shape(&tiles.read, &material.tiles)?.to_json());
        }
        Violation::Disorder { position, .. } => {
            let tree = material.tree.as_ref().and_then(Tree::sorted).context("no tree shows the disorder")?;
            proof.offending.merkle_files = files(store, tree, position - 1..position + 1)?;
        }
        Violation::SnapshotRollback { .. } => {
            let floor = head.history.passed.as_ref().and_then(|passed| passed.snapshot_floor);
            let named_by = floor.context("history names no snapshot")?.named_by;
            let mut earlier = Exhibit::of_timestamp(store.seen_timestamp(named_by)?);
            // The leaves keep only a plain timestamp's snapshot. After such a timestamp a new snapshot key could excuse
            // the fall, so the proof includes both snapshots to show who signed them.
            earlier.snapshot = text_of(store, head.leaves.as_ref().and_then(Leaves::last_plain_snapshot))?;
            if earlier.snapshot.is_some() {
                proof.offending.snapshot = material.signed_snapshot();
            }
            proof.earlier = Some(earlier);
        }
        Violation::Rollback { role, .. } | Violation::RoleRemoved { role, .. } => {
            proof.role = Some(role.clone());
            proof.earlier = Some(exhibit_from_history(store, role)?);
            let fell = matches!(violation, Violation::Rollback { .. });
            let lookup = lookup_that_shows(violation, role, material)?;
            match (&material.fallen_file, material.tree.as_ref().and_then(Tree::sorted)) {
                _ if lookup.is_some() => proof.offending.proof = lookup,
                (Some(file), _) if fell && file.leaf.name == *role => {
                    proof.offending.merkle_files = vec![file.to_json()];
                }
                (_, Some(tree)) if tree.root.is_some() && timestamp.sorted_root() == tree.root => {
                    proof.offending.merkle_files = files_around(store, tree, role)?;
                }
                _ => proof.offending.snapshot = material.signed_snapshot(),
            }
        }
    }
    Ok(proof)
}

fn exhibit_from_history(store: &Store, role: &str) -> Result<Exhibit> {
    let head = store.head();
    let (passed, tree) = head.history.passed.as_ref().zip(store.tree()?).context("history holds no tree")?;
    let mut exhibit = Exhibit::of_timestamp(store.seen_timestamp(passed.digest)?);
    exhibit.snapshot = text_of(store, head.leaves.as_ref().and_then(|leaves| leaves.snapshot.as_ref()))?;
    match tree {
        _ if exhibit.snapshot.is_some() => {}
        Tree::Sorted(tree) => exhibit.merkle_files = files_around(store, &tree, role)?,
        Tree::Prefix(top) => {
            exhibit.proof = Some(prove_a_lookup(&Place::top(top), role, &store.tiles())?.to_json())
        }
    }
    Ok(exhibit)
}

/// A lookup proof from the new prefix tree that shows the role's fall or removal. None if the release has no prefix
/// tree, or if only the snapshot beside the tree shows the violation.
fn lookup_that_shows(fall: &Violation, role: &str, material: &Material) -> Result<Option<String>> {
    let Some(tiles) = &material.tiles_read else { return Ok(None) };
    let proof = prove_a_lookup(&Place::top(tiles.read.top.clone()), role, &material.tiles)?;
    let shows_it = match (fall, proof.look_up(role)) {
        (Violation::Rollback { found, .. }, Found::Leaf(leaf)) => leaf.version == *found,
        (Violation::RoleRemoved { .. }, Found::Absent) => true,
        _ => false,
    };
    Ok(shows_it.then(|| proof.to_json()))
}

fn text_of(store: &Store, blob: Option<&Blob>) -> Result<Option<String>> {
    blob.map(|blob| Ok(String::from_utf8(store.blob(blob)?)?)).transpose()
}

/// The role's own Merkle file, or those of the leaves on either side of where it would be.
fn files_around(store: &Store, tree: &SortedTree, role: &str) -> Result<Vec<String>> {
    match tree.search(store, role)? {
        Ok(position) => files(store, tree, position..position + 1),
        Err(gap) => files(store, tree, gap.saturating_sub(1)..tree.leaves.min(gap + 1)),
    }
}

fn files(store: &Store, tree: &SortedTree, positions: std::ops::Range<usize>) -> Result<Vec<String>> {
    positions.map(|position| Ok(tree.merkle_file(store, position)?.to_json())).collect()
}
