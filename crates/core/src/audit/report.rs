//! What users read: the result of a poll, and incidents.

use serde::{Deserialize, Serialize};

use super::{Finding, Findings, Verdict, ViolationKind, finding::ROOT};
use crate::{
    digest::Digest,
    tuf::{MerkleRoot, Signature},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub repository: String,
    pub verdict: Verdict,
    pub epoch: u64,
    pub root_version: u64,
    pub timestamp_version: Option<u64>,
    pub timestamp_sha256: Option<Digest>,
    pub merkle_root: Option<MerkleRoot>,
    pub leaves: u64,
    pub audited: Vec<u64>,
    /// The epoch's first audited timestamp version.
    #[serde(default)]
    pub history_from: Option<u64>,
    /// Advice on what would have let the history begin further back. Only the report of a first audit has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history_advice: Option<String>,
    pub skipped: u64,
    pub findings: Vec<Finding>,
    pub finding_count: u64,
    pub warnings: Vec<Finding>,
    pub warning_count: u64,
    pub countersignature: Option<Signature>,
    pub key: serde_json::Value,
    pub signed_version: Option<u64>,
    /// None until the first poll has ended.
    pub polled_at: Option<jiff::Timestamp>,
}

impl Report {
    pub fn set_warnings(&mut self, warnings: Findings) {
        self.warning_count = warnings.total();
        self.warnings = warnings.listed;
    }
}

/// One kind of violation in one timestamp, or a second root with one version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Incident {
    pub id: String,
    pub repository: String,
    pub kind: ViolationKind,
    pub epoch: u64,
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    /// This field and the next three are those of the first finding, which is the one that the evidence proves.
    pub role: Option<String>,
    pub previous: Option<u64>,
    pub found: Option<u64>,
    pub message: String,
    pub finding_count: u64,
    pub opened_at: jiff::Timestamp,
    pub acknowledged: bool,
}

impl Incident {
    pub fn id(repository: &str, number: u64) -> String {
        format!("{repository}-{number}")
    }

    /// False for an incident about two roots with one version, which is no timestamp's fault. Its timestamp fields then
    /// only name the last timestamp that had passed.
    pub fn is_about_a_timestamp(&self) -> bool {
        !(self.kind == ViolationKind::Equivocation && self.role.as_deref() == Some(ROOT))
    }

    pub fn split_id(id: &str) -> Option<(&str, u64)> {
        let (repository, number) = id.rsplit_once('-')?;
        Some((repository, number.parse().ok()?))
    }
}
