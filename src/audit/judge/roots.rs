//! What roots do to history.

use super::Judge;
use crate::{audit::History, tuf::Root};

/// The history that follows from the roots. Only the judge makes one.
pub struct Revision {
    history: History,
}

impl Revision {
    pub fn into_history(self) -> History {
        self.history
    }
}

impl Judge<'_> {
    /// `next` follows from the present root.
    pub fn take_root(&self, next: &Root) -> Revision {
        let mut history = self.history.clone();
        history.root_version = next.version();
        history.epoch.take_root(next, self.trust.auditors);
        Revision { history }
    }

    /// None unless the present root means something else since `co_auditors` has changed.
    pub fn review_the_root(&self) -> Option<Revision> {
        let revision = self.take_root(self.trust.root);
        (revision.history.epoch != self.history.epoch).then_some(revision)
    }
}
