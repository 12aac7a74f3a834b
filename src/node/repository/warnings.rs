//! The warnings of the polls and of each job, which the status keeps apart and the report shows together.

use std::collections::BTreeMap;

use anyhow::Result;
use tuf_auditor_core::audit::{Findings, WarningKind};

use super::Repository;
use crate::{node::Job, store::Claim};

const OF_THE_POLL: &str = "poll";

/// By the name of each job.
type StoredWarnings = BTreeMap<String, Findings>;

impl Repository {
    pub(in crate::node) fn warnings_of(&self, job: Job) -> Findings {
        self.store.status().warnings.get(job.name()).cloned().unwrap_or_default()
    }

    /// `warnings` are all that the job has now.
    pub(in crate::node) fn save_warnings(&self, claim: &Claim, job: Job, warnings: Findings) -> Result<()> {
        if warnings == self.warnings_of(job) {
            return Ok(());
        }
        claim.amend_the_warnings(|stored| self.replace_warnings(stored, job.name(), warnings))
    }

    /// Gives the warnings that the report is to show.
    pub(in crate::node) fn replace_the_polls_warnings(
        &self,
        stored: &mut StoredWarnings,
        warnings: Findings,
    ) -> Findings {
        self.replace_warnings(stored, OF_THE_POLL, warnings)
    }

    /// Counts those that are new, for the metric `warnings_total`.
    fn replace_warnings(&self, stored: &mut StoredWarnings, name: &str, warnings: Findings) -> Findings {
        let before = stored.remove(name).unwrap_or_default();
        for &kind in WarningKind::ALL {
            *self.live().warnings.entry(kind).or_default() += warnings.count_new_since(&before, kind);
        }
        if warnings.total() > 0 {
            stored.insert(name.to_owned(), warnings);
        }

        let mut shown = stored.get(OF_THE_POLL).cloned().unwrap_or_default();
        for job in self.jobs() {
            let mut of_the_job = stored.get(job.name()).cloned().unwrap_or_default();
            // A target that is both checked and kept would be reported twice.
            if job == Job::KeepTargets {
                of_the_job.remove_those_in(&shown);
            }
            shown.extend(&of_the_job);
        }
        shown
    }
}
