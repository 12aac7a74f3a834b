//! A portable proof of one violation, made of what the repository signed.

mod disproof;
mod resets;
mod shown;
mod two_roots;
mod verify;

pub use disproof::Disproof;
use serde::{Deserialize, Serialize};

use super::{
    ViolationKind,
    finding::{ROOT, SNAPSHOT},
};
use crate::{
    fault::{Checked, malformed},
    tuf::KeySet,
};

const TYPE: &str = "audit-evidence";
const FORMAT: u64 = 1;

/// Documents are kept as text, because a timestamp's hashes cover a snapshot's exact bytes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Evidence {
    #[serde(rename = "_type")]
    document_type: String,
    format: u64,
    pub kind: ViolationKind,
    pub role: Option<String>,
    /// The keys that the auditor left out of the timestamp threshold as auditors' keys. This is only the auditor's
    /// claim, and nothing in the evidence proves it.
    pub auditor_keys: KeySet,
    pub roots: Vec<String>,
    /// What the offending timestamp contradicts, unless it contradicts itself.
    pub earlier: Option<Exhibit>,
    pub offending: Exhibit,
}

/// A timestamp, and as much of what it names as the proof needs. Or a root alone.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Exhibit {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root: Option<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub timestamp: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub merkle_files: Vec<String>,
    /// A proof from a prefix tree: the part of the tree along one or two paths, as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<String>,
}

impl Exhibit {
    pub fn of_timestamp(timestamp: String) -> Self {
        Self { timestamp, ..Self::default() }
    }
}

/// The part of the evidence that depends on the violation.
pub struct ViolationProof {
    pub kind: ViolationKind,
    pub role: Option<String>,
    pub earlier: Option<Exhibit>,
    pub offending: Exhibit,
}

impl ViolationProof {
    pub fn of_two_roots(known: String, twin: String) -> Self {
        let exhibit = |root| Exhibit { root: Some(root), ..Exhibit::default() };
        let earlier = Some(exhibit(known));
        let offending = exhibit(twin);
        Self { kind: ViolationKind::Equivocation, role: Some(ROOT.into()), earlier, offending }
    }

    pub fn of_two_snapshots(timestamp: &str, audited: String, second: String) -> Self {
        let exhibit =
            |snapshot| Exhibit { snapshot: Some(snapshot), ..Exhibit::of_timestamp(timestamp.into()) };
        let earlier = Some(exhibit(audited));
        let offending = exhibit(second);
        Self { kind: ViolationKind::Equivocation, role: Some(SNAPSHOT.into()), earlier, offending }
    }
}

impl Evidence {
    pub fn new(proof: ViolationProof, roots: Vec<String>, auditor_keys: KeySet) -> Self {
        let ViolationProof { kind, role, earlier, offending } = proof;
        Self {
            document_type: TYPE.into(),
            format: FORMAT,
            kind,
            role,
            auditor_keys,
            roots,
            earlier,
            offending,
        }
    }
}

fn require(holds: bool, otherwise: &str) -> Checked<()> {
    if holds { Ok(()) } else { Err(malformed(otherwise)) }
}
