//! Compares the repositories that a TAP 4 file ties together, from what their deep audits verified.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    fault::{Quoted, separate},
    serving::VerifiedRoles,
    tuf::{Delegate, Map, find_target},
};

use super::{
    deep::{CachedRoles, ParsedRoles},
    step::{Done, Follower, Step},
};
use crate::{
    node::{Repository, repository::Ties},
    store::Store,
};

/// One repository's view of its map.
pub(super) struct MapAudit {
    repository: Arc<Repository>,
    map: Arc<Map>,
    /// The repositories that share a mapping with this one, itself included.
    stores: BTreeMap<String, Arc<Store>>,
    /// How many deep audits each of them had had at the last comparison.
    compared: Vec<u64>,
}

impl MapAudit {
    pub fn new(repository: Arc<Repository>) -> Result<Self> {
        let Ties { map, stores } =
            repository.ties.get().context("no map ties the repository to another")?.clone();
        Ok(Self { repository, map, stores, compared: Vec::new() })
    }

    fn disagreements(&self, name: &str, version: u64) -> Result<Findings> {
        let mut views = BTreeMap::new();
        for (name, store) in &self.stores {
            views.insert(
                name.as_str(),
                (
                    Delegate::top_level(&*store.current_root()?),
                    CachedRoles::of_the_last_deep_audit(store, &ParsedRoles::default())?,
                ),
            );
        }
        let mut warnings = Findings::default();
        for path in self.mapped_paths(name)? {
            for mapping in self.map.mappings.iter().filter(|mapping| mapping.covers(&path)) {
                if !mapping.repositories.iter().all(|member| views.contains_key(member.as_str())) {
                    if mapping.terminating { break } else { continue }
                }
                let votes = mapping.poll(|member| {
                    let (top, roles) = views.get_mut(member).context("a mapped repository is not audited")?;
                    find_target(roles, top, &path)
                })?;
                let agreed = matches!(votes.winner(mapping.threshold), Ok(Some(_)));
                let lacking = !agreed && votes.listed().next().is_some() && votes.0.iter().all(Result::is_ok);
                if (votes.conflict() || lacking) && mapping.repositories.iter().any(|member| member == name) {
                    let message = format!(
                        "the repositories {} disagree on {}",
                        mapping.repositories.join(", "),
                        Quoted(&path)
                    );
                    warnings.add(
                        Finding::warning(WarningKind::MapDisagreement, version, None, message)
                            .about_target(&path),
                    );
                    break;
                }
                if agreed || mapping.terminating {
                    break;
                }
            }
        }
        Ok(warnings)
    }

    fn mapped_paths(&self, name: &str) -> Result<BTreeSet<String>> {
        let mut paths = BTreeSet::new();
        for store in self.stores.values() {
            for file in store.last_role_files()?.all() {
                let role = separate(ParsedRoles::read(store, file))?;
                let listed = role.into_iter().flat_map(|role| role.targets.into_keys());
                paths.extend(
                    listed
                        .filter(|path| self.map.mappings_that_tie(name).any(|mapping| mapping.covers(path))),
                );
            }
        }
        Ok(paths)
    }

    fn role_indexes(&self) -> Vec<Option<VerifiedRoles>> {
        self.stores.values().map(|store| store.head().roles.clone()).collect()
    }
}

impl Follower for MapAudit {
    /// Compares once all sides have had a deep audit, and again when any has had another.
    fn step(&mut self, _: &Step) -> Result<Done> {
        let runs = self.stores.values().map(|store| store.status().deep.as_ref().map(|deep| deep.run));
        let Some(runs) = runs.collect::<Option<Vec<_>>>().filter(|runs| *runs != self.compared) else {
            return Ok(Done::default());
        };
        let before = self.role_indexes();
        let version = self.repository.report().timestamp_version.unwrap_or(0);
        let found = self.disagreements(self.repository.name(), version);
        // Any of the deep audits may have freed files meanwhile. The next poll brings another comparison.
        if self.role_indexes() != before {
            return Ok(Done::default());
        }
        self.compared = runs;
        Ok(Done { warnings: Some(found?), ..Done::default() })
    }
}
