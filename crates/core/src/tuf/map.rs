//! TAP 4: the accepted `map.json` and the draft's `assignments.json`.

use std::collections::BTreeMap;

use glob::Pattern;

use super::{Canonical, FoundTarget, Json, delegation::refuse_repeats, scope::wildcard, search::Votes};
use crate::{
    fault::{Checked, Fault, Quoted, malformed, separate},
    limits::Limits,
};

#[derive(Debug, PartialEq)]
pub struct Map {
    /// The mirrors of each repository.
    pub repositories: BTreeMap<String, Vec<String>>,
    pub mappings: Vec<Mapping>,
}

#[derive(Debug, PartialEq)]
pub struct Mapping {
    paths: Vec<Pattern>,
    pub repositories: Vec<String>,
    pub threshold: usize,
    pub terminating: bool,
    /// The draft ends the search when only some of the repositories list a target.
    dissent_is_fatal: bool,
}

impl Map {
    pub fn parse(bytes: &[u8]) -> Checked<Self> {
        let document = Canonical::parse(bytes, Limits::DEFAULT.json_depth)?;
        let map = document.json().object()?;
        let repositories: BTreeMap<_, _> = map.required("repositories", |list| {
            list.members()?.map(|(name, urls)| Ok((repository_name(&name)?, urls.strings()?))).collect()
        })?;
        let draft = map.get("assignments").is_some();
        if draft && map.get("mapping").is_some() {
            return Err(malformed("both \"mapping\" and \"assignments\" are given; keep one"));
        }
        let mappings: Vec<_> = map.required(if draft { "assignments" } else { "mapping" }, |list| {
            list.items()?.map(|entry| Mapping::parse(entry, draft)).collect()
        })?;
        let lacks_url = |name: &&String| repositories.get(*name).is_none_or(Vec::is_empty);
        match mappings
            .iter()
            .flat_map(|mapping| &mapping.repositories)
            .chain(repositories.keys())
            .find(lacks_url)
        {
            Some(name) => Err(malformed(format!("{} has no URL under \"repositories\"", Quoted(name)))),
            None => Ok(Self { repositories, mappings }),
        }
    }

    /// The mappings in which `name` must agree with another repository.
    pub fn mappings_that_tie(&self, name: &str) -> impl Iterator<Item = &Mapping> {
        self.mappings.iter().filter(move |mapping| {
            mapping.repositories.len() > 1 && mapping.repositories.iter().any(|it| it == name)
        })
    }

    /// The mappings that cover `path`, in order. The caller tries each until one gives a [`Decision`] other than
    /// `GoOn`.
    pub fn mappings_for(&self, path: &str) -> Vec<&Mapping> {
        self.mappings.iter().filter(|mapping| mapping.covers(path)).collect()
    }
}

pub enum Decision {
    Agreed(FoundTarget),
    Absent,
    GoOn,
}

/// Checks a repository's name. The client uses it as a directory's name, so it must not be able to lead elsewhere.
fn repository_name(name: &str) -> Checked<String> {
    if matches!(name, "" | "." | "..") || name.contains(|c: char| c == '/' || c == '\\' || c.is_control()) {
        return Err(malformed(format!("{} cannot name a directory; rename that repository", Quoted(name))));
    }
    Ok(name.to_owned())
}

impl Mapping {
    fn parse(entry: Json, draft: bool) -> Checked<Self> {
        let entry = entry.object()?;
        let repositories = entry.required("repositories", Json::strings)?;
        refuse_repeats(repositories.iter().map(String::as_str))?;
        let all = repositories.len() as u64;
        let threshold = if draft { all } else { entry.optional("threshold", Json::positive)?.unwrap_or(all) };
        if !(1..=all).contains(&threshold) {
            return Err(malformed(format!(
                "a threshold of {threshold} with {all} repositories can never be met"
            )));
        }
        Ok(Self {
            paths: entry
                .required("paths", Json::strings)?
                .iter()
                .map(|path| wildcard(path))
                .collect::<Checked<_>>()?,
            repositories,
            threshold: threshold as usize,
            terminating: entry.optional("terminating", Json::boolean)?.unwrap_or(false),
            dissent_is_fatal: draft,
        })
    }

    /// Whether one of the mapping's patterns matches `path`. Unlike in a delegation, `*` also matches `/`, because TAP
    /// 4 uses `"*"` to mean all other targets.
    pub fn covers(&self, path: &str) -> bool {
        self.paths.iter().any(|pattern| pattern.matches(path))
    }

    /// Decides what this mapping says about `path`. `votes` are the answers of its repositories, in the mapping's
    /// order.
    pub fn decide(&self, votes: &Votes, path: &str) -> Result<Decision, Fault> {
        if let Some(found) = votes.winner(self.threshold)? {
            return Ok(Decision::Agreed(found));
        }
        if votes.conflict() || (self.dissent_is_fatal && votes.listed().next().is_some()) {
            let names = self.repositories.join(", ");
            return Err(malformed(format!("the repositories {names} disagree on {}", Quoted(path))).into());
        }
        Ok(if self.terminating { Decision::Absent } else { Decision::GoOn })
    }

    pub fn poll(
        &self,
        mut ask: impl FnMut(&str) -> Result<Option<FoundTarget>, Fault>,
    ) -> anyhow::Result<Votes> {
        self.repositories.iter().map(|name| separate(ask(name))).collect::<anyhow::Result<_>>().map(Votes)
    }
}
