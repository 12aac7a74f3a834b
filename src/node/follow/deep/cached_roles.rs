//! The role files that a deep audit has verified, as a search for a target reads them.

use std::{collections::BTreeMap, sync::Arc};

use tuf_auditor_core::{
    fault::{Cause, Checked, Fault, Quoted},
    serving::{RoleFile, RoleFiles},
    tuf::{Budget, Delegate, RoleLoader, Targets},
};

use super::ParsedRoles;
use crate::store::Store;

pub struct CachedRoles<'a> {
    store: &'a Store,
    files: Arc<RoleFiles>,
    parsed: ParsedRoles,
    budgets: BTreeMap<Arc<str>, Budget>,
    /// Whether a file that was verified against other keys will do.
    takes_any_keys: bool,
    /// As in [`VerifiedRoles`](tuf_auditor_core::serving::VerifiedRoles).
    other_bins_are_empty: bool,
}

impl<'a> CachedRoles<'a> {
    pub fn new(
        store: &'a Store,
        parsed: &ParsedRoles,
        files: Arc<RoleFiles>,
        other_bins_are_empty: bool,
    ) -> Self {
        let parsed = parsed.clone();
        let budgets = BTreeMap::new();
        Self { store, files, parsed, budgets, takes_any_keys: false, other_bins_are_empty }
    }

    pub fn of_the_last_deep_audit(store: &'a Store, parsed: &ParsedRoles) -> anyhow::Result<Self> {
        Ok(match &store.head().roles {
            Some(roles) => Self::new(store, parsed, store.role_files(roles)?, roles.other_bins_are_empty),
            None => Self::new(store, parsed, Arc::default(), false),
        })
    }

    /// For files that may be from before a change of keys.
    pub fn under_any_keys(self) -> Self {
        Self { takes_any_keys: true, ..self }
    }

    pub(super) fn file_of(&self, delegate: &Delegate) -> Checked<&RoleFile> {
        let by_name =
            || self.files.of_role(&delegate.role).find(|it| self.takes_any_keys && it.delegate.is_some());
        let missing =
            || Cause::MissingFile.because(format!("role {} has no verified file", Quoted(&delegate.role)));
        self.files.of_delegate(delegate).or_else(by_name).ok_or_else(missing)
    }
}

impl RoleLoader for CachedRoles<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        self.parsed.get(self.store, self.file_of(delegate)?)
    }

    fn is_an_empty_bin(&self, bin: &Delegate) -> bool {
        self.other_bins_are_empty && self.files.of_role(&bin.role).next().is_none()
    }

    fn budget_of(&mut self, delegator: &Delegate) -> Option<&mut Budget> {
        Some(self.budgets.entry(delegator.role.clone()).or_default())
    }
}
