//! The client's directory of trusted metadata.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use crate::{
    audit::{Entry, Epoch, SignedSnapshot},
    fetch::read_root,
    limits::Limits,
    local,
    tuf::{KeySet, Root, Snapshot, Timestamp, Verified, percent_encode},
};

// No role can have these names, since they do not end in `.json`.
const VERSIONS: &str = "seen-versions";
const EPOCH: &str = "epoch";
const DEPTH: usize = Limits::DEFAULT.json_depth;

pub struct TrustStore {
    folder: PathBuf,
    _lock: File,
}

impl TrustStore {
    pub fn init(folder: &Path, root_file: &Path) -> Result<()> {
        let (root, text) = read_root(root_file, &Limits::DEFAULT)?;
        fs::create_dir_all(folder).with_context(|| local::cannot_write(folder))?;
        let store = Self { folder: folder.to_owned(), _lock: local::lock_folder(folder)? };
        let Ok(trusted) = store.root() else {
            let epoch = store.folder.join(EPOCH);
            local::if_present(fs::remove_file(&epoch), &epoch)?;
            return store.write("root", text.as_bytes());
        };
        ensure!(
            root.version() > trusted.version() || root.envelope.digest() == trusted.envelope.digest(),
            "{} already trusts root version {}; use `refresh`, or empty the directory to start again",
            folder.display(),
            trusted.version()
        );
        store.replace_root(&trusted, &root, text.as_bytes(), &KeySet::new())
    }

    pub fn open(folder: &Path) -> Result<Self> {
        ensure!(
            folder.join("root.json").exists(),
            "{0} has no trusted root; run `tuf-auditor client --metadata-dir {0} init ROOT_FILE`",
            folder.display()
        );
        Ok(Self { folder: folder.to_owned(), _lock: local::lock_folder(folder)? })
    }

    fn path(&self, role: &str) -> PathBuf {
        self.folder.join(format!("{}.json", percent_encode(role)))
    }

    pub(super) fn read(&self, role: &str) -> Result<Option<Vec<u8>>> {
        local::if_present(fs::read(self.path(role)), &self.path(role))
    }

    pub(super) fn write(&self, role: &str, bytes: &[u8]) -> Result<()> {
        local::write_atomically(&self.path(role), bytes, local::PUBLIC)
    }

    pub(super) fn root(&self) -> Result<Verified<Root>> {
        Ok(read_root(&self.path("root"), &Limits::DEFAULT)?.0)
    }

    pub(super) fn timestamp(&self) -> Result<Option<Timestamp>> {
        Ok(self.read("timestamp")?.and_then(|bytes| Timestamp::parse(&bytes, DEPTH).ok()))
    }

    pub(super) fn snapshot(&self) -> Result<Option<Snapshot>> {
        Ok(self.read("snapshot")?.and_then(|bytes| Snapshot::parse(&bytes, DEPTH).ok()))
    }

    /// The versions seen in Merkle files, for which there is no snapshot to keep.
    pub(super) fn versions(&self) -> Result<BTreeMap<String, u64>> {
        let path = self.folder.join(VERSIONS);
        let Some(bytes) = local::if_present(fs::read(&path), &path)? else { return Ok(BTreeMap::new()) };
        serde_json::from_slice(&bytes)
            .with_context(|| format!("{} is damaged; delete it to forget the versions seen", path.display()))
    }

    pub(super) fn save_versions(&self, versions: &BTreeMap<String, u64>) -> Result<()> {
        local::write_atomically(&self.folder.join(VERSIONS), &serde_json::to_vec(versions)?, local::PUBLIC)
    }

    /// Where the trusted metadata stands, under the trusted `root`.
    pub(super) fn epoch(&self, root: &Verified<Root>, auditors: &KeySet) -> Result<Epoch> {
        let path = self.folder.join(EPOCH);
        let Some(bytes) = local::if_present(fs::read(&path), &path)? else {
            return self.epoch_from_the_metadata(root, auditors);
        };
        let mut epoch: Epoch = serde_json::from_slice(&bytes)
            .with_context(|| format!("{} is damaged; delete it, and it is made again", path.display()))?;
        // Someone may have replaced root.json by hand.
        epoch.take_root(root, auditors);
        Ok(epoch)
    }

    fn epoch_from_the_metadata(&self, root: &Verified<Root>, auditors: &KeySet) -> Result<Epoch> {
        let mut epoch = Epoch::begin(root);
        let timestamp = self.timestamp()?.and_then(|stored| root.verify_timestamp(stored, auditors).ok());
        let Some(timestamp) = timestamp else { return Ok(epoch) };
        epoch.pass_timestamp(&timestamp, Entry::Continues);
        if let (Some(listed), Some(stored)) = (timestamp.snapshot(), self.snapshot()?)
            && let Ok(snapshot) = root.verify_snapshot(stored)
        {
            epoch.pass_snapshot(&SignedSnapshot::new(&snapshot, listed, root));
        }
        Ok(epoch)
    }

    pub(super) fn save_epoch(&self, epoch: &Epoch) -> Result<()> {
        let (path, bytes) = (self.folder.join(EPOCH), serde_json::to_vec(epoch)?);
        if fs::read(&path).is_ok_and(|stored| stored == bytes) {
            return Ok(());
        }
        local::write_atomically(&path, &bytes, local::PUBLIC)
    }

    /// The epoch goes first, so that a crash cannot skip a reset.
    pub(super) fn replace_root(
        &self,
        old: &Verified<Root>,
        new: &Root,
        bytes: &[u8],
        auditors: &KeySet,
    ) -> Result<()> {
        let mut epoch = self.epoch(old, auditors)?;
        epoch.take_root(new, auditors);
        // A client may not know which keys are auditors', and so how few a thief needs.
        if self.timestamp_loses_its_threshold(old, new, auditors)? {
            epoch.revoke_timestamp_keys(new);
        }
        self.save_epoch(&epoch)?;
        self.write("root", bytes)
    }

    fn timestamp_loses_its_threshold(&self, old: &Root, new: &Root, auditors: &KeySet) -> Result<bool> {
        let Some(Timestamp { mut envelope, .. }) = self.timestamp()? else { return Ok(false) };
        let (old, new) = (&old.timestamp, &new.timestamp);
        // A stored file is as the server sent it, with any number of useless signatures.
        envelope.signatures.retain(|it| old.has_keyid(&it.keyid) || new.has_keyid(&it.keyid));
        let left = new.count_by_material(&envelope, auditors);
        Ok(left < old.count_by_material(&envelope, auditors) && left < new.repository_threshold(auditors))
    }

    /// Section 5.3.11: this is how a repository recovers from a fast-forward.
    pub(super) fn forget_versions(&self) -> Result<()> {
        for path in [self.folder.join(VERSIONS), self.path("snapshot"), self.path("timestamp")] {
            local::if_present(fs::remove_file(&path), &path)?;
        }
        Ok(())
    }
}
