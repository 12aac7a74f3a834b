//! Checks that the roles of a multi-role delegation (TAP 3) agree on their targets.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tuf_auditor_core::{
    audit::{Finding, WarningKind},
    fault::{Quoted, separate},
    serving::RoleFiles,
    tuf::{Budget, Delegation, RoleLoader, poll_delegates},
};

use super::{DeepAudit, cached_roles::CachedRoles};

/// Bounds what one publisher's delegations can cost the whole repository.
const TIME_FOR_AGREEMENTS: Duration = Duration::from_secs(60);

impl DeepAudit<'_> {
    pub fn check_agreements(&mut self, files: Arc<RoleFiles>) -> Result<()> {
        let started = Instant::now();
        let mut roles = self.view_of(files, self.other_bins_are_empty());
        for delegation in std::mem::take(&mut self.multi_role) {
            if started.elapsed() > TIME_FOR_AGREEMENTS {
                tracing::warn!(
                    "the deep audit has left some multi-role delegations unchecked, for lack of time"
                );
                break;
            }
            self.check_agreement(&delegation, &mut roles)?;
        }
        Ok(())
    }

    fn check_agreement(&mut self, delegation: &Delegation, roles: &mut CachedRoles) -> Result<()> {
        let mut paths = BTreeSet::new();
        let budget = &mut Budget::default();
        for delegate in &delegation.delegates {
            let role = separate(roles.load(delegate))?;
            paths.extend(
                role.iter()
                    .flat_map(|role| role.targets.keys())
                    .filter(|path| delegation.scope.covers(path, budget) == Ok(true))
                    .cloned(),
            );
        }
        let names: Vec<_> =
            delegation.delegates.iter().take(10).map(|delegate| Quoted(&delegate.role).to_string()).collect();
        for path in paths {
            if !matches!(poll_delegates(roles, delegation, &path)?.winner(delegation.agreement), Ok(Some(_)))
            {
                let message = format!(
                    "fewer than {} of the roles {} agree on {}",
                    delegation.agreement,
                    names.join(", "),
                    Quoted(&path)
                );
                let first = delegation.delegates.first().map(|delegate| &*delegate.role);
                self.warnings.add(
                    Finding::warning(WarningKind::RoleDisagreement, self.version, first, message)
                        .about_target(&path),
                );
            }
        }
        Ok(())
    }
}
