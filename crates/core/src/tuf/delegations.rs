//! All the delegations of one role, read from any of the four formats: TUF 1.0, TAP 15, TAP 3 and TAP 3's 2016 draft.

use std::{
    borrow::Cow,
    collections::{BTreeMap, btree_map::Entry},
};

use super::{
    Bins, Budget, Delegate, Delegation, Json, ListedDelegations, Object, Signers, delegation::refuse_repeats,
    scope::bin_number, signers::key_ring,
};
use crate::fault::{Checked, Quoted, malformed};

#[derive(Clone, Debug)]
pub enum Delegations {
    Listed(ListedDelegations),
    Succinct(Bins),
}

impl Delegations {
    pub(super) fn parse(signed: &Object) -> Checked<Self> {
        let parsed = signed.optional("delegations", |delegations| match delegations.items() {
            _ if delegations.as_str() == "null" => Ok(Self::Listed(ListedDelegations::default())),
            Ok(entries) if signed.get("roles").is_some() => tap3_draft(signed, entries),
            Ok(entries) => tap3(signed, entries),
            Err(_) => tuf1(&delegations.object()?),
        })?;
        Ok(parsed.unwrap_or(Self::Listed(ListedDelegations::default())))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Listed(listed) if listed.is_empty())
    }

    /// The delegations to consult for a target, in order of priority.
    pub fn covering(&self, path: &str, budget: &mut Budget) -> Checked<Vec<Cow<'_, Delegation>>> {
        Ok(match self {
            Self::Listed(listed) => listed.covering(path, budget)?.into_iter().map(Cow::Borrowed).collect(),
            Self::Succinct(bins) => vec![Cow::Owned(bins.delegation(bin_number(path, bins.bit_length)))],
        })
    }
}

fn tuf1(delegations: &Object) -> Checked<Delegations> {
    let ring = delegations.optional("keys", key_ring)?.unwrap_or_default();
    let roles = delegations.get("roles").filter(|roles| roles.as_str() != "null");
    if let Some(bins) = delegations.optional("succinct_roles", |bins| Bins::parse(&bins.object()?, &ring))? {
        return match roles {
            None => Ok(Delegations::Succinct(bins)),
            Some(_) => Err(malformed("only one of roles and succinct_roles may be given")),
        };
    }
    // Thousands of hash bins may list the same keys. Delegations with equal keyids and threshold share one `Signers`,
    // so that its fingerprints and identity are computed once.
    let mut known = BTreeMap::new();
    let listed = roles.map(Json::items).transpose()?.into_iter().flatten().map(|entry| {
        let entry = entry.object()?;
        let signers = match known.entry(["keyids", "threshold"].map(|name| entry.get(name).map(Json::as_str)))
        {
            Entry::Occupied(same) => Signers::clone(same.get()),
            Entry::Vacant(place) => place.insert(Signers::parse(&entry, &ring)?).clone(),
        };
        Delegation::new(&entry, vec![Delegate::new(entry.required("name", Json::owned_string)?, signers)?], 1)
    });
    let listed = listed.collect::<Checked<Vec<_>>>()?;
    refuse_repeats(listed.iter().flat_map(|entry| &entry.delegates).map(|delegate| &*delegate.role))?;
    Ok(Delegations::Listed(ListedDelegations::new(listed)))
}

fn tap3<'a>(signed: &Object, entries: impl Iterator<Item = Json<'a>>) -> Checked<Delegations> {
    let ring = signed.optional("keys_for_delegations", key_ring)?.unwrap_or_default();
    let delegate = |info: Json| {
        let info = info.object()?;
        let field = if info.get("rolename").is_some() { "rolename" } else { "name" };
        Delegate::new(info.required(field, Json::owned_string)?, Signers::parse(&info, &ring)?)
    };
    let listed = entries.map(|entry| {
        let entry = entry.object()?;
        let delegates: Vec<_> = entry.required("roleinfo", |roles| roles.items()?.map(delegate).collect())?;
        refuse_repeats(delegates.iter().map(|delegate| &*delegate.role))?;
        let agreement = entry.required("min_roles_in_agreement", Json::positive)?;
        Delegation::new(&entry, delegates, usize::try_from(agreement).unwrap_or(usize::MAX))
    });
    listed.collect::<Checked<_>>().map(ListedDelegations::new).map(Delegations::Listed)
}

fn tap3_draft<'a>(signed: &Object, entries: impl Iterator<Item = Json<'a>>) -> Checked<Delegations> {
    let ring = signed.required("keys", key_ring)?;
    let mut roles = BTreeMap::new();
    for (name, info) in signed.required("roles", Json::members)? {
        let info = info.object()?;
        let file = info.optional("filename", Json::string)?;
        let role = file.as_deref().map_or(&*name, |file| file.strip_suffix(".json").unwrap_or(file));
        roles.insert(name.to_string(), Delegate::new(role.to_owned(), Signers::parse(&info, &ring)?)?);
    }
    let delegate = |name: &String| {
        roles
            .get(name)
            .cloned()
            .ok_or_else(|| malformed(format!("the role {} is not in roles", Quoted(name))))
    };
    let listed = entries.map(|entry| {
        let entry = entry.object()?;
        let names = entry.required("roles", Json::strings)?;
        refuse_repeats(names.iter().map(String::as_str))?;
        let delegates = names.iter().map(delegate).collect::<Checked<_>>()?;
        Ok(Delegation { dissent_is_fatal: true, ..Delegation::new(&entry, delegates, names.len())? })
    });
    listed.collect::<Checked<_>>().map(ListedDelegations::new).map(Delegations::Listed)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::tuf::{Canonical, delegation::LONGEST_NAME, scope::LONGEST_PATTERN};

    fn parse(signed: Value) -> Checked<Delegations> {
        Delegations::parse(&Canonical::of(&signed)?.json().object()?)
    }

    fn roles_for(delegations: &Delegations, path: &str) -> Vec<String> {
        delegations
            .covering(path, &mut Budget::default())
            .unwrap()
            .iter()
            .flat_map(|entry| &entry.delegates)
            .map(|to| to.role.to_string())
            .collect()
    }

    fn single(name: &str, field: &str, value: &str) -> Checked<Delegations> {
        parse(
            json!({"delegations": {"keys": {}, "roles": [{"name": name, "keyids": [], "threshold": 1, field: [value]}]}}),
        )
    }

    #[test]
    fn a_star_stays_inside_one_folder() {
        let covers = |pattern, path| !roles_for(&single("a", "paths", pattern).unwrap(), path).is_empty();
        assert!(
            covers("a/*.tgz", "a/b.tgz")
                && covers("a/**", "a/b")
                && covers("v?/[ab]", "v1/b")
                && covers("[x*", "[xy")
        );
        assert!(!covers("*", "a/b") && !covers("a/**", "a/b/c") && !covers("{a,b}", "a"));
    }

    #[test]
    fn hash_prefixes_select_by_sha256() {
        let delegations = single("a", "path_hash_prefixes", "2d7").unwrap();
        assert_eq!((roles_for(&delegations, "x").len(), roles_for(&delegations, "y").len()), (1, 0));
    }

    #[test]
    fn bins_are_padded_to_the_width_of_the_last() {
        let bins = |bits: u32| {
            parse(json!({"delegations": {"keys": {}, "succinct_roles":
                {"keyids": [], "threshold": 1, "bit_length": bits, "name_prefix": "b"}}}))
        };
        for (bits, name) in [(1, "b-0"), (5, "b-05"), (10, "b-0b5"), (32, "b-2d711642")] {
            assert_eq!(roles_for(&bins(bits).unwrap(), "x"), [name]);
        }
        assert!(bins(0).is_err() && bins(33).is_err());
    }

    #[test]
    fn both_tap3_formats_are_read() {
        let accepted = |second: &str| {
            parse(
                json!({"keys_for_delegations": {}, "delegations": [{"paths": ["*"], "min_roles_in_agreement": 2,
                "roleinfo": [{"rolename": "a", "keyids": [], "threshold": 1}, {"name": second, "keyids": [], "threshold": 1}]}]}),
            )
        };
        assert_eq!(roles_for(&accepted("b").unwrap(), "x"), ["a", "b"]);
        assert!(accepted("a").is_err());
        let draft = parse(json!({"keys": {}, "delegations": [{"paths": ["*"], "roles": ["a", "b"]}],
            "roles": {"a": {"keyids": [], "threshold": 1, "filename": "F.json"}, "b": {"keyids": [], "threshold": 1}}}));
        assert_eq!(roles_for(&draft.unwrap(), "x"), ["F", "b"]);
    }

    #[test]
    fn names_and_patterns_cannot_exhaust_memory_or_the_stack() {
        let stars = |count| single("a", "paths", &"*a".repeat(count));
        assert_eq!(roles_for(&stars(LONGEST_PATTERN / 2).unwrap(), &"a".repeat(LONGEST_PATTERN)), ["a"]);
        assert!(stars(LONGEST_PATTERN / 2 + 1).is_err());
        let long = "a".repeat(LONGEST_NAME + 1);
        assert!(single(&long, "paths", "*").is_err());
        let bins = json!({"keyids": [], "threshold": 1, "bit_length": 1, "name_prefix": long});
        assert!(parse(json!({"delegations": {"succinct_roles": bins}})).is_err());
    }

    #[test]
    fn a_top_level_name_cannot_be_delegated() {
        assert!(single("root", "paths", "*").is_err());
    }
}
