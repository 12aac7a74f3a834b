//! The release that is served now, for a build that starts in an empty directory.

use std::{io::Write, ops::ControlFlow};

use anyhow::{Context, Result, bail, ensure};
use tuf_auditor_client::local;
use tuf_auditor_core::{
    digest::Digest,
    fault::{Cause, Checked, separate},
    limits::Limits,
    tuf::{Envelope, FileName, Timestamp},
};

use super::{Directory, archive::Archive, leaves::GivenLeaves, survey::versions_after};
use crate::mirrors::Mirrors;

const LIMITS: Limits = Limits::DEFAULT;
/// A cached `timestamp.json` may be out of date, so the numbered timestamps after it are followed, up to this many.
const LONGEST_LAG: usize = 1000;
const TILES_AT_ONCE: usize = 64;

/// The served release, which is verified against the roots in the local directory. No root from the server is trusted.
pub struct Served<'a> {
    mirrors: Mirrors,
    directory: &'a Directory,
    root_version: u64,
    pub(super) newest: Timestamp,
}

/// Turns a missing file into None. Any other failure, such as an outage, stays an error, since it could hide a release.
fn unless_missing<T>(outcome: Checked<T>) -> Result<Option<T>> {
    match outcome {
        Err(problem) if problem.cause == Cause::MissingFile => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

impl<'a> Served<'a> {
    pub fn read(mirrors: Mirrors, directory: &'a Directory) -> Result<Self> {
        let root_version = newest_root(&mirrors, directory)?;
        let newest = read_timestamp(&mirrors, &FileName::timestamp())?.context(
            "it has no timestamp.json; check the URL, and leave out --after only for the first release",
        )?;
        let mut served = Self { mirrors, directory, root_version, newest };
        ensure!(
            served.is_authentic(&served.newest),
            "no root in the directory accepts its timestamp; check the URL, and name any auditor with --co-auditor"
        );
        for _ in 0..LONGEST_LAG {
            match served.successor()? {
                Some(next) => served.newest = next,
                None => break,
            }
        }
        Ok(served)
    }

    fn newest_root_that_accepts(&self, timestamp: &Timestamp) -> Option<u64> {
        let Directory { chain, auditors, .. } = self.directory;
        let mut roots = chain.iter().rev().filter(|root| root.version() <= self.root_version);
        roots
            .find(|root| root.timestamp.check_without(&timestamp.envelope, "", auditors).is_ok())
            .map(|it| it.version())
    }

    fn is_authentic(&self, timestamp: &Timestamp) -> bool {
        self.newest_root_that_accepts(timestamp).is_some()
    }

    /// The numbered timestamp that follows `newest`, if one is served. A timestamp that only older roots accept is left
    /// over from an earlier epoch, so it does not count, although its version is higher.
    fn successor(&self) -> Result<Option<Timestamp>> {
        let root = self.newest_root_that_accepts(&self.newest);
        for version in versions_after(&self.newest) {
            let next = self.numbered(Some(version))?;
            if next.as_ref().is_some_and(|next| self.newest_root_that_accepts(next) >= root) {
                return Ok(next);
            }
        }
        Ok(None)
    }

    fn numbered(&self, version: Option<u64>) -> Result<Option<Timestamp>> {
        let Some(version) = version else { return Ok(None) };
        let found = self.timestamp(&FileName::old_timestamp(version))?;
        Ok(found.filter(|it| it.version() == version && self.is_authentic(it)))
    }
}

fn read_timestamp(mirrors: &Mirrors, name: &FileName) -> Result<Option<Timestamp>> {
    unless_missing(mirrors.get(name, LIMITS.timestamp, |bytes| Timestamp::parse(&bytes, LIMITS.json_depth)))
}

/// The version of the newest root of the directory that is also served, or of its last root if none is. Fails unless
/// the directory's chain of roots continues the served one.
fn newest_root(mirrors: &Mirrors, directory: &Directory) -> Result<u64> {
    let read = |name| {
        let digest = |bytes: Vec<u8>| Ok(Envelope::parse(&bytes, LIMITS.json_depth)?.digest());
        unless_missing(mirrors.get(&name, LIMITS.root, digest))
    };
    let newest = directory.root.version();
    if read(FileName::root_after(newest))?.is_some() {
        bail!(
            "it has a root after version {newest}, which is the directory's last; build from the newest metadata"
        );
    }
    for root in directory.chain.iter().rev() {
        if let Some(digest) = read(FileName::root(root.version()))? {
            ensure!(
                digest == root.envelope.digest(),
                "its root version {} is not the directory's; a published root must never change, so add a new version",
                root.version()
            );
            return Ok(root.version());
        }
    }
    Ok(newest)
}

impl Archive for Served<'_> {
    fn is_local(&self) -> bool {
        false
    }

    fn root_version(&self) -> u64 {
        self.root_version
    }

    fn timestamp(&self, name: &FileName) -> Result<Option<Timestamp>> {
        read_timestamp(&self.mirrors, name)
    }

    fn snapshot(&self, name: &FileName) -> Result<Option<Vec<u8>>> {
        unless_missing(self.mirrors.get(name, LIMITS.snapshot, Ok))
    }

    fn listing(&self, name: &FileName) -> Result<Option<GivenLeaves>> {
        let folder = &self.directory.path;
        let copy = self.mirrors.stream(name, LIMITS.listing, |chunks| {
            let mut copy = tempfile::tempfile_in(folder).with_context(|| local::cannot_write(folder))?;
            for chunk in chunks {
                copy.write_all(&chunk?).with_context(|| local::cannot_write(folder))?;
            }
            Ok(copy)
        });
        Ok(unless_missing(separate(copy)?)?
            .map(|copy| GivenLeaves::Copied(copy, format!("the served {}", name.name))))
    }

    fn tiles(&self, hashes: &[Digest]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut tiles = vec![None; hashes.len()];
        let mut outcome = Ok(());
        self.mirrors.get_many(
            hashes.iter().enumerate(),
            |(_, hash)| FileName::tile(**hash),
            (LIMITS.tile, TILES_AT_ONCE),
            |_, bytes| Ok(bytes),
            |(place, _), bytes| {
                outcome = unless_missing(bytes).map(|bytes| tiles[place] = bytes);
                if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            },
        );
        outcome.map(|()| tiles)
    }

    /// Goes back from the newest timestamp, one version at a time, until one is missing or not authentic.
    fn timestamps(&self) -> Result<Box<dyn Iterator<Item = Result<Timestamp>> + '_>> {
        let mut last: Option<Timestamp> = None;
        Ok(Box::new(std::iter::from_fn(move || {
            let next = match &last {
                None => Ok(self.newest.clone()),
                Some(last) => self.numbered(last.version().checked_sub(1)).transpose()?,
            };
            Some(next.inspect(|next| last = Some(next.clone())))
        })))
    }
}
