//! Whether this node polls a repository, and what wakes its poller.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{Live, Repository};

/// A node without a database always leads.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::node) enum NodeRole {
    /// Another node polls the repository, and this one only serves it.
    #[default]
    Standby,
    Leader,
    /// This node finishes its poll, and then hands the repository to another.
    Leaving,
}

/// A poll that is under way.
pub(in crate::node) struct Polling(Arc<Repository>);

impl Drop for Polling {
    fn drop(&mut self) {
        self.0.live().polling_since = None;
    }
}

impl Repository {
    /// A client asked about a timestamp that the auditor does not know yet.
    pub fn ask_for_poll(&self) {
        if !std::mem::replace(&mut self.live().asked, true) {
            self.bell.notify_one();
        }
    }

    pub(in crate::node) fn has_a_question(&self) -> bool {
        self.live().asked
    }

    pub(in crate::node) fn forget_the_question(&self) {
        self.live().asked = false;
    }

    /// Only the poller may wait, since the bell wakes one task. `look` runs under the lock, until it gives something.
    async fn wait_for<T>(&self, look: impl Fn(&mut Live) -> Option<T>) -> T {
        loop {
            if let Some(found) = look(&mut self.live()) {
                return found;
            }
            self.bell.notified().await;
        }
    }

    pub(in crate::node) async fn wait_for_question(&self, longest: Duration) {
        _ = timeout(longest, self.wait_for(|live| (live.asked || live.has_stopped_polling).then_some(())))
            .await;
    }

    /// Waits between two polls, whatever clients ask.
    pub(in crate::node) async fn rest(&self, time: Duration) {
        _ = timeout(time, self.wait_for(|live| live.has_stopped_polling.then_some(()))).await;
    }

    /// Waits until this node leads. The poll answers every question so far. None once polling is stopped.
    pub(in crate::node) async fn begin_a_poll(self: &Arc<Self>) -> Option<Polling> {
        let begin = |live: &mut Live| {
            if live.has_stopped_polling {
                return Some(None);
            }
            if live.role != NodeRole::Leader {
                return None;
            }
            live.polling_since = Some(jiff::Timestamp::now());
            live.asked = false;
            Some(Some(Polling(self.clone())))
        };
        self.wait_for(begin).await
    }

    /// Each follower ends after the step that it is in. Polls go on.
    pub fn stop_following(&self) {
        self.has_stopped_following.send_replace(true);
    }

    pub fn has_stopped_following(&self) -> bool {
        *self.has_stopped_following.borrow()
    }

    pub(in crate::node) async fn until_following_is_stopped(&self) {
        _ = self.has_stopped_following.subscribe().wait_for(|&is_stopped| is_stopped).await;
    }

    /// A poll that is under way is finished.
    pub fn stop_polling(&self) {
        self.live().has_stopped_polling = true;
        self.bell.notify_one();
    }

    pub(in crate::node) fn may_poll(&self) -> bool {
        let live = self.live();
        live.role == NodeRole::Leader && !live.has_stopped_polling
    }

    pub(in crate::node) fn set_role(&self, role: NodeRole) {
        let mut live = self.live();
        let before = std::mem::replace(&mut live.role, role);
        if role == NodeRole::Standby && !live.is_ailing() {
            live.local_error = None;
        }
        if role == NodeRole::Leader && before != role {
            // A new leader polls at once.
            live.asked = true;
            self.bell.notify_one();
        }
        let leads = live.leads();
        drop(live);
        if leads != (before != NodeRole::Standby) {
            self.lead.send_modify(|_| ());
            tracing::info!(repository = self.name(), "this node {}", if leads { "leads" } else { "follows" });
        }
    }

    pub(in crate::node) fn can_be_led(&self) -> bool {
        self.store.objection().is_none() && !self.live().has_given_up
    }
}
