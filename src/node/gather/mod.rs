//! Downloads roots and timestamps and what they name, and rebuilds trees. It reports facts and decides nothing.
//!
//! - A snapshot named without hashes is downloaded for every new timestamp, since it could have been swapped.
//! - In a walk, a name that cannot be fetched matters only if the tree stays incomplete.
//! - Without consistent snapshots, a newer release may overwrite Merkle files during the audit. The tree still
//!   passes, because its leaves are complete.
//! - Files fail over between mirrors, so one that lags, is down or serves damaged files changes no verdict.

mod examine;
mod merkle_files;
mod tiles;
mod tree_sources;
mod walk;

use std::{
    cell::RefCell,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::Result;
use examine::Examination;
pub use examine::Material;
use indicatif::ProgressBar;
pub use merkle_files::go_on_if;

use super::{Settings, upstream::Upstream};
use crate::{
    audit::{Authentic, FallenLeaf, Rebuilt, SignedSnapshot, Source, Trust},
    digest::Digest,
    fault::{Cause, Checked},
    mirrors::Mirrors,
    remote::RootFile,
    round::{Gather, Subject},
    store::Store,
    tuf::{FileName, Root, Shape, Verified},
};

/// Lasts for one poll.
pub struct Gatherer<'a> {
    mirrors: &'a Mirrors,
    peers: Option<&'a Mirrors>,
    /// Asked for the next root before the mirrors are.
    auditors_with_roots: Vec<&'a Mirrors>,
    /// For the last passed tree, and for the pages of the next.
    store: &'a Store,
    settings: &'a Settings,
    progress: &'a ProgressBar,
    snapshots: RefCell<Snapshots>,
    started: Instant,
}

/// The validly signed snapshots that one poll has downloaded.
#[derive(Default)]
pub struct Snapshots {
    pub from_mirrors: Vec<Digest>,
    /// For a peer's timestamp, so a mirror may have another.
    pub for_peers: Vec<Digest>,
}

impl<'a> Gatherer<'a> {
    pub fn new(
        mirrors: &'a Mirrors,
        peers: Option<&'a Mirrors>,
        store: &'a Store,
        settings: &'a Settings,
        progress: &'a ProgressBar,
    ) -> Self {
        Self {
            mirrors,
            peers,
            auditors_with_roots: Vec::new(),
            store,
            settings,
            progress,
            snapshots: RefCell::default(),
            started: Instant::now(),
        }
    }

    pub fn with_roots_from(self, auditors_with_roots: Vec<&'a Mirrors>) -> Self {
        Self { auditors_with_roots, ..self }
    }

    pub fn into_snapshots(self) -> Snapshots {
        self.snapshots.into_inner()
    }

    fn timestamps_of(&self, sources: &Mirrors, trust: Trust) -> Checked<Vec<Authentic>> {
        let limits = &self.settings.limits;
        sources.ask_each(&FileName::timestamp(), limits.timestamp, |bytes, source| {
            let timestamp = trust.authenticate(&bytes, limits.json_depth)?;
            source.timestamp_version.store(timestamp.version(), Relaxed);
            Ok(timestamp)
        })
    }

    fn upstream<'s>(&'s self, root: &'s Verified<Root>) -> Upstream<'s> {
        Upstream { mirrors: self.mirrors, root, settings: self.settings, progress: self.progress }
    }

    fn examination<'s>(&'s self, subject: Subject<'s>) -> Result<Examination<'s>> {
        let (upstream, timestamp) = (self.upstream(subject.trust.root), subject.timestamp);
        Ok(Examination { upstream, store: self.store, timestamp, old: self.store.tree()? })
    }
}

impl<'a> Gather for Gatherer<'a> {
    type Material = Material<'a>;

    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn next_root(&self, root: &Verified<Root>, count: u64) -> Checked<Option<RootFile>> {
        let ask = |mirrors: &Mirrors| mirrors.next_root(root, &self.settings.limits);
        let next = match self.auditors_with_roots.iter().find_map(|auditors| ask(auditors).ok()?) {
            None => ask(self.mirrors)?,
            found => found,
        };
        if next.is_some() {
            self.settings.limits.new_roots.check(count, "new roots in one poll")?;
        }
        Ok(next)
    }

    fn earlier_roots(&self, root: &Verified<Root>) -> Checked<Vec<Verified<Root>>> {
        let (limits, mut roots) = (&self.settings.limits, Vec::new());
        for version in (1..root.version()).rev().take(limits.new_roots.most as usize) {
            let later = roots.last().unwrap_or(root);
            // Old roots may be in a dialect that is not read, which is no fault of the mirror's.
            let verify = |bytes: Vec<u8>| {
                let previous = later.previous(&bytes, limits.json_depth);
                previous.map_err(|problem| Cause::MissingFile.because(problem.message))
            };
            match self.mirrors.get(&FileName::root(version), limits.root, verify) {
                Ok(previous) => roots.push(previous),
                Err(problem) if problem.cause == Cause::Unreachable => return Err(problem),
                Err(_) => break,
            }
        }
        roots.reverse();
        Ok(roots)
    }

    fn twins_of(&self, root: &Verified<Root>, previous: Option<&Root>) -> Vec<RootFile> {
        let limits = &self.settings.limits;
        let answers = self.mirrors.ask_each(&FileName::root(root.version()), limits.root, |bytes, _| {
            let twin = root.twin(previous, &bytes, limits.json_depth).ok();
            Ok(twin.map(|twin| (twin, String::from_utf8_lossy(&bytes).into_owned())))
        });
        answers.into_iter().flatten().flatten().collect()
    }

    fn timestamps(&self, trust: Trust) -> Checked<Vec<Authentic>> {
        self.timestamps_of(self.mirrors, trust).map_err(|problem| trust.root.explain(problem))
    }

    fn timestamps_of_peers(&self, trust: Trust) -> Vec<Authentic> {
        self.peers.and_then(|peers| self.timestamps_of(peers, trust).ok()).unwrap_or_default()
    }

    fn old_timestamp(&self, version: u64, trust: Trust) -> Checked<Option<Authentic>> {
        self.mirrors.old_timestamp(version, trust, &self.settings.limits)
    }

    fn new_material(&self) -> Material<'a> {
        Material::new(self.store)
    }

    fn snapshot(&self, subject: Subject, material: &mut Material) -> Checked<SignedSnapshot> {
        let upstream = self.upstream(subject.trust.root);
        let mut fetch =
            |mirrors| examine::fetch_snapshot(Upstream { mirrors, ..upstream }, subject.timestamp, material);
        let Some(peers) = self.peers.filter(|_| subject.source == Source::Peer) else {
            let snapshot = fetch(self.mirrors)?;
            self.snapshots.borrow_mut().from_mirrors.push(snapshot.digest());
            return Ok(snapshot);
        };
        let snapshot = if subject.timestamp.names_snapshot_loosely() {
            // The peer has the one that it audited, and the mirrors may have another by now.
            fetch(peers).or_else(|_| fetch(self.mirrors))?
        } else {
            // In a split view, only the peer has the snapshot that it was shown.
            fetch(self.mirrors).or_else(|problem| fetch(peers).map_err(|_| problem))?
        };
        self.snapshots.borrow_mut().for_peers.push(snapshot.digest());
        Ok(snapshot)
    }

    fn leaves(&self, subject: Subject, material: &mut Material) -> Result<Checked<Rebuilt>> {
        self.examination(subject)?.rebuild_and_compare(material)
    }

    fn fallen_leaves(&self, subject: Subject, material: &mut Material) -> Result<Vec<FallenLeaf>> {
        let examination = self.examination(subject)?;
        match subject.timestamp.shape {
            Shape::PrefixTree { .. } => examination.search_tiles_for_falls(material),
            Shape::SortedTree { .. } | Shape::Plain { .. } => {
                examination.search_files_for_rollbacks(material)
            }
        }
    }

    fn merkle_files(&self, subject: Subject, material: &mut Material) -> Result<Checked<()>> {
        match subject.timestamp.shape {
            Shape::PrefixTree { .. } => material.has_all_tiles(),
            Shape::SortedTree { .. } | Shape::Plain { .. } => {
                self.examination(subject)?.check_all_files(material)
            }
        }
    }
}
