//! What each watched path resolves to, by a client's own search.
//!
//! The watch compares the result of each search with the result that it remembers. It does not add up differences
//! between role files, so it does not matter how a change came about, or which releases the auditor has missed. A
//! search that fails leaves what is remembered as it is, and is recorded as a [`Doubt`].

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
    sync::Arc,
};

use anyhow::Result;
use glob::Pattern;
use serde::{Deserialize, Serialize};

use super::{Resolved, TargetChange};
use crate::{
    fault::{Checked, Fault, Quoted, Unverifiable, separate},
    tuf::{Bins, Budget, Delegate, Delegations, RoleLoader, Targets, find_target, literal_start, wildcard},
};

/// A shell pattern for target paths. Its `*` also matches `/`, so that a watch errs on the side of telling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct WatchPattern(Pattern);

impl FromStr for WatchPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match wildcard(text).map_err(|problem| problem.message)? {
            pattern if pattern.as_str().is_empty() => {
                Err("expected a target's path, or a pattern such as acme/*".into())
            }
            pattern => Ok(Self(pattern)),
        }
    }
}

impl TryFrom<String> for WatchPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<WatchPattern> for String {
    fn from(pattern: WatchPattern) -> Self {
        pattern.0.as_str().to_owned()
    }
}

impl WatchPattern {
    pub fn matches(&self, path: &str) -> bool {
        self.0.matches(path)
    }

    /// The one path that the pattern matches, if it has no wildcard.
    pub fn only_path(&self) -> Option<&str> {
        Some(self.0.as_str()).filter(|text| literal_start(text) == *text)
    }
}

/// Since when the auditor cannot tell what some watched path resolves to, and why.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Doubt {
    pub since: jiff::Timestamp,
    pub why: String,
}

/// What each watched path last resolved to, for the paths that were found. A path that is no longer watched stays, in
/// case it is watched again.
#[derive(Default)]
pub struct Watchlist(pub BTreeMap<String, Resolved>);

impl Watchlist {
    pub fn resolve(
        &mut self,
        path: &str,
        roles: &mut impl RoleLoader,
        top: &Delegate,
    ) -> Result<Checked<Option<TargetChange>>> {
        let now = match separate(find_target(roles, top, path))? {
            Ok(found) => found.map(Resolved::of),
            Err(problem) => return Ok(Err(problem.at(format!("target {}", Quoted(path))))),
        };
        let before = match now.clone() {
            Some(now) => self.0.insert(path.to_owned(), now),
            None => self.0.remove(path),
        };
        let change = TargetChange::between(path, before.as_ref(), now.as_ref());
        Ok(Ok(change.map(|change| TargetChange { watched: true, ..change })))
    }
}

pub trait VerifiedRelease: RoleLoader {
    /// May give None for a role that delegates nothing, so that its file need not be read.
    fn load_a_delegator(&mut self, delegate: &Delegate) -> Result<Option<Arc<Targets>>, Fault>;

    /// The numbers of the bins that have a leaf in this release.
    fn present_bins(&self, bins: &Bins) -> BTreeSet<u64>;
}

/// The roles that the search for some watched path could come to.
#[derive(Default)]
pub struct Reach {
    pub roles: BTreeSet<Arc<str>>,
    /// The roles in `roles` that cannot be read, each with the reason. They may list watched paths that nobody has
    /// seen.
    pub gaps: BTreeMap<Arc<str>, Unverifiable>,
}

impl Reach {
    pub fn of(patterns: &[WatchPattern], release: &mut impl VerifiedRelease, top: &Delegate) -> Result<Self> {
        let mut reach = Self::default();
        let mut visited = BTreeSet::new();
        let mut waiting = vec![top.clone()];
        while let Some(delegate) = waiting.pop() {
            if !visited.insert(delegate.identity()) {
                continue;
            }
            reach.roles.insert(delegate.role.clone());
            let below = separate(release.load_a_delegator(&delegate))?.and_then(|role| match role {
                Some(role) => delegates_for(patterns, &role.delegations, release),
                None => Ok(Vec::new()),
            });
            match below {
                Ok(below) => waiting.extend(below),
                Err(problem) => _ = reach.gaps.insert(delegate.role, problem),
            }
        }
        Ok(reach)
    }
}

fn delegates_for(
    patterns: &[WatchPattern],
    delegations: &Delegations,
    release: &impl VerifiedRelease,
) -> Checked<Vec<Delegate>> {
    let mut delegates = Vec::new();
    let mut starts = Vec::new();
    let budget = &mut Budget::default();
    for pattern in patterns {
        match pattern.only_path() {
            Some(path) => delegations
                .covering(path, budget)?
                .iter()
                .for_each(|it| delegates.extend(it.delegates.clone())),
            None => starts.push(literal_start(pattern.0.as_str())),
        }
    }
    match delegations {
        Delegations::Listed(listed) => {
            for delegation in listed.iter() {
                if starts.iter().any(|start| delegation.scope.may_cover_a_path_from(start)) {
                    delegates.extend(delegation.delegates.clone());
                }
            }
        }
        Delegations::Succinct(bins) => {
            delegates.retain(|bin| !release.is_an_empty_bin(bin));
            if !starts.is_empty() {
                delegates.extend(release.present_bins(bins).into_iter().map(|number| bins.delegate(number)));
            }
        }
    }
    Ok(delegates)
}
