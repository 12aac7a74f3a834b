//! What a metadata directory already holds.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use super::staging::Leaves;
use crate::{
    audit::{Epoch, named_keys},
    fetch::read_root,
    limits::Limits,
    local,
    tuf::{FileName, KeySet, Root, Signers, Snapshot, Timestamp, Verified},
};

/// A copy of the last timestamp published, since the repository's own tool may overwrite the others.
pub(super) const LAST_PUBLISHED: &str = ".last-published";
const DEPTH: usize = Limits::DEFAULT.json_depth;

pub struct Directory {
    pub(super) path: PathBuf,
    pub(super) root: Verified<Root>,
    pub(super) auditors: KeySet,
    /// The timestamp role of each root in the present epoch, and of each before it.
    present_roles: Vec<Signers>,
    earlier_roles: Vec<Signers>,
    /// The versions that have a numbered file, in ascending order.
    pub(super) timestamps: Vec<u64>,
    snapshots: Vec<u64>,
    _lock: File,
}

impl Directory {
    pub fn open(path: &Path, co_auditors: &[String]) -> Result<Self> {
        let lock = local::lock_folder(path)?;
        let [mut roots, mut timestamps, mut snapshots] = [Vec::<u64>::new(), Vec::new(), Vec::new()];
        for name in file_names(path)? {
            match name?.split_once('.').and_then(|(number, rest)| Some((number.parse().ok()?, rest))) {
                Some((version, "root.json")) => roots.push(version),
                Some((version, "timestamp.json")) => timestamps.push(version),
                Some((version, "snapshot.json")) => snapshots.push(version),
                _ => {}
            }
        }
        [&mut roots, &mut timestamps, &mut snapshots]
            .into_iter()
            .for_each(|versions| versions.sort_unstable());
        let first = roots.first().map_or("root.json".into(), |version| format!("{version}.root.json"));
        let (mut root, _) = read_root(&path.join(first), &Limits::DEFAULT)
            .context("the directory needs its root metadata")?;
        let (mut epoch, mut auditors) = (Epoch::begin(&root), named_keys(&root, co_auditors));
        let (mut present_roles, mut earlier_roles) = (vec![root.timestamp.clone()], Vec::new());
        for version in roots.iter().skip(1) {
            let file = path.join(format!("{version}.root.json"));
            root = root
                .next(local::read_text(&file)?.as_bytes(), DEPTH)
                .with_context(|| file.display().to_string())?;
            auditors.extend(named_keys(&root, co_auditors));
            if epoch.advance(&root, &auditors, false) {
                earlier_roles.append(&mut present_roles);
            }
            present_roles.push(root.timestamp.clone());
        }
        Ok(Self {
            path: path.to_owned(),
            root,
            auditors,
            present_roles,
            earlier_roles,
            timestamps,
            snapshots,
            _lock: lock,
        })
    }

    pub(super) fn file(&self, name: &FileName) -> PathBuf {
        self.path.join(&*name.on_disk())
    }

    fn read(&self, name: &FileName) -> Result<Option<Vec<u8>>> {
        local::if_present(fs::read(self.file(name)), &self.file(name))
    }

    pub(super) fn timestamp(&self, name: &FileName) -> Result<Option<Timestamp>> {
        let parse = |bytes: Vec<u8>| {
            Timestamp::parse(&bytes, DEPTH)
                .with_context(|| format!("{} is damaged; mend or remove it", self.file(name).display()))
        };
        self.read(name)?.map(parse).transpose()
    }

    fn signed_by(&self, roles: &[Signers], timestamp: &Timestamp) -> bool {
        roles
            .iter()
            .rev()
            .any(|role| !role.repository_signers(&timestamp.envelope, &self.auditors).is_empty())
    }

    /// Whether a key of the present epoch signed it, and did so in a way that the present epoch accepts.
    fn is_present(&self, timestamp: &Timestamp) -> bool {
        self.present_roles
            .iter()
            .rev()
            .any(|role| role.check_without(&timestamp.envelope, "", &self.auditors).is_ok())
            || (self.signed_by(&self.present_roles, timestamp)
                && !self.signed_by(&self.earlier_roles, timestamp))
    }

    pub(super) fn is_from_an_earlier_epoch(&self, timestamp: &Timestamp) -> bool {
        !self.is_present(timestamp) && self.signed_by(&self.earlier_roles, timestamp)
    }

    fn unnumbered_timestamps(&self) -> Result<Vec<Timestamp>> {
        [FileName::changing(LAST_PUBLISHED), FileName::timestamp()]
            .iter()
            .filter_map(|name| self.timestamp(name).transpose())
            .collect()
    }

    /// The timestamps of the present epoch: the last one published here, then the newest first.
    fn present_timestamps(&self) -> Result<impl Iterator<Item = Result<Timestamp>>> {
        let numbered = self
            .timestamps
            .iter()
            .rev()
            .filter_map(|&version| self.timestamp(&FileName::old_timestamp(version)).transpose());
        let all = self.unnumbered_timestamps()?.into_iter().map(Ok).chain(numbered);
        Ok(all.filter(|timestamp| timestamp.as_ref().map_or(true, |timestamp| self.is_present(timestamp))))
    }

    /// Above every version of this epoch, since using one twice is equivocation.
    pub(super) fn next_timestamp_version(&self) -> Result<u64> {
        let present = self.present_timestamps()?.take(3).collect::<Result<Vec<_>>>()?;
        let newest = if present.is_empty() {
            Vec::from_iter(self.timestamp(&FileName::timestamp())?)
        } else {
            present
        };
        let highest = newest.iter().map(Timestamp::version).max().unwrap_or(0);
        highest
            .checked_add(1)
            .context("the timestamp version cannot rise; rotate the timestamp key and remove timestamp.json")
    }

    /// The snapshot with the highest version, passing over those that a fast-forward left behind.
    pub(super) fn current_snapshot(&self) -> Result<(Snapshot, Vec<u8>)> {
        let current = self.timestamp(&FileName::timestamp())?.filter(|timestamp| self.is_present(timestamp));
        let mut left_behind = Vec::new();
        for &version in self
            .timestamps
            .iter()
            .filter(|&&version| current.as_ref().is_some_and(|it| version > it.version()))
        {
            let old = self
                .timestamp(&FileName::old_timestamp(version))?
                .filter(|old| self.is_from_an_earlier_epoch(old));
            left_behind.extend(
                old.map(|old| old.tree_version())
                    .filter(|&old| current.as_ref().is_some_and(|it| old > it.tree_version())),
            );
        }
        let version =
            self.snapshots.iter().rev().find(|version| !left_behind.contains(version)).copied().unwrap_or(1);
        let name = self.root.naming.role(version, "snapshot");
        let place = self.file(&name).display().to_string();
        let bytes = self
            .read(&name)?
            .with_context(|| format!("{place} is not there; write a snapshot first, or use --leaves-from"))?;
        let snapshot = Snapshot::parse(&bytes, DEPTH)
            .and_then(|snapshot| self.root.verify_snapshot(snapshot))
            .context(place.clone())?;
        let fits = !self.root.naming.consistent || snapshot.header.version == version;
        anyhow::ensure!(fits, "{place} holds version {}; rename it", snapshot.header.version);
        Ok(((*snapshot).clone(), bytes))
    }

    /// What a new release must not fall behind: the last tree, or before there is one, the last other snapshot.
    pub(super) fn previous_release(
        &self,
        snapshot_version: Option<u64>,
    ) -> Result<Option<(Timestamp, Leaves)>> {
        for timestamp in self.present_timestamps()? {
            let timestamp = timestamp?;
            let listing = self.file(&self.root.naming.listing(timestamp.tree_version()));
            if timestamp.merkle_root.is_some() && listing.exists() {
                return Ok(Some((timestamp, Leaves::Listing(listing))));
            }
            let listed = timestamp
                .snapshot
                .as_ref()
                .filter(|listed| timestamp.merkle_root.is_some() || Some(listed.version) != snapshot_version);
            let Some(listed) = listed else { continue };
            let bytes = self.read(&self.root.naming.role(listed.version, "snapshot"))?;
            let snapshot = bytes.and_then(|bytes| Snapshot::parse_listed(&bytes, listed, DEPTH).ok());
            match snapshot {
                Some(snapshot)
                    if timestamp.merkle_root.is_some()
                        || self.root.snapshot.check(&snapshot.envelope, "").is_ok() =>
                {
                    return Ok(Some((timestamp, Leaves::Snapshot(snapshot))));
                }
                // A plain repository starts again with a new snapshot key (TUF 5.3.11).
                Some(_) => break,
                None => {}
            }
        }
        Ok(None)
    }
}

pub(super) fn file_names(folder: &Path) -> Result<impl Iterator<Item = Result<String>>> {
    let unreadable = format!("cannot list {}", folder.display());
    let entries = fs::read_dir(folder).context(unreadable.clone())?;
    Ok(entries.map(move |entry| {
        Ok(entry.with_context(|| unreadable.clone())?.file_name().to_string_lossy().into_owned())
    }))
}
