//! Checks a verified role's expiry and targets, and queues the roles that it delegates to.

use std::{collections::BTreeSet, rc::Rc};

use super::{DeepAudit, Edge};
use crate::{
    audit::WarningKind,
    tuf::{Bins, Budget, Delegation, Delegations, Targets},
};

/// Bounds what a long chain of delegations can cost.
const MOST_SCOPES: usize = 32;
/// For the repository's page.
const EXPIRIES_KEPT: usize = 6;

impl DeepAudit<'_> {
    pub fn visit(&mut self, edge: Edge, role: &Targets) {
        let name = &edge.delegate.role;
        match role.header.check_expiry("its", self.task.poll.now) {
            Ok(()) => self.repeat_at = self.repeat_at.min(role.header.expires),
            Err(problem) => self.warn_once(WarningKind::BadRole, name, &problem.message),
        }
        if !self.expanded.insert(name.to_string()) {
            self.further.push(edge);
            return;
        }
        let budget = &mut Budget::default();
        let paths: Vec<_> = role
            .targets
            .keys()
            .filter(|path| edge.scopes.first().is_some_and(|scope| scope.covers(path, budget) == Ok(false)))
            .cloned()
            .collect();
        self.misplaced.extend((!paths.is_empty()).then(|| (name.to_string(), paths)));
        if edge.scopes.is_empty() {
            self.targets_expiry = Some(role.header.expires);
        } else {
            self.soonest_expiries.insert((role.header.expires, name.to_string()));
            if self.soonest_expiries.len() > EXPIRIES_KEPT {
                self.soonest_expiries.pop_last();
            }
        }
        match &role.delegations {
            Delegations::Listed(listed) => {
                listed.iter().cloned().for_each(|delegation| self.enqueue(delegation, &edge))
            }
            Delegations::Succinct(bins) => self.enqueue_bins(bins, &edge),
        }
    }

    fn enqueue(&mut self, delegation: Delegation, from: &Edge) {
        if delegation.delegates.len() > 1 {
            self.multi_role.push(delegation.clone());
        }
        let scopes: Vec<_> = [Rc::new(delegation.scope)]
            .into_iter()
            .chain(from.scopes.iter().cloned())
            .take(MOST_SCOPES)
            .collect();
        self.queue.extend(
            delegation.delegates.into_iter().map(|delegate| Edge { delegate, scopes: scopes.clone() }),
        );
    }

    fn enqueue_bins(&mut self, bins: &Bins, from: &Edge) {
        let present = self.leaves.present_bins(bins);
        if !self.leaves.proves_absence {
            self.warn_of_missing_bins(bins, &present);
        }
        present.into_iter().for_each(|number| self.enqueue(bins.delegation(number), from));
    }

    fn warn_of_missing_bins(&mut self, bins: &Bins, present: &BTreeSet<u64>) {
        let listed: Vec<_> = (0..bins.count()).filter(|number| !present.contains(number)).take(100).collect();
        for &number in &listed {
            self.warn_once(WarningKind::MissingRole, &bins.name(number), "this bin has no leaf");
        }
        self.warnings
            .add_unlisted(WarningKind::MissingRole, bins.count() - (present.len() + listed.len()) as u64);
    }
}
