//! The client's directory of trusted metadata.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

use crate::{
    audit::{Epoch, Shape},
    fetch::read_root,
    limits::Limits,
    local,
    tuf::{Envelope, KeySet, Root, Signers, Snapshot, Timestamp, Verified, percent_encode},
};

/// No role can have this name, since it does not end in `.json`.
const VERSIONS: &str = "seen-versions";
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
        let Ok(trusted) = store.root() else { return store.write("root", text.as_bytes()) };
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

    /// Section 5.3.11: versions are forgotten when the keys that signed them are revoked, which is how a
    /// repository recovers from a fast-forward. They go first, so that a crash cannot skip it.
    pub(super) fn replace_root(
        &self,
        old: &Verified<Root>,
        new: &Verified<Root>,
        bytes: &[u8],
        auditors: &KeySet,
    ) -> Result<()> {
        let revoked = |envelope: &Envelope, old: &Signers, new: &Signers| {
            // A stored file is as the server sent it, with any number of useless signatures.
            let mut envelope = envelope.clone();
            envelope.signatures.retain(|it| old.has_keyid(&it.keyid) || new.has_keyid(&it.keyid));
            let count = |role: &Signers| role.count_by_material(&envelope, auditors);
            count(new) < count(old) && count(new) < new.repository_threshold(auditors)
        };
        let timestamp = self.timestamp()?;
        let plain = timestamp.as_ref().is_none_or(|timestamp| timestamp.merkle_root.is_none());
        // The second test is for a client that does not know which keys are auditors'.
        let shape = if plain { Shape::Plain } else { Shape::Tree };
        if !Epoch::resets_in(&[old.clone(), new.clone()], auditors, shape).is_empty()
            || timestamp.is_some_and(|timestamp| revoked(&timestamp.envelope, &old.timestamp, &new.timestamp))
            || (plain
                && self
                    .snapshot()?
                    .is_some_and(|snapshot| revoked(&snapshot.envelope, &old.snapshot, &new.snapshot)))
        {
            let mut forgotten = [self.folder.join(VERSIONS), self.path("snapshot"), self.path("timestamp")];
            forgotten
                .iter_mut()
                .try_for_each(|path| local::if_present(fs::remove_file(&*path), path).map(drop))?;
        }
        self.write("root", bytes)
    }
}
