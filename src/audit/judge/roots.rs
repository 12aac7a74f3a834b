//! What a new root does to history.

use super::Judge;
use crate::{audit::History, tuf::Root};

/// The history that follows from a root. Only the judge makes one.
pub struct NewRoot {
    history: History,
}

impl NewRoot {
    pub fn into_history(self) -> History {
        self.history
    }
}

impl Judge<'_> {
    /// `next` follows from the present root. `auditors` are all the keys that have ever been auditors'.
    pub fn take_root(&self, next: &Root, auditors: &crate::tuf::KeySet) -> NewRoot {
        let mut history = self.history.clone();
        history.root_version = next.version();
        history.epoch.take_root(next, auditors);
        NewRoot { history }
    }
}
