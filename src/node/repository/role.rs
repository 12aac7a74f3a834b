//! Whether this node polls a repository, and what wakes its poller.

use std::{
    sync::{PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::Repository;

pub(super) const TIME_BETWEEN_LOOKS: Duration = Duration::from_millis(50);
/// After a failure.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A node without a database always leads.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::node) enum NodeRole {
    #[default]
    Follower,
    /// It polls and exports.
    Leader,
    /// It finishes its poll, and then hands the repository to another node.
    Leaving,
}

/// A poll that is under way.
pub(in crate::node) struct Polling<'a>(&'a Repository);

impl Drop for Polling<'_> {
    fn drop(&mut self) {
        self.0.live().polling_since = None;
    }
}

impl Repository {
    /// A client asked about a timestamp that the auditor does not know yet.
    pub fn ask_for_poll(&self) {
        if !std::mem::replace(&mut self.live().asked, true) {
            self.bell.notify_all();
        }
    }

    pub(in crate::node) fn has_a_question(&self) -> bool {
        self.live().asked
    }

    pub(in crate::node) fn forget_the_question(&self) {
        self.live().asked = false;
    }

    pub(in crate::node) fn wait_for_question(&self, longest: Duration) {
        drop(
            self.bell
                .wait_timeout_while(self.live(), longest, |live| !live.asked && !live.has_stopped_polling),
        );
    }

    /// Each of its threads but the poller ends at its next step.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
        // Whoever has seen it unset is waiting by the time that the lock is free.
        drop(self.live());
        self.bell.notify_all();
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    /// A poll that is under way is finished.
    pub fn stop_polling(&self) {
        if !std::mem::replace(&mut self.live().has_stopped_polling, true) {
            self.bell.notify_all();
        }
    }

    /// Between two polls.
    pub(in crate::node) fn rest(&self, time: Duration) {
        drop(self.bell.wait_timeout_while(self.live(), time, |live| !live.has_stopped_polling));
    }

    pub(in crate::node) fn set_role(&self, role: NodeRole) {
        let mut live = self.live();
        let before = std::mem::replace(&mut live.role, role);
        if role == NodeRole::Follower && !live.is_ailing() {
            live.local_error = None;
        }
        if role == NodeRole::Leader && before != role {
            // A new leader polls at once.
            live.asked = true;
            self.bell.notify_all();
        }
        let leads = live.leads();
        drop(live);
        if leads != (before != NodeRole::Follower) {
            tracing::info!(repository = self.name(), "this node {}", if leads { "leads" } else { "follows" });
        }
    }

    /// Waits until this node leads. The poll answers every question so far. None once it is stopped.
    pub(in crate::node) fn begin_a_poll(&self) -> Option<Polling<'_>> {
        let waited = self
            .bell
            .wait_while(self.live(), |live| live.role != NodeRole::Leader && !live.has_stopped_polling);
        let mut live = waited.unwrap_or_else(PoisonError::into_inner);
        if live.has_stopped_polling {
            return None;
        }
        live.polling_since = Some(jiff::Timestamp::now());
        live.asked = false;
        Some(Polling(self))
    }

    /// Until it is stopped, calls `work` often while this node leads. It returns at once if there is nothing to do.
    pub fn keep_working(&self, mut work: impl FnMut() -> anyhow::Result<()>) {
        let _span = tracing::error_span!("work", repository = self.name()).entered();
        let mut wait = TIME_BETWEEN_LOOKS;
        let mut last_error = None;
        loop {
            drop(self.bell.wait_timeout_while(self.live(), wait, |_| !self.is_stopped()));
            if self.is_stopped() {
                return;
            }
            let outcome = if self.live().leads() && self.store.is_claimed() { work() } else { Ok(()) };
            let error = outcome
                .err()
                .filter(|_| !self.store.was_taken_over() && !self.is_stopped())
                .map(|error| format!("{error:#}"));
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!("{error}; trying again");
            }
            wait =
                if error.is_some() { (2 * wait).clamp(FIRST_WAIT, LONGEST_WAIT) } else { TIME_BETWEEN_LOOKS };
            last_error = error;
        }
    }

    pub(in crate::node) fn can_be_led(&self) -> bool {
        self.store.objection().is_none() && !self.live().has_given_up
    }
}
