//! What stock clients get from the node: the newest signed release that they can use.

mod choice;
mod inquiry;
mod peers;

use anyhow::Result;
pub use choice::{Choice, Pace};
pub use inquiry::Inquiry;

use crate::{serving::Release, store::Store};

/// Asks a node for what it has signed last, which its clients may not get yet. Exports and older nodes ignore it.
pub const LAST_SIGNED_QUERY: &str = "last-signed";

impl Choice<'_> {
    /// `answered` are releases that may have gained signatures. An idle poll commits nothing.
    pub fn commit(&self, store: &Store, answered: Vec<Release>) -> Result<Pace> {
        let head = store.head();
        let mut releases = head.releases.clone();
        for release in answered {
            if let Some(candidate) = releases.candidate_mut(release.timestamp_sha256) {
                *candidate = release;
            }
        }
        let roles = head.roles.as_ref().filter(|_| self.settings.deep);
        if let Some(roles) = roles {
            releases.attach_roles(roles);
        }
        self.apply(&mut releases);
        let pace = Pace::of(&releases, self.now);
        if releases == head.releases && roles == head.roles.as_ref() {
            return Ok(pace);
        }
        store.commit(|transaction| {
            transaction.head.roles = roles.cloned();
            transaction.put_releases(releases);
            Ok(pace)
        })
    }
}
