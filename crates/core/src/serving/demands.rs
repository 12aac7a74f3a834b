//! What a node demands of each auditor before it counts for the quorum.

use std::time::Duration;

use super::{Release, Serving, Setup};
use crate::quorum::{Demands, NodeDemands};

/// How far a node that already serves a release may be behind its quorum and still move on. Caches lag, and a busy
/// repository would otherwise always be ahead.
const MOST_LAG: Duration = Duration::from_secs(600);

/// Anyone can keep a copy of an auditor's answers, and replay them together with an old release.
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(3600);

impl Serving {
    /// `max_age` is that of the auditors file.
    pub fn demands_for(&self, release: &Release, setup: &Setup, max_age: Option<Duration>) -> Demands {
        let lag = if self.served(setup.quorum).is_some() { MOST_LAG } else { Duration::ZERO };
        Demands {
            max_age: Some(max_age.unwrap_or(DEFAULT_MAX_AGE)),
            root_version: Some(setup.root.version()),
            of_a_node: Some(NodeDemands { snapshot: release.snapshot_sha256, lag }),
        }
    }
}
