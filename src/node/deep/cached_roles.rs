//! Reads the role files that a deep audit has verified.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    digest::Digest,
    fault::{Cause, Fault},
    limits::DEEPEST_JSON,
    serving::{RoleFile, RoleFiles},
    store::Store,
    tuf::{Budget, Delegate, Envelope, RoleLoader, Targets},
};

const MOST_PARSED_ROLES: usize = 1024;

pub struct CachedRoles<'a> {
    store: &'a Store,
    files: Arc<RoleFiles>,
    parsed: BTreeMap<Digest, Arc<Targets>>,
    budgets: BTreeMap<Arc<str>, Budget>,
    /// Whether a file that was verified against other keys will do.
    takes_any_keys: bool,
    /// As in [`VerifiedRoles`](crate::serving::VerifiedRoles).
    other_bins_are_empty: bool,
}

impl<'a> CachedRoles<'a> {
    pub fn new(store: &'a Store, files: Arc<RoleFiles>, other_bins_are_empty: bool) -> Self {
        let (parsed, budgets) = Default::default();
        Self { store, files, parsed, budgets, takes_any_keys: false, other_bins_are_empty }
    }

    pub fn of_the_last_deep_audit(store: &'a Store) -> anyhow::Result<Self> {
        Ok(match &store.head().roles {
            Some(roles) => Self::new(store, store.role_files(roles)?, roles.other_bins_are_empty),
            None => Self::new(store, Arc::default(), false),
        })
    }

    /// For files that may be from before a change of keys.
    pub fn under_any_keys(self) -> Self {
        Self { takes_any_keys: true, ..self }
    }

    pub fn read(store: &Store, role: &RoleFile) -> Result<Targets, Fault> {
        Ok(Targets::from_envelope(&Envelope::parse(&store.blob(&role.file.blob)?, DEEPEST_JSON)?)?)
    }
}

impl RoleLoader for CachedRoles<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        let by_name = || self.files.of_role(&delegate.role).next().filter(|_| self.takes_any_keys);
        let file = self.files.of_delegate(delegate).or_else(by_name);
        let file = file.ok_or_else(|| Cause::MissingFile.because("the role is not verified"))?;
        if let Some(role) = self.parsed.get(&file.file.sha256) {
            return Ok(role.clone());
        }
        let role = Arc::new(Self::read(self.store, file)?);
        if self.parsed.len() >= MOST_PARSED_ROLES {
            self.parsed.pop_last();
        }
        self.parsed.insert(file.file.sha256, role.clone());
        Ok(role)
    }

    fn is_an_empty_bin(&self, bin: &Delegate) -> bool {
        self.other_bins_are_empty && self.files.of_role(&bin.role).next().is_none()
    }

    fn budget_of(&mut self, delegator: &Delegate) -> Option<&mut Budget> {
        Some(self.budgets.entry(delegator.role.clone()).or_default())
    }
}
