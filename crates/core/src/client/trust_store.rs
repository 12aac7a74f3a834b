//! What the client remembers between updates, and when it forgets.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::MetadataFolder;
use crate::{
    audit::{Epoch, EpochEntry, SignedSnapshot},
    limits::Limits,
    tuf::{Envelope, KeySet, Root, Snapshot, Targets, Timestamp, Verified, percent_encode},
};

// No role can have these names, since they do not end in `.json`.
const VERSIONS: &str = "seen-versions";
const EPOCH: &str = "epoch";
const DEPTH: usize = Limits::DEFAULT.json_depth;

pub struct TrustStore<'a, F>(pub &'a F);

/// The result of comparing a root that was obtained out of band with the trusted one.
#[derive(Clone, Copy, PartialEq)]
pub enum GivenRoot {
    Trusted,
    /// The given root is older than the trusted root, which stays. The number is the trusted root's version.
    Superseded(u64),
    /// The given root has the trusted root's version but other contents. The trusted root stays.
    Conflicts,
}

fn file_of(role: &str) -> String {
    format!("{}.json", percent_encode(role))
}

impl<F: MetadataFolder> TrustStore<'_, F> {
    /// Section 5.2: stores a root that was obtained out of band, if it is newer than the trusted root or no usable root
    /// is stored.
    pub async fn give_a_root(&self, root: &Root, bytes: &[u8]) -> Result<GivenRoot> {
        let Ok(trusted) = self.0.root().await else {
            self.0.remove(EPOCH).await?;
            self.write("root", bytes).await?;
            return Ok(GivenRoot::Trusted);
        };
        if root.version() < trusted.version() {
            return Ok(GivenRoot::Superseded(trusted.version()));
        }
        if root.version() > trusted.version() {
            self.replace_root(&trusted, root, bytes, &KeySet::new()).await?;
        } else if root.envelope.digest() != trusted.envelope.digest() {
            return Ok(GivenRoot::Conflicts);
        }
        Ok(GivenRoot::Trusted)
    }

    pub(super) async fn read(&self, role: &str) -> Result<Option<Vec<u8>>> {
        self.0.read(&file_of(role)).await
    }

    pub(super) async fn write(&self, role: &str, bytes: &[u8]) -> Result<()> {
        self.0.write(&file_of(role), bytes.to_vec()).await
    }

    pub(super) async fn timestamp(&self) -> Result<Option<Timestamp>> {
        Ok(self.read("timestamp").await?.and_then(|bytes| Timestamp::parse(&bytes, DEPTH).ok()))
    }

    pub(super) async fn snapshot(&self) -> Result<Option<Snapshot>> {
        Ok(self.read("snapshot").await?.and_then(|bytes| Snapshot::parse(&bytes, DEPTH).ok()))
    }

    /// The version at which each role was last seen in a tree. With a tree the client keeps no new snapshot, so this
    /// file is what lets it detect a role's rollback.
    pub(super) async fn versions(&self) -> Result<BTreeMap<String, u64>> {
        let Some(bytes) = self.0.read(VERSIONS).await? else { return Ok(BTreeMap::new()) };
        serde_json::from_slice(&bytes).with_context(|| {
            format!("{} is damaged; delete it to forget the versions seen", self.0.path_of(VERSIONS))
        })
    }

    pub(super) async fn save_versions(&self, versions: &BTreeMap<String, u64>) -> Result<()> {
        self.0.write(VERSIONS, serde_json::to_vec(versions)?).await
    }

    /// The epoch of the trusted metadata, brought up to date with the trusted `root`. If no epoch is stored, it is
    /// worked out from the stored timestamp and snapshot.
    pub(super) async fn epoch(&self, root: &Verified<Root>, auditors: &KeySet) -> Result<Epoch> {
        let Some(bytes) = self.0.read(EPOCH).await? else {
            return self.epoch_from_the_metadata(root, auditors).await;
        };
        let mut epoch: Epoch = serde_json::from_slice(&bytes).with_context(|| {
            format!("{} is damaged; delete it, and it is made again", self.0.path_of(EPOCH))
        })?;
        // Someone may have replaced root.json by hand.
        epoch.take_root(root, auditors);
        Ok(epoch)
    }

    async fn epoch_from_the_metadata(&self, root: &Verified<Root>, auditors: &KeySet) -> Result<Epoch> {
        let mut epoch = Epoch::begin(root);
        let timestamp =
            self.timestamp().await?.and_then(|stored| root.verify_timestamp(stored, auditors).ok());
        let Some(timestamp) = timestamp else { return Ok(epoch) };
        epoch.pass_timestamp(&timestamp, EpochEntry::Continues);
        if let (Some(listed), Some(stored)) = (timestamp.snapshot(), self.snapshot().await?)
            && let Ok(snapshot) = root.verify_snapshot(stored)
        {
            epoch.pass_snapshot(&SignedSnapshot::new(&snapshot, listed, root));
        }
        Ok(epoch)
    }

    pub(super) async fn save_epoch(&self, epoch: &Epoch) -> Result<()> {
        let bytes = serde_json::to_vec(epoch)?;
        if self.0.read(EPOCH).await?.as_ref() == Some(&bytes) {
            return Ok(());
        }
        self.0.write(EPOCH, bytes).await
    }

    /// Stores `new` as the trusted root. The epoch is saved before the root, so that a crash between the two writes
    /// cannot lose a reset that the new root calls for.
    pub(super) async fn replace_root(
        &self,
        old: &Verified<Root>,
        new: &Root,
        bytes: &[u8],
        auditors: &KeySet,
    ) -> Result<()> {
        let mut epoch = self.epoch(old, auditors).await?;
        epoch.take_root(new, auditors);
        // A client may not know which timestamp keys are auditors', so it cannot tell how few keys a thief needs. It
        // therefore also counts it as a revocation if the stored timestamp falls short of the new root's threshold.
        if self.timestamp_loses_its_threshold(old, new, auditors).await? {
            epoch.revoke_timestamp_keys(new);
        }
        self.save_epoch(&epoch).await?;
        self.write("root", bytes).await
    }

    async fn timestamp_loses_its_threshold(&self, old: &Root, new: &Root, auditors: &KeySet) -> Result<bool> {
        let Some(Timestamp { mut envelope, .. }) = self.timestamp().await? else { return Ok(false) };
        let old = &old.timestamp;
        let new = &new.timestamp;
        // A stored file is as the server sent it, with any number of useless signatures.
        envelope.signatures.retain(|it| old.has_keyid(&it.keyid) || new.has_keyid(&it.keyid));
        let left = new.count_by_material(&envelope, auditors);
        Ok(left < old.count_by_material(&envelope, auditors) && left < new.repository_threshold(auditors))
    }

    /// Section 5.3.11: deletes the trusted timestamp, snapshot, roles and versions after a key rotation. This is what
    /// lets a repository recover from a fast-forward attack.
    pub(super) async fn forget_versions(&self) -> Result<()> {
        // The new epoch may use a role's version again for other contents, so the stored roles must go. Only files that
        // parse as a targets role are removed, since the user may keep other files in the folder.
        for name in self.0.json_files().await? {
            let is_a_role = |bytes: Vec<u8>| {
                Envelope::parse(&bytes, DEPTH).and_then(|it| Targets::from_envelope(&it)).is_ok()
            };
            if self.0.read(&name).await?.is_some_and(is_a_role) {
                self.0.remove(&name).await?;
            }
        }
        for name in [VERSIONS.to_owned(), file_of("snapshot"), file_of("timestamp")] {
            self.0.remove(&name).await?;
        }
        Ok(())
    }
}
