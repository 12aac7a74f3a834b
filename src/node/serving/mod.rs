//! What stock clients get from the node: the newest signed release that they can use.

mod choice;

use anyhow::Result;

pub use choice::{Choice, is_urgent};

use crate::store::Store;

/// Asks a node for what it has signed last, which its clients may not get yet. Exports and older nodes ignore it.
pub const LAST_SIGNED_QUERY: &str = "last-signed";

impl Choice<'_> {
    /// An idle poll commits nothing.
    pub fn commit(&self, store: &Store) -> Result<()> {
        let head = store.head();
        let mut releases = head.releases.clone();
        let roles = head.roles.as_ref().filter(|_| self.settings.deep);
        if let Some(roles) = roles {
            releases.attach_roles(roles);
        }
        self.apply(&mut releases);
        if releases == head.releases && roles == head.roles.as_ref() {
            return Ok(());
        }
        store.commit(|transaction| {
            (transaction.head.releases, transaction.head.roles) = (releases, roles.cloned());
            Ok(())
        })
    }
}
