//! What follows from a root that lists auditors. Its clients rely on the counter-signature alone: they ask no
//! auditor, and may fetch everything from the repository.

use super::{Authentic, Judge};
use crate::{
    audit::{Finding, Findings, WarningKind},
    fault::{Cause, Checked},
};

impl Judge<'_> {
    fn is_listed_in_root(&self) -> bool {
        !self.own_keys.is_disjoint(&self.trust.root.timestamp.fingerprints())
    }

    /// Fails if the timestamp gives no hashes of its snapshot, and the policy or root's reliance on this auditor
    /// demands them. A counter-signature on such a timestamp would hold for every snapshot of that version.
    pub(super) fn check_pinning(&self, timestamp: &Authentic) -> Checked<()> {
        if !timestamp.names_snapshot_loosely() {
            return Ok(());
        }
        let why = match self.policy.require_pinned_snapshot {
            Some(true) => "and require_pinned_snapshot is set",
            None if self.is_listed_in_root() => {
                "though root relies on this auditor; add them, or set require_pinned_snapshot = false"
            }
            None | Some(false) => return Ok(()),
        };
        let version = timestamp.version();
        Err(Cause::Policy
            .because(format!("timestamp version {version} gives no hashes of its snapshot, {why}")))
    }

    /// Warnings about the ways in which the counter-signature on this timestamp protects root's clients less than they
    /// would expect.
    pub fn weaknesses(&self, signed: &Authentic) -> Findings {
        let mut warnings = Findings::default();
        let mut warn = |kind, role, message| {
            warnings.add(Finding::warning(kind, signed.version(), Some(role), message));
        };
        if self.is_listed_in_root() && signed.names_snapshot_loosely() {
            let message = "the timestamp gives no hashes of its snapshot, so a thief of the snapshot key can show \
                           another to clients that do not use this auditor's URL";
            warn(WarningKind::UnpinnedSnapshot, "snapshot", message.into());
        }
        let role = &self.trust.root.timestamp;
        let auditors = role.fingerprints().intersection(self.trust.auditors).count() as u64;
        if auditors >= role.threshold {
            let message = format!(
                "auditors hold {auditors} of root's timestamp keys and the threshold is {}, so they could sign \
                 without the repository",
                role.threshold
            );
            warn(WarningKind::AuditorsMeetThreshold, "timestamp", message);
        }
        warnings
    }
}
