//! What a poll can find, and the verdict that follows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Kind, ViolationKind, WarningKind};
use crate::{
    fault::{Quoted, Unverifiable},
    names::named_enum,
};

const LISTED_PER_KIND: u64 = 100;
/// The `role` of an equivocation between two roots.
pub const ROOT: &str = "root";
/// The `role` of a finding about the snapshot itself. No delegated role can have that name.
pub const SNAPSHOT: &str = "snapshot";

named_enum! {
    /// The outcome of a poll. The variants are ordered from best to worst.
    Verdict { Ok = "ok", Unverifiable = "unverifiable", Violation = "violation" }
}

/// Misbehaviour that the repository's own signatures prove.
#[derive(Clone, Debug, PartialEq)]
pub enum Violation {
    Rollback {
        role: String,
        previous: u64,
        found: u64,
    },
    SnapshotRollback {
        previous: u64,
        found: u64,
    },
    RoleRemoved {
        role: String,
        previous: u64,
    },
    Equivocation,
    /// The leaf at `position` does not come strictly after the one before it.
    Disorder {
        role: String,
        position: usize,
    },
    /// A prefix tree is not the one right tree of its leaves.
    WrongShape,
    SnapshotDiffers,
}

impl Violation {
    pub fn kind(&self) -> ViolationKind {
        match self {
            Self::Rollback { .. } | Self::SnapshotRollback { .. } => ViolationKind::Rollback,
            Self::RoleRemoved { .. } => ViolationKind::RoleRemoved,
            Self::Equivocation => ViolationKind::Equivocation,
            Self::Disorder { .. } | Self::WrongShape | Self::SnapshotDiffers => {
                ViolationKind::InconsistentTree
            }
        }
    }

    pub fn finding(&self, timestamp_version: u64) -> Finding {
        let (role, previous, found) = match self {
            Self::Rollback { role, previous, found } => (Some(role.as_str()), Some(*previous), Some(*found)),
            Self::SnapshotRollback { previous, found } => (Some(SNAPSHOT), Some(*previous), Some(*found)),
            Self::RoleRemoved { role, previous } => (Some(role.as_str()), Some(*previous), None),
            Self::Disorder { role, .. } => (Some(role.as_str()), None, None),
            Self::Equivocation | Self::WrongShape | Self::SnapshotDiffers => (None, None, None),
        };
        let message = match self {
            Self::Rollback { role, previous, found } => {
                format!("role {} fell from version {previous} to {found}", Quoted(role))
            }
            Self::SnapshotRollback { previous, found } => {
                format!("the snapshot fell from version {previous} to {found}")
            }
            Self::RoleRemoved { role, previous } => {
                format!("role {}, last at version {previous}, is gone", Quoted(role))
            }
            Self::Equivocation => {
                format!("two different timestamps are signed as version {timestamp_version}")
            }
            Self::Disorder { role, .. } => {
                format!("the tree repeats a name or breaks the order at {}", Quoted(role))
            }
            Self::WrongShape => {
                "the tree does not have the shape that the names of its leaves give it".into()
            }
            Self::SnapshotDiffers => "the signed snapshot and the signed tree hold different leaves".into(),
        };
        let finding = Finding::new(self.kind(), Some(timestamp_version), message);
        Finding { role: role.map(str::to_owned), previous, found, ..finding }
    }
}

#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    pub timestamp_version: Option<u64>,
    pub role: Option<String>,
    pub previous: Option<u64>,
    pub found: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    pub message: String,
    /// This and `forbidden` are copies of `is_unsupported` and `is_forbidden` in [`Unverifiable`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unsupported: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forbidden: bool,
}

impl Finding {
    /// The finding that two different roots have one version. It has no `timestamp_version`, since no timestamp is at
    /// fault.
    pub fn two_roots(version: u64) -> Self {
        let message = format!("two different roots are signed as version {version}");
        let finding = Self::new(ViolationKind::Equivocation, None, message);
        Self { role: Some(ROOT.into()), found: Some(version), ..finding }
    }

    /// The finding that two different snapshots have one version. `fall` is the role that is lower or gone in the
    /// second snapshot, compared with the audited one.
    pub fn two_snapshots(timestamp_version: u64, snapshot_version: u64, fall: &Violation) -> Self {
        let fall = fall.finding(timestamp_version).message;
        let message =
            format!("two different snapshots are signed as version {snapshot_version}, and in one {fall}");
        let finding = Self::new(ViolationKind::Equivocation, Some(timestamp_version), message);
        Self { role: Some(SNAPSHOT.into()), found: Some(snapshot_version), ..finding }
    }

    pub fn rewritten_snapshot(timestamp_version: u64, snapshot_version: u64) -> Self {
        let message = format!(
            "two different snapshots are signed as version {snapshot_version}, and clients may get either; publish a \
             new version, and list its hashes in the timestamp"
        );
        Self::warning(WarningKind::RoleRewritten, timestamp_version, Some(SNAPSHOT), message)
    }

    pub fn is_about_two_snapshots(&self) -> bool {
        self.kind == Kind::Violation(ViolationKind::Equivocation) && self.role.as_deref() == Some(SNAPSHOT)
    }

    pub fn new(kind: impl Into<Kind>, timestamp_version: Option<u64>, message: String) -> Self {
        Self {
            kind: kind.into(),
            timestamp_version,
            role: None,
            previous: None,
            found: None,
            target: None,
            message,
            unsupported: false,
            forbidden: false,
        }
    }

    pub fn unverifiable(problem: &Unverifiable, timestamp_version: Option<u64>) -> Self {
        Self {
            unsupported: problem.is_unsupported,
            forbidden: problem.is_forbidden,
            ..Self::new(problem.cause, timestamp_version, problem.message.clone())
        }
    }

    pub fn warning(kind: WarningKind, timestamp_version: u64, role: Option<&str>, message: String) -> Self {
        Self { role: role.map(str::to_owned), ..Self::new(kind, Some(timestamp_version), message) }
    }

    pub fn about_target(self, target: &str) -> Self {
        Self { target: Some(target.to_owned()), ..self }
    }
}

/// The first findings of each kind, and a count of them all.
#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct Findings {
    pub listed: Vec<Finding>,
    counts: BTreeMap<Kind, u64>,
}

impl Findings {
    pub fn add(&mut self, finding: Finding) {
        self.add_with(finding.kind, || finding);
    }

    /// Counts a finding, and calls `finding` only if it is to be listed. That saves formatting millions of messages
    /// that nobody would see.
    pub fn add_with(&mut self, kind: impl Into<Kind>, finding: impl FnOnce() -> Finding) {
        let kind = kind.into();
        if self.count(kind) < LISTED_PER_KIND {
            self.listed.push(finding());
        }
        self.add_unlisted(kind, 1);
    }

    pub fn add_unlisted(&mut self, kind: impl Into<Kind>, more: u64) {
        if more > 0 {
            let count = self.counts.entry(kind.into()).or_default();
            *count = count.saturating_add(more);
        }
    }

    pub fn extend(&mut self, other: &Self) {
        other.listed.iter().for_each(|finding| self.add(finding.clone()));
        for (&kind, count) in &other.counts {
            self.add_unlisted(kind, count.saturating_sub(other.of_kind(kind).count() as u64));
        }
    }

    /// Removes each listed finding for which `others` has one of the same kind about the same target.
    pub fn remove_those_in(&mut self, others: &Self) {
        let is_there = |it: &mut Finding| others.of_kind(it.kind).any(|other| other.target == it.target);
        for finding in self.listed.extract_if(.., is_there) {
            self.counts.entry(finding.kind).and_modify(|count| *count -= 1);
        }
        self.counts.retain(|_, count| *count > 0);
    }

    /// How many of this kind were not among those `before`. A listed one is known by its role and its target, since its
    /// words and its timestamp may change while it lasts.
    pub fn count_new_since(&self, before: &Self, kind: impl Into<Kind>) -> u64 {
        let kind = kind.into();
        let was_listed =
            |it: &&Finding| before.of_kind(kind).any(|old| old.role == it.role && old.target == it.target);
        let newly_listed = self.of_kind(kind).filter(|it| !was_listed(it)).count() as u64;
        newly_listed.max(self.count(kind).saturating_sub(before.count(kind)))
    }

    pub fn of_kind(&self, kind: impl Into<Kind>) -> impl Iterator<Item = &Finding> {
        let kind = kind.into();
        self.listed.iter().filter(move |finding| finding.kind == kind)
    }

    pub fn count(&self, kind: impl Into<Kind>) -> u64 {
        self.counts.get(&kind.into()).copied().unwrap_or(0)
    }

    pub fn total(&self) -> u64 {
        self.counts.values().fold(0, |total, count| total.saturating_add(*count))
    }

    pub fn verdict(&self) -> Verdict {
        if self.counts.keys().any(|kind| matches!(kind, Kind::Violation(_) | Kind::StrandsClients)) {
            Verdict::Violation
        } else if self.counts.is_empty() {
            Verdict::Ok
        } else {
            Verdict::Unverifiable
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fault::malformed;

    #[test]
    fn a_violation_outranks_and_long_lists_are_counted() {
        let mut findings = Findings::default();
        assert_eq!(findings.verdict(), Verdict::Ok);
        findings.add(Finding::unverifiable(&malformed("x"), None));
        assert_eq!(findings.verdict(), Verdict::Unverifiable);
        (0..150).for_each(|_| findings.add(Violation::Equivocation.finding(1)));
        findings.extend(&findings.clone());
        assert_eq!(
            (findings.verdict(), findings.listed.len(), findings.total()),
            (Verdict::Violation, 102, 302)
        );
    }

    #[test]
    fn a_warning_is_new_once_and_another_in_its_place_is_new_too() {
        let kind = WarningKind::BadRole;
        let about = |role, version| {
            let mut warnings = Findings::default();
            warnings.add(Finding::warning(kind, version, Some(role), format!("in {version}")));
            warnings
        };
        assert_eq!(about("a", 1).count_new_since(&Findings::default(), kind), 1);
        assert_eq!(about("a", 2).count_new_since(&about("a", 1), kind), 0);
        assert_eq!(about("b", 2).count_new_since(&about("a", 1), kind), 1);
    }

    #[test]
    fn a_count_of_none_is_no_finding() {
        let mut findings = Findings::default();
        findings.add_unlisted(crate::fault::Cause::Stale, 0);
        assert_eq!(findings.verdict(), Verdict::Ok);
    }
}
