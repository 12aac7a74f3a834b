//! The kinds of finding, under the names that reports, metrics and stored records give them.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{fault::Cause, names::named_enum};

named_enum! {
    ViolationKind {
        Rollback = "rollback",
        RoleRemoved = "role_removed",
        Equivocation = "equivocation",
        InconsistentTree = "inconsistent_tree",
    }
}

named_enum! {
    WarningKind {
        RoleRewritten = "role_rewritten",
        MissingRole = "missing_role",
        BadRole = "bad_role",
        BadTarget = "bad_target",
        UnkeptTarget = "unkept_target",
        UnexportedFile = "unexported_file",
        FailingExport = "failing_export",
        UnsentMessage = "unsent_message",
        MisplacedTarget = "misplaced_target",
        RoleDisagreement = "role_disagreement",
        MapDisagreement = "map_disagreement",
        UnpinnedSnapshot = "unpinned_snapshot",
        ShortOfThreshold = "short_of_threshold",
        ShortOfQuorum = "short_of_quorum",
        UnauditedRelease = "unaudited_release",
        AuditorsMeetThreshold = "auditors_meet_threshold",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Violation(ViolationKind),
    Unverifiable(Cause),
    Warning(WarningKind),
    /// Only `check` finds it. An auditor would sign the release, but some clients could not use it.
    StrandsClients,
    /// A newer node of the cluster has written a kind that this one does not know.
    Unknown,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Violation(kind) => kind.name(),
            Self::Unverifiable(cause) => cause.name(),
            Self::Warning(kind) => kind.name(),
            Self::StrandsClients => "strands_clients",
            Self::Unknown => "unknown",
        }
    }

    fn all() -> impl Iterator<Item = Self> {
        let violations = ViolationKind::ALL.iter().copied().map(Self::Violation);
        let causes = Cause::ALL.iter().copied().map(Self::Unverifiable);
        let warnings = WarningKind::ALL.iter().copied().map(Self::Warning);
        violations.chain(causes).chain(warnings).chain([Self::StrandsClients])
    }
}

impl From<ViolationKind> for Kind {
    fn from(kind: ViolationKind) -> Self {
        Self::Violation(kind)
    }
}

impl From<Cause> for Kind {
    fn from(kind: Cause) -> Self {
        Self::Unverifiable(kind)
    }
}

impl From<WarningKind> for Kind {
    fn from(kind: WarningKind) -> Self {
        Self::Warning(kind)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl Serialize for Kind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Kind {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        Ok(Self::all().find(|kind| kind.name() == name).unwrap_or(Self::Unknown))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_is_read_back_from_its_name() {
        let read = |name: &str| serde_json::from_value::<Kind>(name.into()).unwrap();
        assert!(Kind::all().all(|kind| read(kind.name()) == kind));
        assert_eq!(read("of_a_later_release"), Kind::Unknown);
    }
}
