//! When a role counts as revoked.

use serde::{Deserialize, Serialize};

use crate::tuf::{KeySet, Signers, repository_threshold};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Grant {
    keys: KeySet,
    threshold: u64,
}

impl Grant {
    pub fn of(signers: &Signers) -> Self {
        Self { keys: signers.fingerprints(), threshold: signers.threshold }
    }

    /// Whether the repository keys that `next` lacks could have signed alone under this grant.
    fn is_revoked_by(&self, next: &Self, auditors: &KeySet) -> bool {
        let gone = self.keys.iter().filter(|key| !next.keys.contains(key) && !auditors.contains(key));
        gone.count() as u64 >= repository_threshold(&self.keys, self.threshold, auditors)
    }
}

/// Every set of keys and threshold that a role has had since it was last revoked, with the present one last.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RoleHistory(Vec<Grant>);

impl RoleHistory {
    pub fn new(signers: &Signers) -> Self {
        Self(vec![Grant::of(signers)])
    }

    /// Records the role's next grant, and returns whether it revokes an earlier one. A revocation clears the earlier
    /// grants, so it is reported only once. Otherwise a revocation that reset nothing, as that of a snapshot key under
    /// a tree, would be reported again with each later root, and could wipe the history then.
    pub fn advance(&mut self, next: Grant, auditors: &KeySet) -> bool {
        let rotated = self.0.iter().any(|grant| grant.is_revoked_by(&next, auditors));
        if rotated {
            self.0.clear();
        }
        self.0.retain(|grant| *grant != next);
        self.0.push(next);
        rotated
    }

    /// Removes auditors that have left the role, so that they do not turn into revoked keys when they leave the
    /// config too.
    pub fn forget_auditors(&mut self, departed: &KeySet) {
        for grant in &mut self.0 {
            grant.threshold = repository_threshold(&grant.keys, grant.threshold, departed);
            grant.keys.retain(|key| !departed.contains(key));
        }
    }

    pub fn forget_earlier_grants(&mut self) {
        self.0.drain(..self.0.len().saturating_sub(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::Digest;

    /// Each letter is a key, and X and Y are auditors'. Gives the steps that rotate the role.
    fn rotations(steps: &[(&str, u64)]) -> Vec<usize> {
        let keys = |letters: &str| letters.bytes().map(|letter| Digest::of([letter])).collect::<KeySet>();
        let grant = |index: usize| Grant { keys: keys(steps[index].0), threshold: steps[index].1 };
        let mut history = RoleHistory(vec![grant(0)]);
        (1..steps.len()).filter(|&index| history.advance(grant(index), &keys("XY"))).collect()
    }

    #[test]
    fn adding_keys_thresholds_and_auditors_reset_nothing() {
        assert!(rotations(&[("a", 1), ("ab", 1), ("ab", 2), ("abX", 3), ("abY", 3)]).is_empty());
    }

    #[test]
    fn revocations_add_up_across_roots() {
        assert_eq!(rotations(&[("abc", 2), ("bcd", 2), ("cde", 2), ("cde", 2)]), [2]);
    }

    #[test]
    fn the_lowest_repository_threshold_counts() {
        assert_eq!(rotations(&[("ab", 1), ("ab", 2), ("bc", 2)]), [2]);
        assert_eq!(rotations(&[("aX", 2), ("bX", 2)]), [1]);
    }

    #[test]
    fn keys_that_never_met_a_threshold_together_do_not_add_up() {
        assert!(rotations(&[("a", 1), ("ab", 2), ("ac", 2), ("ad", 2)]).is_empty());
    }

    #[test]
    fn a_key_that_returns_is_not_revoked() {
        assert!(rotations(&[("ab", 2), ("bc", 2), ("ab", 2)]).is_empty());
    }
}
