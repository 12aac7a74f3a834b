//! `proofs/NAME`: what the served prefix tree says of one role.

use anyhow::Result;
use serde::Serialize;
use serde_json::value::RawValue;
use tuf_auditor_core::{
    prefix::{Place, prove_a_lookup},
    quorum::Quorum,
    tuf::MerkleRoot,
};

use crate::store::Store;

#[derive(Serialize)]
pub struct RoleProof {
    timestamp_version: u64,
    merkle_root: MerkleRoot,
    proof: Box<RawValue>,
}

/// Proves what the served prefix tree says of `role`. None if clients get no release, or one without a prefix tree.
pub fn prove(store: &Store, quorum: Option<&Quorum>, role: &str) -> Result<Option<RoleProof>> {
    store.read_the_trees(|head| {
        let served = head.serving.served(quorum);
        let Some((release, top)) = served.zip(served.and_then(|release| release.tiles.clone())) else {
            return Ok(None);
        };
        let merkle_root = MerkleRoot::Prefix(top.hash);
        let proof = RawValue::from_string(prove_a_lookup(&Place::top(top), role, &store.tiles())?.to_json())?;
        Ok(Some(RoleProof { timestamp_version: release.timestamp_version, merkle_root, proof }))
    })
}
