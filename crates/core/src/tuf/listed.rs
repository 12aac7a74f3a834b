//! A role's list of delegations, with an index, so that a search tries only those that could cover its path.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Deref,
    sync::OnceLock,
};

use super::{Budget, Delegation, Scope};
use crate::{digest::Digest, fault::Checked};

/// The index holds at most this many bytes of a pattern's start or of a hash prefix. That fits a whole SHA-256 in hex.
const LONGEST_KEY: usize = 64;

/// The delegations that a role lists one by one, in order of priority.
#[derive(Clone, Debug, Default)]
pub struct ListedDelegations {
    delegations: Vec<Delegation>,
    index: OnceLock<DelegationIndex>,
}

#[derive(Clone, Debug, Default)]
struct DelegationIndex {
    /// Finds patterns by their text before the first wildcard. Each entry is the position of a delegation in the list,
    /// and the position of the pattern in that delegation.
    patterns: ByStart<(usize, usize)>,
    hash_prefixes: ByStart<usize>,
}

#[derive(Clone, Debug, Default)]
struct ByStart<T> {
    entries: HashMap<Vec<u8>, Vec<T>>,
    lengths: BTreeSet<usize>,
}

impl<T> ByStart<T> {
    fn insert(&mut self, start: &str, entry: T) {
        let key = &start.as_bytes()[..start.len().min(LONGEST_KEY)];
        self.lengths.insert(key.len());
        self.entries.entry(key.to_vec()).or_default().push(entry);
    }

    fn at_the_start_of(&self, text: &str) -> impl Iterator<Item = &T> {
        let lengths = self.lengths.range(..=text.len());
        lengths.filter_map(|&length| self.entries.get(&text.as_bytes()[..length])).flatten()
    }
}

impl ListedDelegations {
    pub(super) fn new(delegations: Vec<Delegation>) -> Self {
        Self { delegations, index: OnceLock::new() }
    }

    /// The delegations that cover `path`, in order of priority.
    pub(super) fn covering(&self, path: &str, budget: &mut Budget) -> Checked<Vec<&Delegation>> {
        let index = self.index.get_or_init(|| self.make_the_index());
        let mut places = BTreeSet::new();
        budget.allow_for(path);
        for &(place, pattern) in index.patterns.at_the_start_of(path) {
            if let Scope::Paths(patterns) = &self.delegations[place].scope
                && patterns[pattern].matches(path, budget)?
            {
                places.insert(place);
            }
        }
        if !index.hash_prefixes.entries.is_empty() {
            for &place in index.hash_prefixes.at_the_start_of(&Digest::of(path).to_string()) {
                budget.spend(LONGEST_KEY)?;
                places.insert(place);
            }
        }
        Ok(places.into_iter().map(|place| &self.delegations[place]).collect())
    }

    fn make_the_index(&self) -> DelegationIndex {
        let mut index = DelegationIndex::default();
        for (place, delegation) in self.delegations.iter().enumerate() {
            match &delegation.scope {
                Scope::Paths(patterns) => {
                    for (number, pattern) in patterns.iter().enumerate() {
                        index.patterns.insert(pattern.start(), (place, number));
                    }
                }
                Scope::HashPrefixes(prefixes) => {
                    for prefix in prefixes.iter().filter(|prefix| prefix.len() <= LONGEST_KEY) {
                        index.hash_prefixes.insert(prefix, place);
                    }
                }
                // Bins are never listed.
                Scope::Bin { .. } => {}
            }
        }
        index
    }
}

impl Deref for ListedDelegations {
    type Target = [Delegation];

    fn deref(&self) -> &[Delegation] {
        &self.delegations
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{
        fault::Cause,
        tuf::{Canonical, Delegations, wildcard},
    };

    fn listed(scopes: impl IntoIterator<Item = (&'static str, Vec<String>)>) -> ListedDelegations {
        let role = |(place, (field, list)): (usize, (&str, Vec<String>))| json!({"name": place.to_string(), "keyids": [], "threshold": 1, field: list});
        let roles = Value::from_iter(scopes.into_iter().enumerate().map(role));
        let signed = Canonical::of(&json!({"delegations": {"roles": roles}})).unwrap();
        match Delegations::parse(&signed.json().object().unwrap()).unwrap() {
            Delegations::Listed(listed) => listed,
            Delegations::Succinct(_) => unreachable!(),
        }
    }

    #[test]
    fn the_index_finds_what_trying_every_pattern_finds() {
        let mut random = fastrand::Rng::with_seed(crate::seed::first_seed());
        let mut text = |pieces: &[&str], most| {
            String::from_iter((0..random.usize(1..=most)).map(|_| pieces[random.usize(..pieces.len())]))
        };
        let long = "é".repeat(40);
        let mut found = 0;
        for _ in 0..200 {
            let scopes = Vec::from_iter((0..12).map(|place| match place % 4 {
                0 => ("path_hash_prefixes", vec![text(&["", "0", "7", "a", "f"], 2)]),
                _ => (
                    "paths",
                    Vec::from_iter((0..2).map(|_| text(&["a", "b", "/", "*", "?", "[ab]", "[", &long], 4))),
                ),
            }));
            let listed = listed(scopes.clone());
            for path in (0..30).map(|_| text(&["a", "b", "/", "[", &long], 4)) {
                let matches = |field: &str, pattern: &String| match field {
                    "paths" => {
                        pattern.split('/').count() == path.split('/').count()
                            && pattern
                                .split('/')
                                .zip(path.split('/'))
                                .all(|(it, part)| wildcard(it).unwrap().matches(part))
                    }
                    _ => Digest::of(&path).to_string().starts_with(pattern),
                };
                let expected =
                    (0..12).filter(|&place| scopes[place].1.iter().any(|it| matches(scopes[place].0, it)));
                let covering = listed.covering(&path, &mut Budget::default()).unwrap();
                let places =
                    Vec::from_iter(covering.iter().map(|it| it.delegates[0].role.parse::<usize>().unwrap()));
                assert_eq!(places, Vec::from_iter(expected), "{path} in {scopes:?}");
                found += places.len();
            }
        }
        assert!(found > 5000);
    }

    #[test]
    fn costly_patterns_use_up_their_budget_and_ordinary_ones_never_do() {
        let path = format!("a/{}", "x".repeat(2000));
        let mut budget = Budget::default();
        let costly =
            listed([("paths", Vec::from_iter((0..10).map(|it| format!("a/*y{}{it}*", "x".repeat(2000)))))]);
        let problem = (0..10).find_map(|_| costly.covering(&path, &mut budget).err());
        assert_eq!(problem.unwrap().cause, Cause::TooLarge);
        let ordinary = listed((0..5000).map(|it| ("paths", vec![format!("{it}/*"), "*.tgz".into()])));
        assert!((0..50).all(|it| ordinary.covering(&format!("{it}/x"), &mut budget).unwrap().len() == 1));
    }
}
