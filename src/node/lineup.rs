//! The repositories that a process is to audit.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use anyhow::{Result, bail};
use tuf_auditor_core::tuf::Map;

use super::{Auditor, Settings, open, repository::Ties};
use crate::{
    signer::Signer,
    store::{Histories, OtherTerms, Refused},
};

#[derive(Clone)]
pub struct Lineup {
    pub repositories: Vec<Settings>,
    pub map: Option<Arc<Map>>,
}

pub struct Opened {
    pub auditors: Vec<Auditor>,
    /// The repositories that only other nodes may audit, and why.
    pub refused: Vec<(String, anyhow::Error)>,
}

impl Lineup {
    pub fn settings_of(&self, name: &str) -> Option<&Settings> {
        self.repositories.iter().find(|settings| settings.name == name)
    }

    /// Fails if two repositories have the same key. A timestamp does not name its repository, so a counter-signature
    /// made for one repository could vouch for a rollback of the other.
    pub fn refuse_shared_keys(&self) -> Result<()> {
        let mut owners = BTreeMap::new();
        for settings in &self.repositories {
            let Some(key) = settings.key.as_deref().map(Signer::public_key_in).transpose()? else { continue };
            if let Some(other) = owners.insert(key.to_bytes(), &settings.name) {
                bail!("the repositories {other} and {} share a key; give each its own", settings.name);
            }
        }
        Ok(())
    }

    /// Opens each repository, and sets aside those that this node must refuse. Fails if every repository is refused.
    pub fn open(&self, histories: &Histories) -> Result<Opened> {
        self.refuse_shared_keys()?;
        let mut auditors = Vec::new();
        let mut refused = Vec::new();
        let started = Instant::now();
        for settings in &self.repositories {
            match open(histories, settings.clone()) {
                Err(error) if error.is::<Refused>() || error.is::<OtherTerms>() => {
                    refused.push((settings.name.clone(), error))
                }
                opened => auditors.push(opened?),
            }
        }
        if auditors.is_empty() {
            bail!(Vec::from_iter(refused.iter().map(|(_, error)| format!("{error:#}"))).join("\n"));
        }
        // Give other nodes time to report commits that the database has lost. The wait comes before the port opens, so
        // that a node that shows as ready can take over at once.
        if let Some(database) = histories.database() {
            std::thread::sleep(database.time_for_witnesses().saturating_sub(started.elapsed()));
        }
        self.tie_together(&auditors);
        Ok(Opened { auditors, refused })
    }

    pub fn is_mapped(&self, name: &str) -> bool {
        self.map.as_ref().is_some_and(|map| map.repositories.contains_key(name))
    }

    /// Gives each repository with deep audits the stores of those that the map ties it to. `auditors` must hold all
    /// repositories of the map, or none of them.
    pub fn tie_together(&self, auditors: &[Auditor]) {
        let Some(map) = &self.map else { return };
        let deep_ones = || auditors.iter().map(|auditor| &auditor.repository).filter(|it| it.settings.deep);
        for repository in deep_ones() {
            let mappings = map.mappings_that_tie(repository.name());
            let tied = BTreeSet::from_iter(mappings.flat_map(|mapping| &mapping.repositories));
            let stores = deep_ones().filter(|other| tied.contains(&other.settings.name));
            let stores =
                BTreeMap::from_iter(stores.map(|other| (other.name().to_owned(), other.store.clone())));
            if !stores.is_empty() {
                _ = repository.ties.set(Ties { map: map.clone(), stores });
            }
        }
    }
}
