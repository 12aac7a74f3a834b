//! A repository's poller and its deep auditor work side by side, and take turns at writing its history.
//!
//! A poll is one turn. The deep auditor takes one only to get its next task, or to write what it has prepared.

use std::sync::{MutexGuard, PoisonError};

use tuf_auditor_core::{
    audit::{Findings, WarningKind},
    digest::Digest,
    round::PollOptions,
};

use super::{Repository, role::TIME_BETWEEN_LOOKS};
use crate::store::Status;

/// What the two tell each other.
#[derive(Default)]
pub(in crate::node) struct Turn {
    /// Counts the claims of the history. Whatever was read before one may be out of date.
    pub claims: u64,
    /// It is taken by the deep auditor.
    pub unfollowed_poll: Option<EndedPoll>,
    /// The same, whether or not it has been followed.
    pub last_poll: Option<EndedPoll>,
    /// A batch has been downloaded, and the deep auditor can start the next.
    pub has_checked_targets: bool,
    pub warnings_of_the_poll: Findings,
    pub warnings_of_the_map: Findings,
    /// Why the deep auditor last failed on this machine.
    pub deep_error: Option<String>,
}

#[derive(Clone, Copy)]
pub(in crate::node) struct EndedPoll {
    pub options: PollOptions,
    /// The timestamp that the repository serves, if it is signed.
    pub signed: Option<Digest>,
    pub has_found_a_timestamp: bool,
    /// For expiry.
    pub now: jiff::Timestamp,
}

impl Repository {
    pub(in crate::node) fn take_a_turn(&self) -> MutexGuard<'_, Turn> {
        self.turn.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For work that began when there were this many claims.
    pub(in crate::node) fn take_a_turn_after(&self, claims: u64) -> anyhow::Result<MutexGuard<'_, Turn>> {
        let turn = self.take_a_turn();
        anyhow::ensure!(turn.claims == claims, "the history was claimed again meanwhile");
        Ok(turn)
    }

    pub(in crate::node) fn hand_over(&self, turn: &mut Turn, mut poll: EndedPoll) {
        poll.options.ask_for_missing_roles |=
            turn.unfollowed_poll.is_some_and(|earlier| earlier.options.ask_for_missing_roles);
        turn.unfollowed_poll = Some(poll);
        turn.last_poll = Some(poll);
        self.handed_over.notify_one();
    }

    pub(in crate::node) fn note_checked_targets(&self) {
        self.take_a_turn().has_checked_targets = true;
        self.handed_over.notify_one();
    }

    /// False once it is stopped. Whoever stops it cannot wait for a turn, and so does not ring.
    pub(in crate::node) fn wait_for_a_poll_or_for_targets(&self) -> bool {
        let mut turn = self.take_a_turn();
        while turn.unfollowed_poll.is_none() && !turn.has_checked_targets && !self.is_stopped() {
            (turn, _) = self
                .handed_over
                .wait_timeout(turn, 4 * TIME_BETWEEN_LOOKS)
                .unwrap_or_else(PoisonError::into_inner);
        }
        !self.is_stopped()
    }

    /// For the report.
    pub(in crate::node) fn all_warnings(&self, turn: &Turn, status: &Status) -> Findings {
        let mut warnings = turn.warnings_of_the_poll.clone();
        if let Some(deep) = status.deep.as_ref().filter(|_| self.settings.deep) {
            warnings.extend(&deep.warnings);
        }
        if self.settings.check_targets {
            warnings.extend(&status.bad_targets);
        }
        if !self.settings.keep_targets.is_empty() {
            let mut unkept = status.unkept_targets.clone();
            unkept.remove_those_in(&warnings);
            warnings.extend(&unkept);
        }
        if self.settings.full_export {
            warnings.extend(&status.unexported_files);
        }
        warnings.extend(&turn.warnings_of_the_map);
        warnings
    }

    /// For a job that reports all of its warnings each time. Only those beyond the ones before are counted as new.
    pub(in crate::node) fn replace_warnings(
        &self,
        turn: &Turn,
        warnings: Findings,
        place: fn(&mut Status) -> &mut Findings,
    ) -> anyhow::Result<()> {
        let before = std::mem::take(place(&mut (*self.store.status()).clone()));
        if warnings == before {
            return Ok(());
        }
        for &kind in WarningKind::ALL {
            *self.live().warnings.entry(kind).or_default() +=
                warnings.count(kind).saturating_sub(before.count(kind));
        }
        self.amend_the_status(turn, |status| *place(status) = warnings)
    }

    /// The report gets the warnings that follow. The checkpoint stays, since it speaks of a poll.
    pub(in crate::node) fn amend_the_status(
        &self,
        turn: &Turn,
        amend: impl FnOnce(&mut Status),
    ) -> anyhow::Result<()> {
        let mut status = (*self.store.status()).clone();
        amend(&mut status);
        let warnings = self.all_warnings(turn, &status);
        if let Some(report) = &mut status.report {
            report.set_warnings(warnings);
        }
        self.store.save_status(status)
    }
}
