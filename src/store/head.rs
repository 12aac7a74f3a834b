//! The one record that every commit replaces.

use std::{collections::BTreeMap, ops::Range};

use serde::{Deserialize, Serialize};
use tuf_auditor_core::{
    audit::{CoAuditors, History, ViolationKind, key_fingerprint, parse_key},
    changes::{Doubt, WatchPattern},
    digest::Digest,
    messages::Told,
    prefix::Link,
    tuf::{KeySet, Root, Signature},
};

use super::{Blob, FORMAT, OLDEST_FORMAT, Serving, StoredSnapshot, VerifiedRoles, failover::Primary};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    /// The store format of the history. It is below [`FORMAT`] until an auditor has opened an old history and upgraded
    /// it.
    #[serde(default = "oldest_format")]
    pub format: u32,
    /// Counts commits.
    pub generation: u64,
    /// The id of the next new page. No page with this id or a higher one is committed.
    pub(super) next_page: u64,
    /// Pages that the head no longer refers to, but that a reader still held at the last commit. A later commit frees
    /// them.
    #[serde(default)]
    pub(super) lingering: Vec<u64>,
    /// Pages that are committed, and that no index names yet.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) loose: BTreeMap<LooseOwner, Vec<Range<u64>>>,
    /// This auditor's public keys in hex, with the present one last.
    pub keys: Vec<String>,
    /// Set by `restore` until a key is chosen.
    pub restored: bool,
    /// Keys that have signed something that this history lacks, each with where that was found.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub barred_keys: BTreeMap<String, String>,
    /// Keys that may have signed something that this history lacks, each with the reason. Only `restore --keep-key`
    /// lifts the doubt.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub doubted_keys: BTreeMap<String, String>,
    /// The database server that took the last commits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) primary: Option<Primary>,
    pub co_auditors: CoAuditors,
    /// The version of the root that seeded the history.
    pub first_root: u64,
    pub history: History,
    pub leaves: Option<Leaves>,
    /// The snapshot of the last timestamp that passed.
    pub snapshot: Option<StoredSnapshot>,
    /// The role files that the last deep audit verified.
    pub roles: Option<VerifiedRoles>,
    /// The last good files of the roles that the last deep audit could not verify. Later files are compared with them,
    /// but they are never served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_roles: Option<VerifiedRoles>,
    /// The state of the watched targets. It is kept across epochs, and through audits without `deep` or `watch`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watch: Option<Watch>,
    /// The index of the kept targets' contents, with a line for each entry of [`KeptContents`](super::KeptContents).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept_contents: Option<Blob>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub full_export: Option<FullExport>,
    pub latest: Option<Latest>,
    #[serde(default, rename = "releases")]
    pub serving: Serving,
    pub incidents: BTreeMap<ViolationKind, u64>,
    pub open_incidents: BTreeMap<ViolationKind, u64>,
    pub skipped_total: u64,
    #[serde(default)]
    pub changes: ChangeIndex,
    #[serde(default)]
    pub outbox: Outbox,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LooseOwner {
    Roles,
    Targets,
}

/// How far each channel has got with the messages.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outbox {
    /// Counts the messages.
    pub(super) last: u64,
    /// For each channel, the number of the last message that it has taken. Without a channel, no message is stored.
    pub(super) sent: BTreeMap<String, u64>,
    pub told: Told,
}

impl Outbox {
    pub fn backlog(&self, channel: &str) -> u64 {
        self.sent.get(channel).map_or(0, |sent| self.last - sent)
    }
}

/// What a full export holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FullExport {
    pub destination: String,
    pub serial: u64,
    /// The inventory of the export, with a line for each file.
    pub files: Blob,
}

/// What the watch remembers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Watch {
    /// A line for each watched path, with what the path resolved to.
    pub paths: Blob,
    /// A line for each role that the watched paths depend on, and whose file no hash binds.
    pub unbound_roles: Blob,
    /// Every pattern that was ever watched. A path that matches one and is not among the `paths` was absent.
    pub patterns: Vec<WatchPattern>,
    /// A digest of the role files and the patterns with which the paths were last resolved.
    pub basis: Digest,
    pub doubt: Option<Doubt>,
}

impl Watch {
    pub fn basis_of(roles: &VerifiedRoles, patterns: &[WatchPattern]) -> Digest {
        Digest::of(serde_json::json!([roles.index, patterns]).to_string())
    }
}

/// The bounds and counters of the record of changes, whose entries are kept in a ring of records.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ChangeIndex {
    /// The sequence number of the last entry that has left the ring. The entries after it, up to `last`, are kept.
    pub(super) dropped: u64,
    pub last: u64,
    pub(super) bytes: u64,
    /// The sequence numbers of the newest entries that do more than renew the timestamp or the snapshot.
    pub(super) notable: Vec<u64>,
    /// Format 2 kept the description of a new root's changes here until the next entry, which still takes it over.
    pub(super) root_changes: Vec<String>,
    pub root_key_changes_total: u64,
    /// The entry that brought the present leaves or the present root, whichever came later.
    #[serde(rename = "last_with_new_leaves")]
    pub last_with_news: u64,
    /// The value of `last_with_news` up to which a deep audit has compared the targets.
    pub last_compared: Option<u64>,
    pub watched_changes_total: u64,
    pub last_watched_change: Option<jiff::Timestamp>,
    pub last_epoch_reset: Option<jiff::Timestamp>,
    pub last_root_key_change: Option<jiff::Timestamp>,
}

#[derive(Debug, thiserror::Error)]
pub enum OldCopy {
    /// The key has signed something that the history lacks. The field names the file that proves it.
    #[error(
        "this history is an old copy: it lacks what its key has signed in {0}, so nothing more is signed with that \
         key; put back the newer history, or start with a new key and export to a new place"
    )]
    Proved(String),
    /// The history may lack something that the key has signed. The field says what happened to the history.
    #[error(
        "this history may have forgotten what its key has signed, because {0}, so nothing more is signed with that \
         key; start with a new key, or if you know that nothing was lost, restore a backup of it with --keep-key, as \
         in docs/operations.md#backup-and-restore"
    )]
    Possible(String),
}

fn oldest_format() -> u32 {
    OLDEST_FORMAT
}

/// Where the last passed tree is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leaves {
    /// The store format in which the index and its pages are written.
    #[serde(default = "oldest_format")]
    pub format: u32,
    #[serde(flatten)]
    pub index: Index,
    /// A plain repository's signed snapshot, which evidence needs in place of a path.
    pub snapshot: Option<Blob>,
    /// The last plain snapshot, kept while the timestamps since have named no snapshot. Its version is still a floor.
    pub earlier_snapshot: Option<Blob>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Index {
    /// A plain release's leaves are kept as a sorted tree too.
    #[serde(rename = "index")]
    Sorted(Blob),
    #[serde(rename = "tiles")]
    Prefix(Link),
}

impl Leaves {
    pub fn tiles(&self) -> Option<&Link> {
        match &self.index {
            Index::Sorted(_) => None,
            Index::Prefix(top) => Some(top),
        }
    }

    pub fn last_plain_snapshot(&self) -> Option<&Blob> {
        self.snapshot.as_ref().or(self.earlier_snapshot.as_ref())
    }
}

/// The end of the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Latest {
    pub sequence: u64,
    pub attestation_sha256: Digest,
    pub issued_at: jiff::Timestamp,
    pub epoch: u64,
    pub key: String,
    pub timestamp_version: u64,
    pub timestamp_sha256: Digest,
    pub countersignature: Signature,
    /// The timestamp's text, with the counter-signature among its signatures.
    pub timestamp: String,
}

impl Head {
    pub(super) fn new(root: &Root) -> Self {
        Self {
            format: FORMAT,
            generation: 0,
            next_page: 0,
            lingering: Vec::new(),
            loose: BTreeMap::new(),
            keys: Vec::new(),
            restored: false,
            barred_keys: BTreeMap::new(),
            doubted_keys: BTreeMap::new(),
            primary: None,
            co_auditors: CoAuditors::default(),
            first_root: root.version(),
            history: History::new(root),
            leaves: None,
            snapshot: None,
            roles: None,
            held_roles: None,
            watch: None,
            kept_contents: None,
            full_export: None,
            latest: None,
            serving: Serving::default(),
            incidents: BTreeMap::new(),
            open_incidents: BTreeMap::new(),
            skipped_total: 0,
            changes: ChangeIndex::default(),
            outbox: Outbox::default(),
        }
    }

    pub fn sequence(&self) -> u64 {
        self.latest.as_ref().map_or(0, |latest| latest.sequence)
    }

    /// The epoch in which the last timestamp passed.
    pub fn epoch_of_the_leaves(&self) -> u64 {
        self.history.last_passed.map_or(0, |last| last.epoch)
    }

    /// The watch, if it has resolved these patterns in the role files of the last deep audit.
    pub fn watch_of(&self, patterns: &[WatchPattern]) -> Option<&Watch> {
        let basis = Watch::basis_of(self.roles.as_ref()?, patterns);
        self.watch.as_ref().filter(|watch| watch.basis == basis)
    }

    pub fn incident_count(&self) -> u64 {
        self.incidents.values().sum()
    }

    pub fn open_incident_count(&self) -> u64 {
        self.open_incidents.values().sum()
    }

    /// This auditor's keys, past and present.
    pub fn own_keys(&self) -> KeySet {
        self.keys.iter().filter_map(|key| parse_key(key).ok()).map(|key| key_fingerprint(&key)).collect()
    }

    /// This auditor's own keys, and every key that a name among the `configured` co-auditors has meant in some root.
    pub fn auditor_keys(&self, configured: &[String]) -> KeySet {
        &self.own_keys() | &self.co_auditors.configured(configured)
    }

    /// Fails if the present key is barred or in doubt. An old copy of a history has forgotten what its key signed
    /// later, and could sign a rollback of those releases.
    pub fn check_that_it_is_no_old_copy(&self) -> Result<(), OldCopy> {
        let Some(key) = self.keys.last() else { return Ok(()) };
        if let Some(proof) = self.barred_keys.get(key) {
            return Err(OldCopy::Proved(proof.clone()));
        }
        self.doubted_keys.get(key).map_or(Ok(()), |reason| Err(OldCopy::Possible(reason.clone())))
    }

    /// Stops every key of a history that may lack its last commits. Clients get nothing until a good poll, since the
    /// stored release may have been superseded too.
    pub(super) fn doubt_the_keys(&mut self, reason: &str) {
        self.doubted_keys.extend(self.keys.iter().map(|key| (key.clone(), reason.to_owned())));
        self.serving.await_a_good_poll();
    }

    /// The key that signed the last attestation, if it is not the present key.
    pub fn previous_key(&self) -> Option<String> {
        self.latest.as_ref().map(|latest| latest.key.clone()).filter(|key| Some(key) != self.keys.last())
    }
}
