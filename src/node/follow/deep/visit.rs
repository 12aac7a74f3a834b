//! Checks a verified role's expiry and targets, and queues the roles that it delegates to.

use std::{collections::BTreeSet, rc::Rc};

use tuf_auditor_core::{
    audit::WarningKind,
    digest::Digest,
    serving::Summary,
    tuf::{Bins, Delegation, Delegations, Header, Targets},
};

use super::{DeepAudit, Edge};
use crate::store::Repeat;

/// Bounds what a long chain of delegations can cost.
const MOST_SCOPES: usize = 32;
/// For the repository's page.
const EXPIRIES_KEPT: usize = 6;

impl Edge {
    /// Equal for two only if they lead to the same paths.
    pub fn scope_identity(&self) -> Digest {
        let identities = self.scopes.iter().map(|scope| scope.identity());
        identities
            .reduce(|own, above| Digest::of([own.0, above.0].concat()))
            .unwrap_or_else(|| Digest::of("every path"))
    }
}

impl DeepAudit<'_> {
    pub fn visit(&mut self, edge: Edge, role: &Targets) -> Summary {
        let mut summary = Summary { expires: role.header.expires, within: None };
        let Some(edge) = self.enter(edge, role.header) else { return summary };
        if self.lists_only_its_own(&edge, role) && role.delegations.is_empty() {
            summary.within = Some(edge.scope_identity());
        }
        if summary.within.is_none() {
            self.note_a_way(&edge);
        }
        match &role.delegations {
            Delegations::Listed(listed) => {
                listed.iter().cloned().for_each(|delegation| self.enqueue(delegation, &edge))
            }
            Delegations::Succinct(bins) => self.enqueue_bins(bins, &edge),
        }
        summary
    }

    /// Checks the expiry. Gives the edge back if it is the first to its role.
    pub fn enter(&mut self, edge: Edge, header: Header) -> Option<Edge> {
        let name = &edge.delegate.role;
        let expires = header.expires;
        match header.check_expiry("its", self.task.poll.now) {
            Ok(()) => self.repeat = self.repeat.min(Repeat::At(expires)),
            Err(problem) => self.warn_once(WarningKind::BadRole, name, &problem.message),
        }
        if !self.expanded.insert(name.clone()) {
            self.note_a_way(&edge);
            return None;
        }
        if edge.scopes.is_empty() {
            self.targets_expiry = Some(expires);
        } else {
            self.soonest_expiries.insert((expires, name.to_string()));
            if self.soonest_expiries.len() > EXPIRIES_KEPT {
                self.soonest_expiries.pop_last();
            }
        }
        Some(edge)
    }

    /// Notes the targets that are not.
    fn lists_only_its_own(&mut self, edge: &Edge, role: &Targets) -> bool {
        let budget = self.budgets.entry(edge.delegator.clone()).or_default();
        let mut outside = Vec::new();
        for path in role.targets.keys() {
            let first_obstacle =
                edge.scopes.iter().map(|scope| scope.covers(path, budget)).find(|it| *it != Ok(true));
            match first_obstacle.unwrap_or(Ok(true)) {
                Ok(true) => {}
                Ok(false) => outside.push(path.clone()),
                Err(problem) => {
                    let why = format!("{problem}, so some targets below it are not checked");
                    self.warn_once(WarningKind::BadRole, &edge.delegator, &why);
                    return false;
                }
            }
        }
        let is_right = outside.is_empty();
        self.misplaced.extend((!is_right).then(|| (edge.delegate.role.to_string(), outside)));
        is_right
    }

    pub fn note_a_way(&mut self, edge: &Edge) {
        let ways = self.ways.entry(edge.delegate.role.clone()).or_default();
        ways.extend(edge.scopes.first().map(|scope| (edge.delegator.clone(), scope.clone())));
    }

    /// Whether some chain of delegations from the top-level role covers the path at every step.
    pub fn leads_to(&mut self, role: &str, path: &str) -> bool {
        let mut waiting = vec![role];
        let mut seen = BTreeSet::new();
        while let Some(role) = waiting.pop() {
            if role == "targets" {
                return true;
            }
            for (delegator, scope) in self.ways.get(role).into_iter().flatten() {
                let budget = self.budgets.entry(delegator.clone()).or_default();
                if !seen.contains(delegator) && scope.covers(path, budget) == Ok(true) {
                    seen.insert(delegator);
                    waiting.push(delegator);
                }
            }
        }
        false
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
        self.queue.extend(delegation.delegates.into_iter().map(|delegate| Edge {
            delegate,
            delegator: from.delegate.role.clone(),
            scopes: scopes.clone(),
        }));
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
