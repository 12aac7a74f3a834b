//! How the delegations of two versions of a role differ.

use std::collections::{BTreeMap, BTreeSet};

use super::signers::signer_changes;
use crate::{
    fault::Quoted,
    tuf::{Bins, Delegation, Delegations, Scope, Signers},
};

const MOST_NAMED: usize = 5;

/// Calls `say` with one sentence for each difference between the old and the new delegations of the role `delegator`.
pub fn delegation_changes(
    delegator: &str,
    old: Option<&Delegations>,
    new: Option<&Delegations>,
    mut say: impl FnMut(String),
) {
    let mut say = |what: String| say(format!("role {}: {what}", Quoted(delegator)));
    let bins_of = |bins: &Bins| format!("the {} bins named {}", bins.count(), Quoted(&bins.prefix));
    match (succinct(old), succinct(new)) {
        (Some(old), Some(new)) if bins_of(old) == bins_of(new) => {
            for sentence in signer_changes(&old.signers, &new.signers) {
                say(format!("for {}, the {sentence}", bins_of(new)));
            }
        }
        (old, new) => {
            old.into_iter().for_each(|old| say(format!("the delegation to {} is removed", bins_of(old))));
            for new in new.into_iter() {
                say(format!("a delegation to {} is added, with {}", bins_of(new), keys_of(&new.signers)));
            }
        }
    }
    compare_lists(&named(old), &named(new), &mut say);
}

fn succinct(delegations: Option<&Delegations>) -> Option<&Bins> {
    match delegations? {
        Delegations::Succinct(bins) => Some(bins),
        Delegations::Listed(_) => None,
    }
}

/// Identifies a delegation across versions: the names of its roles, and how many earlier delegations in the list have
/// the same roles. With TAP 3, several may.
type Name<'a> = (Vec<&'a str>, usize);

fn named(delegations: Option<&Delegations>) -> Vec<(Name<'_>, &Delegation)> {
    let Some(Delegations::Listed(listed)) = delegations else { return Vec::new() };
    let mut counts = BTreeMap::<_, usize>::new();
    let mut all = Vec::new();
    for delegation in listed.iter() {
        let roles = Vec::from_iter(delegation.delegates.iter().map(|delegate| &*delegate.role));
        let count = counts.entry(roles.clone()).or_default();
        all.push(((roles, *count), delegation));
        *count += 1;
    }
    all
}

fn compare_lists(old: &[(Name, &Delegation)], new: &[(Name, &Delegation)], say: &mut impl FnMut(String)) {
    let [before, after] =
        [old, new].map(|list| BTreeMap::from_iter(list.iter().map(|(name, it)| (name, *it))));
    for ((roles, _), _) in old.iter().filter(|(name, _)| !after.contains_key(name)) {
        say(format!("the delegation to {} is removed", some_of(roles)));
    }
    for (place, (name, delegation)) in (1..).zip(new) {
        let Some(earlier) = before.get(name) else {
            let (what, scope) = scope_of(&delegation.scope);
            say(format!(
                "a {}delegation to {} is added in place {place} of {}, for the {what} {}, with {}",
                if delegation.terminating { "terminating " } else { "" },
                some_of(&name.0),
                new.len(),
                some_of(&scope),
                Vec::from_iter(delegation.delegates.iter().take(MOST_NAMED).map(|it| keys_of(&it.signers)))
                    .join("; "),
            ));
            continue;
        };
        for difference in differences(earlier, delegation) {
            say(format!("in the delegation to {}, {difference}", some_of(&name.0)));
        }
    }
    let kept_before = old.iter().map(|(name, _)| name).filter(|name| after.contains_key(name));
    let kept_after = new.iter().map(|(name, _)| name).filter(|name| before.contains_key(name));
    if let Some(((overtaken, _), (moved, _))) = kept_before.zip(kept_after).find(|(old, new)| old != new) {
        say(format!(
            "the order changes, and the delegation to {} now comes before {}",
            some_of(moved),
            some_of(overtaken)
        ));
    }
}

fn differences(old: &Delegation, new: &Delegation) -> Vec<String> {
    let mut sentences = Vec::new();
    let before = scope_of(&old.scope);
    let after = scope_of(&new.scope);
    for (verb, (what, own), (other_what, others)) in
        [("removed", &before, &after), ("added", &after, &before)]
    {
        let others = BTreeSet::from_iter(others.iter().filter(|_| what == other_what));
        let only = Vec::from_iter(own.iter().copied().filter(|it| !others.contains(it)));
        if !only.is_empty() {
            sentences.push(format!("these {what} are {verb}: {}", some_of(&only)));
        }
    }
    if old.terminating != new.terminating {
        sentences.push(format!("terminating is turned {}", if new.terminating { "on" } else { "off" }));
    }
    if old.agreement != new.agreement {
        sentences.push(format!("the roles that must agree go from {} to {}", old.agreement, new.agreement));
    }
    for (old_delegate, delegate) in old.delegates.iter().zip(&new.delegates) {
        let whose =
            if new.delegates.len() > 1 { format!("for {} ", Quoted(&delegate.role)) } else { String::new() };
        let changes = signer_changes(&old_delegate.signers, &delegate.signers);
        sentences.extend(changes.into_iter().map(|sentence| format!("{whose}the {sentence}")));
    }
    sentences
}

fn scope_of(scope: &Scope) -> (&'static str, Vec<&str>) {
    match scope {
        Scope::Paths(patterns) => ("paths", patterns.iter().map(|pattern| pattern.text.as_str()).collect()),
        Scope::HashPrefixes(prefixes) => ("hash prefixes", prefixes.iter().map(String::as_str).collect()),
        Scope::Bin { .. } => ("paths", Vec::new()),
    }
}

fn keys_of(signers: &Signers) -> String {
    let keyids = Vec::from_iter(signers.listed_keys().map(|(keyid, _)| keyid));
    format!("a threshold of {} from the keys {}", signers.threshold, some_of(&keyids))
}

fn some_of(names: &[&str]) -> String {
    let named = Vec::from_iter(names.iter().take(MOST_NAMED).map(|name| Quoted(name).to_string())).join(", ");
    match names.len() {
        0 => "(none)".into(),
        1..=MOST_NAMED => named,
        count => format!("{named} and {} more", count - MOST_NAMED),
    }
}
