//! The role files that a deep audit has verified.

use serde::{Deserialize, Serialize};

use super::{Blob, StoredFile, TargetsToKeep};
use crate::{digest::Digest, tuf::Delegate};

/// What the head keeps of a deep audit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VerifiedRoles {
    /// The Merkle root of the leaves that the role files were verified against.
    pub tree: Option<Digest>,
    /// The epoch of the deep audit. It must match too, since in another epoch the same leaves may stand for other
    /// files.
    #[serde(default)]
    pub epoch: u64,
    pub index: Blob,
    /// A digest of the set of roles whose files could not be had or were bad. None if there are no such roles.
    pub failures: Option<Digest>,
    /// The identity of the keys that the top-level targets role was verified against, if it was.
    pub top_level: Option<Digest>,
    pub has_merkle_files: bool,
    /// Whether a bin without a file here is empty: a prefix tree has no leaf for it, and no role has failed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub other_bins_are_empty: bool,
    /// The roles that watched paths depend on, and of which the node has no good file. Clients are not redirected for
    /// these, since the repository could then give them a change that nobody is told of.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub targets_to_keep: Option<TargetsToKeep>,
}

impl VerifiedRoles {
    pub fn fingerprint(&self) -> Digest {
        Digest::of(serde_json::json!(self.index).to_string())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoleFile {
    pub role: String,
    pub version: u64,
    /// The hash of the leaf that it was verified against.
    pub leaf: Digest,
    /// The identity of the delegate whose keys signed it. None for a Merkle file, whose `role` ends in `-snapshot`.
    pub delegate: Option<Digest>,
    pub file: StoredFile,
    #[serde(default)]
    pub binding: Binding,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
}

/// What later deep audits need to know of a role file, so that they need not read it again while it is unchanged.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub expires: jiff::Timestamp,
    /// The identity of a scope that covers all of the role's targets. Only a role that delegates nothing has one.
    pub within: Option<Digest>,
}

/// Whether the file is certain to be the role's own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Binding {
    /// The hashes in the role's leaf single out this file.
    Bound,
    /// The leaf has no hashes, so a sibling's file with the same keys and version would have verified too.
    Unbound {
        /// The store's generation when it was downloaded.
        stored_at: u64,
        /// The epoch before had this very file, so it may be a replay.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        was_there_before: bool,
    },
    /// The file has replaced another signed body of its version, and is read again until the repository confirms it.
    Contested { stored_at: u64 },
    /// The file stays, although a second signed body has been seen under its version.
    Rewritten,
    /// The file is from an earlier epoch. It is kept only to be compared with the new epoch's file, in an index that no
    /// release uses.
    OfAnEarlierEpoch,
}

/// Records from earlier versions of this program have no binding, so their files count as unbound.
impl Default for Binding {
    fn default() -> Self {
        Self::Unbound { stored_at: 0, was_there_before: false }
    }
}

/// A list of role files, sorted by role. A role has an entry for each set of keys that it is delegated to.
#[derive(Default)]
pub struct RoleFiles(Vec<RoleFile>);

impl RoleFiles {
    pub fn new(mut files: Vec<RoleFile>) -> Self {
        files.sort_by(|a, b| (&a.role, a.delegate).cmp(&(&b.role, b.delegate)));
        Self(files)
    }

    pub fn all(&self) -> &[RoleFile] {
        &self.0
    }

    pub fn of_role<'a>(&'a self, role: &str) -> impl Iterator<Item = &'a RoleFile> {
        let start = self.0.partition_point(|file| file.role.as_str() < role);
        self.0[start..].iter().take_while(move |file| file.role == role)
    }

    /// The roles whose files, or the keys that those were verified against, differ between `self` and `new`. Each comes
    /// with its old and its new entries.
    pub fn roles_that_differ_in<'a>(
        &'a self,
        new: &'a Self,
    ) -> Vec<(&'a str, &'a [RoleFile], &'a [RoleFile])> {
        let mut old = self.all();
        let mut new = new.all();
        let mut roles = Vec::new();
        while let Some(role) = old.first().into_iter().chain(new.first()).map(|file| file.role.as_str()).min()
        {
            let [before, after] = [&mut old, &mut new].map(|files| {
                let count = files.iter().take_while(|file| file.role == role).count();
                files.split_off(..count).unwrap_or_default()
            });
            let essence = |file: &RoleFile| (file.delegate, file.file.sha256);
            if !before.iter().map(essence).eq(after.iter().map(essence)) {
                roles.push((role, before, after));
            }
        }
        roles
    }

    pub fn of_delegate(&self, delegate: &Delegate) -> Option<&RoleFile> {
        let identity = Some(delegate.identity());
        self.of_role(&delegate.role).find(|file| file.delegate == identity)
    }
}
