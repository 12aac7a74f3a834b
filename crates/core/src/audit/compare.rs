//! Compares the leaves of a new tree with those in history.

use super::{Finding, Findings, Policy, Violation, WarningKind};
use crate::{
    fault::{Quoted, Unverifiable},
    merkle::Leaf,
};

/// All that was found about one timestamp.
#[derive(Clone)]
pub struct Comparison {
    timestamp_version: u64,
    policy: Policy,
    pub violations: Findings,
    /// The first violation of each kind, for which evidence is kept.
    pub to_prove: Vec<Violation>,
    pub fast_forward: Option<Unverifiable>,
    pub warnings: Findings,
}

impl Comparison {
    pub fn new(timestamp_version: u64, policy: Policy) -> Self {
        Self {
            timestamp_version,
            policy,
            violations: Findings::default(),
            to_prove: Vec::new(),
            fast_forward: None,
            warnings: Findings::default(),
        }
    }

    pub fn convict(&mut self, violation: Violation) {
        let kind = violation.kind();
        self.violations.add_with(kind, || violation.finding(self.timestamp_version));
        if self.violations.count(kind) == 1 {
            self.to_prove.push(violation);
        }
    }

    /// Compares the old and the new leaf of one name. `new` may be None only if the complete new tree lacks the name,
    /// since that counts as a removed role.
    pub fn compare(&mut self, old: Option<Leaf>, new: Option<Leaf>) {
        match (old, new) {
            // Early versions of TUF listed root.json in the snapshot, so dropping that entry is not a violation.
            (Some(old), None) if old.name != "root" => {
                self.convict(Violation::RoleRemoved { role: old.name.into(), previous: old.version });
            }
            (_, None) => {}
            (Some(old), Some(new)) if new.version < old.version => {
                self.convict(Violation::Rollback {
                    role: old.name.into(),
                    previous: old.version,
                    found: new.version,
                });
            }
            (Some(old), Some(new)) if new.version == old.version => self.check_rewrite(old, new),
            // A new role's jump is measured from zero. Otherwise a thief could fast-forward a name before its first
            // honest use.
            (old, Some(new)) if self.fast_forward.is_none() => {
                let role = || format!("role {}", Quoted(new.name));
                let previous = old.map_or(0, |old| old.version);
                self.fast_forward = self.policy.check_jump(role, previous, new.version).err();
            }
            (_, Some(_)) => {}
        }
    }

    fn check_rewrite(&mut self, old: Leaf, new: Leaf) {
        if old.detail == new.detail {
            return;
        }
        let hashes = |leaf: Leaf| leaf.meta().map(|meta| meta.content.hashes).unwrap_or_default();
        let before = hashes(old);
        if hashes(new)
            .iter()
            .any(|(name, hash)| before.get(name).is_some_and(|old| !old.eq_ignore_ascii_case(hash)))
        {
            self.warnings.add_with(WarningKind::RoleRewritten, || {
                let message =
                    format!("role {} has new hashes but is still version {}", Quoted(new.name), new.version);
                Finding::warning(WarningKind::RoleRewritten, self.timestamp_version, Some(new.name), message)
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compared(name: &str, old: Option<u64>, new: Option<u64>) -> Comparison {
        let mut comparison = Comparison::new(1, Policy { max_version_jump: Some(10), ..Policy::default() });
        let leaf = |version| Leaf { name, version, detail: "" };
        comparison.compare(old.map(leaf), new.map(leaf));
        comparison
    }

    #[test]
    fn falling_and_vanishing_are_violations() {
        assert_eq!(
            compared("a", Some(3), Some(2)).to_prove,
            [Violation::Rollback { role: "a".into(), previous: 3, found: 2 }]
        );
        assert_eq!(
            compared("a", Some(3), None).to_prove,
            [Violation::RoleRemoved { role: "a".into(), previous: 3 }]
        );
        for (name, old, new) in
            [("a", Some(3), Some(3)), ("a", Some(3), Some(4)), ("a", None, Some(1)), ("root", Some(3), None)]
        {
            assert_eq!(compared(name, old, new).to_prove, []);
        }
    }

    #[test]
    fn a_jump_is_measured_from_history_or_from_zero() {
        let refused = |old, new| compared("a", old, Some(new)).fast_forward.is_some();
        assert_eq!(
            [refused(Some(5), 15), refused(Some(5), 16), refused(None, 10), refused(None, 11)],
            [false, true, false, true]
        );
    }

    #[test]
    fn a_later_role_does_not_hide_a_jump() {
        let mut comparison = compared("a", None, Some(11));
        comparison.compare(None, Some(Leaf { name: "b", version: 1, detail: "" }));
        assert!(comparison.fast_forward.is_some());
    }
}
