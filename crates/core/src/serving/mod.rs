//! What stock clients get from a node. Nothing is signed here.
//!
//! [`Serving`] is a state machine that the store keeps. [`Serving::step`] in `events.rs` takes in what happens to the
//! node, and `choice.rs` then picks the release and the root that clients get. [`Serving::answer`] in `answer.rs`
//! turns that into the answer for each file, for the server and the export alike.
//!
//! Every signed release is a *candidate*. It is *allowed* once it has its quorum, its role files and its kept targets,
//! and *usable* if the newest root accepts it. One allowed candidate is *chosen*, and that is *served* for as long as
//! it keeps its quorum.
//!
//! | Rule | Where |
//! |---|---|
//! | Nobody without a key can spoil a file for clients by adding to what is not signed | `cleaning.rs` |
//! | A role file that no hash binds is read once more, and a second signed body is a warning | `rereading.rs` |
//! | Clients reach the node's newest root within ten seconds | `answer.rs`, `choice.rs`, `earlier_roots.rs` |
//! | An auditor that has a newer root than the node does not count for its quorum | `events.rs` |
//! | Nobody gets a release that an auditor of the quorum has disproved | `events.rs` |
//! | The stored files for a timestamp come only from its own epoch | `answer.rs` |
//! | With a root that revokes its snapshot, nobody gets a plain timestamp | `answer.rs` |

mod address;
mod answer;
mod choice;
mod cleaning;
mod earlier_roots;
mod events;
mod kept;
mod release;
mod rereading;
mod role_files;
mod stored;

use std::collections::BTreeMap;

pub use address::{Address, TARGETS};
pub use answer::{Audience, LAST_SIGNED_QUERY, MetadataAnswer, RoleSearch, TargetSearch};
pub use choice::{Pace, Setup};
pub use cleaning::{Download, Servable, root_for_clients};
pub use earlier_roots::{Chain, EarlierRoots, complete_the_chain};
pub use events::{Audited, Event};
pub use kept::{KeptName, KeptNames, KeptSoFar, TargetsToKeep};
pub use release::{Release, StoredSnapshot};
pub use rereading::Rereading;
pub use role_files::{Binding, RoleFile, RoleFiles, Summary, VerifiedRoles};
use serde::{Deserialize, Serialize};
pub use stored::{Blob, PageRef, StoredFile};

use crate::{
    digest::Digest,
    quorum::Quorum,
    tuf::{Fingerprint, KeySet},
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Serving {
    /// The signed releases that clients get or may yet get, oldest first. The last is the end of the log, unless its
    /// signature was withdrawn.
    candidates: Vec<Release>,
    /// The timestamp of the candidate that was chosen for clients.
    #[serde(rename = "served")]
    chosen: Option<Digest>,
    /// The release that clients got before the chosen one. It is kept for clients that are halfway through an update.
    before: Option<Release>,
    /// The version of the last root that clients get.
    root_version: u64,
    /// Whether that root has consistent snapshots.
    consistent: bool,
    /// The node's newest root, while clients do not get it yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    held_root: Option<HeldRoot>,
    /// The auditors of the quorum that have a newer root than the node, each with its version. They do not count.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    auditors_ahead: BTreeMap<Fingerprint, u64>,
    /// Whether the chosen timestamp is a plain one whose snapshot the node's newest root refuses.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_a_revoked_snapshot: bool,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    kept: KeptSoFar,
    /// True if the history may have forgotten later releases. Clients then get no release until a poll finds that the
    /// repository's current one is signed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    awaits_a_good_poll: bool,
    /// Since when clients have been unable to get some signed release.
    behind_since: Option<jiff::Timestamp>,
    /// Whether any timestamp was ever signed that names its snapshot by version alone.
    has_named_loosely: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct HeldRoot {
    version: u64,
    consistent: bool,
    /// When the node took the first root that clients do not get.
    since: jiff::Timestamp,
}

impl Serving {
    /// The state for a history from store format 1, which kept only the last signed release.
    pub fn of_format_1(last: Option<Release>, has_named_loosely: bool) -> Self {
        Self { candidates: Vec::from_iter(last), has_named_loosely, ..Self::default() }
    }

    pub fn candidates(&self) -> &[Release] {
        &self.candidates
    }

    pub fn newest(&self) -> Option<&Release> {
        self.candidates.last()
    }

    /// Every release whose files must be kept.
    pub fn releases(&self) -> impl Iterator<Item = &Release> {
        self.candidates.iter().chain(&self.before)
    }

    /// The release that clients get from a node with this quorum. The quorum is checked again here, because another
    /// node may have chosen the release before the quorum was set.
    pub fn served(&self, quorum: Option<&Quorum>) -> Option<&Release> {
        self.chosen().filter(|release| !self.awaits_a_good_poll && self.has_the_quorum(release, quorum))
    }

    pub fn await_a_good_poll(&mut self) {
        self.awaits_a_good_poll = true;
    }

    pub fn awaits_a_good_poll(&self) -> bool {
        self.awaits_a_good_poll
    }

    pub fn has_the_quorum(&self, release: &Release, quorum: Option<&Quorum>) -> bool {
        quorum.is_none_or(|quorum| !release.is_disproved && self.is_vouched_for_by(&release.vouchers, quorum))
    }

    pub fn is_vouched_for_by(&self, vouchers: &KeySet, quorum: &Quorum) -> bool {
        quorum.is_met_by(
            &vouchers.iter().copied().filter(|key| !self.auditors_ahead.contains_key(key)).collect(),
        )
    }

    /// Whether the node has tried to store each of the release's kept targets, with or without success.
    pub fn has_tried_the_targets_of(&self, release: &Release) -> bool {
        release.targets_to_keep().is_none_or(|targets| self.kept.contains_key(&targets.fingerprint()))
    }

    pub fn behind_since(&self) -> Option<jiff::Timestamp> {
        self.behind_since
    }

    fn chosen(&self) -> Option<&Release> {
        self.candidates.iter().find(|release| Some(release.timestamp_sha256) == self.chosen)
    }
}
