//! Finds what a repository says about a target (section 5.6.7, with TAP 3).

use std::{collections::BTreeSet, sync::Arc};

use super::{Budget, Content, Delegate, Delegation, Scope, Targets};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Fault, Quoted, malformed, separate},
};

/// Bounds the work that one publisher's delegations can cause.
const MOST_VISITS: usize = 128;

pub trait RoleLoader {
    /// Returns the delegate's role, and fails unless the role is signed by the keys that this delegate demands.
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault>;

    /// Whether a prefix tree shows that this bin has no leaf. Such a bin counts as listing no targets.
    fn is_an_empty_bin(&self, bin: &Delegate) -> bool;

    /// Whether the roles' files are named by a tree and not by a snapshot. With a tree, the timestamp key alone is
    /// enough to point a leaf at another role's file, so the search checks bins for that.
    fn is_under_a_tree(&self) -> bool {
        false
    }

    /// The delegator's budget for matching patterns, if the loader keeps one over many searches. With None, each search
    /// gets a fresh budget.
    fn budget_of(&mut self, _delegator: &Delegate) -> Option<&mut Budget> {
        None
    }
}

/// What a role says about a target.
#[derive(Clone, Debug)]
pub struct FoundTarget {
    pub content: Content,
    pub custom: Option<Digest>,
    /// The role that lists the target. If several roles agree on it, this is the first of them.
    pub listed_by: Delegate,
}

pub fn find_target(
    loader: &mut impl RoleLoader,
    top: &Delegate,
    path: &str,
) -> Result<Option<FoundTarget>, Fault> {
    Ok(Search { loader, path, visits: 0 }.visit(top, &mut BTreeSet::new())?.found())
}

/// What each role of a multi-role delegation says about a target.
pub fn poll_delegates(
    loader: &mut impl RoleLoader,
    delegation: &Delegation,
    path: &str,
) -> anyhow::Result<Votes> {
    Search { loader, path, visits: 0 }.poll(delegation, &BTreeSet::new())
}

/// The answers of several roles or repositories, in order of priority.
pub struct Votes(pub Vec<Checked<Option<FoundTarget>>>);

impl Votes {
    pub fn listed(&self) -> impl Iterator<Item = &Content> {
        self.0.iter().flatten().flatten().map(|found| &found.content)
    }

    pub fn conflict(&self) -> bool {
        self.listed().any(|content| Some(content) != self.listed().next())
    }

    /// The first answer that `needed` voters share. A voter that failed is ignored only if its answer could not have
    /// changed the result. Otherwise an attacker could pick the winner by blocking that voter's file.
    pub fn winner(&self, needed: usize) -> Result<Option<FoundTarget>, Fault> {
        let support = |content: &Content| self.listed().filter(|other| *other == content).count();
        let is_the_winner = |vote: &Checked<Option<FoundTarget>>| matches!(vote, Ok(Some(found)) if support(&found.content) >= needed);
        let place = self.0.iter().position(is_the_winner);
        let winner = place.and_then(|place| self.0[place].clone().ok().flatten());
        let Some(failure) = self.0.iter().find_map(|vote| vote.as_ref().err()) else { return Ok(winner) };
        if let Some((place, winner)) = place.zip(winner) {
            let has_no_rival = self.0.len() - support(&winner.content) < needed;
            let comes_first = self.0[..place].iter().all(|vote| matches!(vote, Ok(None)));
            if has_no_rival || comes_first {
                return Ok(Some(winner));
            }
        }
        Err(failure.clone().into())
    }
}

enum Resolution {
    Found(FoundTarget),
    Absent,
    /// Absent, and a terminating delegation forbids looking further.
    Terminated,
}

impl Resolution {
    fn found(self) -> Option<FoundTarget> {
        if let Self::Found(found) = self { Some(found) } else { None }
    }
}

struct Search<'a, L> {
    loader: &'a mut L,
    path: &'a str,
    visits: usize,
}

impl<L: RoleLoader> Search<'_, L> {
    fn visit(&mut self, delegate: &Delegate, visited: &mut BTreeSet<String>) -> Result<Resolution, Fault> {
        if !visited.insert(delegate.role.to_string()) {
            return Ok(Resolution::Absent);
        }
        self.visits += 1;
        if self.visits > MOST_VISITS {
            let message =
                format!("the search for {} visits more than {MOST_VISITS} roles", Quoted(self.path));
            return Err(Cause::TooLarge.because(message).into());
        }
        let role = self.loader.load(delegate)?;
        if let Some(content) = role.targets.get(self.path).cloned() {
            let custom = role.customs.get(self.path).copied();
            return Ok(Resolution::Found(FoundTarget { content, custom, listed_by: delegate.clone() }));
        }
        if role.delegations.is_empty() {
            return Ok(Resolution::Absent);
        }
        let mut own_budget = Budget::default();
        let budget = self.loader.budget_of(delegate).unwrap_or(&mut own_budget);
        let covering = role.delegations.covering(self.path, budget);
        for delegation in
            covering.map_err(|problem| problem.at(format!("role {}", Quoted(&delegate.role))))?
        {
            let resolution = match &delegation.delegates[..] {
                [bin]
                    if matches!(delegation.scope, Scope::Bin { .. }) && self.loader.is_an_empty_bin(bin) =>
                {
                    Resolution::Absent
                }
                [only] => match self.visit(only, visited)? {
                    found @ Resolution::Found(_) => found,
                    absent => self.rule_out_another_bins_file(only, &delegation.scope).map(|()| absent)?,
                },
                _ => self.agree(&delegation, visited)?,
            };
            match resolution {
                Resolution::Absent if delegation.terminating => return Ok(Resolution::Terminated),
                Resolution::Absent => {}
                decided => return Ok(decided),
            }
        }
        Ok(Resolution::Absent)
    }

    /// Fails if a bin's file lists targets but none of its own, since it may then be another bin's file, which does not
    /// show that the target is absent. All bins have the same keys and a file does not say which bin it is, so only its
    /// targets can show such a swap.
    fn rule_out_another_bins_file(&mut self, delegate: &Delegate, scope: &Scope) -> Result<(), Fault> {
        if matches!(scope, Scope::Paths(_)) || !self.loader.is_under_a_tree() {
            return Ok(());
        }
        let role = self.loader.load(delegate)?;
        let mut budget = Budget::default();
        for path in role.targets.keys() {
            if scope.covers(path, &mut budget)? {
                return Ok(());
            }
        }
        let Some(foreign) = role.targets.keys().next() else { return Ok(()) };
        Err(malformed(format!(
            "the file of bin {} lists only targets of other bins, such as {}, so it does not show that {} is absent; \
             the tree may name another bin's file, which the repository's owner must mend",
            Quoted(&delegate.role),
            Quoted(foreign),
            Quoted(self.path)
        ))
        .into())
    }

    fn agree(&mut self, delegation: &Delegation, visited: &BTreeSet<String>) -> Result<Resolution, Fault> {
        let votes = self.poll(delegation, visited)?;
        match votes.winner(delegation.agreement)? {
            Some(found) => Ok(Resolution::Found(found)),
            None if delegation.dissent_is_fatal && votes.listed().next().is_some() => Err(malformed(
                format!("the roles that must all sign {} do not agree on it", Quoted(self.path)),
            )
            .into()),
            None => Ok(Resolution::Absent),
        }
    }

    /// Collects the answer of each role of the delegation. Each gets its own copy of `visited`, since two of the roles
    /// may share a file or a descendant.
    fn poll(&mut self, delegation: &Delegation, visited: &BTreeSet<String>) -> anyhow::Result<Votes> {
        let vote = |delegate| separate(self.visit(delegate, &mut visited.clone()).map(Resolution::found));
        delegation.delegates.iter().map(vote).collect::<anyhow::Result<_>>().map(Votes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tuf::Signers;

    /// Each character of `votes` is one voter: a digit votes for that length, `-` lists nothing, and `!` has failed.
    fn winner(votes: &str, needed: usize) -> Result<Option<u64>, ()> {
        let found = |length: u32| FoundTarget {
            content: Content { length: Some(length.into()), ..Content::default() },
            custom: None,
            listed_by: Delegate { role: "a".into(), signers: Signers::default() },
        };
        let vote = |vote: char| {
            if vote == '!' { Err(malformed("broken")) } else { Ok(vote.to_digit(10).map(found)) }
        };
        let winner = Votes(votes.chars().map(vote).collect()).winner(needed).map_err(drop)?;
        Ok(winner.and_then(|found| found.content.length))
    }

    #[test]
    fn the_first_answer_with_enough_support_wins() {
        assert_eq!(winner("1221", 2), Ok(Some(1)));
        assert_eq!(winner("122", 2), Ok(Some(2)));
        assert_eq!(winner("12-", 2), Ok(None));
    }

    #[test]
    fn a_failure_is_passed_over_only_if_it_cannot_matter() {
        assert_eq!(winner("!22", 2), Ok(Some(2)));
        assert_eq!(winner("2!", 1), Ok(Some(2)));
        assert_eq!(winner("!2", 1), Err(()));
        assert_eq!(winner("122!", 2), Err(()));
        assert_eq!(winner("1!-", 2), Err(()));
    }
}
