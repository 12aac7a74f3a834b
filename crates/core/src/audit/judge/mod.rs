//! Every decision of a poll, as a function of history, of what was gathered, and of the time.
//!
//! The judge touches no socket, disk or clock. Where it lacks a fact, it answers with a [`Need`], and is asked
//! again once that is in the [`Case`].

mod backlog;
mod case;
mod charges;
mod entry;
mod peers;
mod reliance;
mod roots;
mod rule;
mod ruling;
mod second_snapshot;
mod sight;
mod standing;

pub use backlog::VersionSearch;
pub use case::{Case, FallenLeaf, NamedSnapshot, Need, Rebuilt, Rival, TimestampSource};
pub use peers::{PeerOffers, PeersRelease};
pub use roots::Revision;
pub use ruling::{Cleared, Conviction, Ruling, Signable};
pub use second_snapshot::{SecondSnapshot, Swap};
pub use sight::Sight;
pub use standing::Standing;

use super::{History, Policy};
use crate::{
    digest::Digest,
    fault::Checked,
    tuf::{KeySet, Root, Timestamp, Verified},
};

/// A timestamp that the repository's own keys have signed.
pub type Authentic = Verified<Timestamp>;

/// Whose signatures count.
#[derive(Clone, Copy)]
pub struct Trust<'a> {
    pub root: &'a Verified<Root>,
    /// The keys in the timestamp role that are not the repository's.
    pub auditors: &'a KeySet,
}

impl Trust<'_> {
    pub fn authenticate(self, bytes: &[u8], max_depth: usize) -> Checked<Authentic> {
        self.root.verify_timestamp(Timestamp::parse(bytes, max_depth)?, self.auditors)
    }
}

/// The last timestamp that the auditor's present key has signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LastSigned {
    pub epoch: u64,
    pub digest: Digest,
}

#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub history: &'a History,
    pub last_signed: Option<LastSigned>,
    /// This auditor's keys, past and present.
    pub own_keys: &'a KeySet,
    pub trust: Trust<'a>,
    pub policy: &'a Policy,
    pub now: jiff::Timestamp,
}
