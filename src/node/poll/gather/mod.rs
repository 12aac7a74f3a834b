//! Downloads roots and timestamps and what they name, and rebuilds trees. It reports facts and decides nothing.
//!
//! - A snapshot named without hashes is downloaded for every new timestamp, since it could have been swapped.
//! - In a walk, a name that cannot be fetched matters only if the tree stays incomplete.
//! - Without consistent snapshots, a newer release may overwrite Merkle files during the audit. The tree still
//!   passes, because its leaves are complete.
//! - Files fail over between mirrors, so one that lags, is down or serves damaged files changes no verdict.
//! - Other auditors stand in for the mirrors with roots, and with the files of their own releases.

mod auditors;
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
pub use auditors::OtherAuditors;
use auditors::SeenBy;
use examine::Examination;
pub use examine::Material;
use indicatif::ProgressBar;

use tuf_auditor_client::fetch::SourceStats;
use tuf_auditor_core::{
    audit::{Authentic, FallenLeaf, PeerOffers, Rebuilt, SignedSnapshot, TimestampSource, Trust},
    digest::Digest,
    fault::{Cause, Checked, Unverifiable},
    limits::Limits,
    remote::RootFile,
    round::{Gather, Subject},
    tuf::{FileName, Root, Shape, Verified},
};

use crate::{
    mirrors::Mirrors,
    node::{Settings, upstream::Upstream},
    store::{Store, Writer},
};

/// Downloads what the round asks for. Each poll makes a new one.
pub struct Gatherer<'a> {
    mirrors: &'a Mirrors,
    auditors: Option<&'a OtherAuditors>,
    /// Why the mirrors are taken to be down, after which this poll does not ask them again. Only a node with a quorum
    /// goes on like that. The quorum's releases need no mirror, since a root cannot be hidden that way: an auditor that
    /// has a newer root than the node does not count towards the quorum.
    outage: RefCell<Option<Unverifiable>>,
    /// Each timestamp that other auditors have offered.
    offered_by_others: RefCell<Vec<(Digest, SeenBy)>>,
    /// Opens the drafts into which the pages of a new tree are written.
    writer: &'a Writer<'a>,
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
    /// The snapshots that were downloaded for another auditor's timestamp. They say nothing of what a mirror serves.
    pub for_peers: Vec<Digest>,
}

impl<'a> Gatherer<'a> {
    pub fn new(
        mirrors: &'a Mirrors,
        auditors: Option<&'a OtherAuditors>,
        writer: &'a Writer<'a>,
        settings: &'a Settings,
        progress: &'a ProgressBar,
    ) -> Self {
        Self {
            mirrors,
            auditors,
            outage: RefCell::default(),
            offered_by_others: RefCell::default(),
            writer,
            store: writer.store(),
            settings,
            progress,
            snapshots: RefCell::default(),
            started: Instant::now(),
        }
    }

    /// With an `outage`, the mirrors are taken to be down from the start, and are not asked at all.
    pub fn during(self, outage: Option<Unverifiable>) -> Self {
        Self { outage: outage.into(), ..self }
    }

    pub fn into_snapshots(self) -> Snapshots {
        self.snapshots.into_inner()
    }

    /// Asks the mirrors, unless they are known to be down.
    fn ask_the_mirrors<T>(&self, ask: impl FnOnce(&Mirrors) -> Checked<T>) -> Checked<T> {
        if let Some(outage) = self.outage.borrow().clone() {
            return Err(outage);
        }
        ask(self.mirrors).inspect_err(|problem| {
            if problem.cause == Cause::Unreachable
                && self.auditors.is_some_and(OtherAuditors::include_a_quorum)
            {
                self.outage.replace(Some(problem.clone()));
            }
        })
    }

    fn goes_on_without_the_mirrors(&self) -> bool {
        self.outage.borrow().is_some()
    }

    /// Where to download the files of this timestamp. Those of another auditor's release are also asked of the other
    /// auditors, because an attacker who rolls a repository back deletes the files of the later release.
    fn upstream<'s>(&'s self, subject: Subject<'s>) -> Upstream<'s> {
        let mirrors = match self.auditors.filter(|_| subject.source == TimestampSource::Peer) {
            None => self.mirrors,
            Some(auditors) if self.goes_on_without_the_mirrors() => &auditors.metadata,
            Some(auditors) => &auditors.with_the_mirrors,
        };
        Upstream { mirrors, root: subject.trust.root, settings: self.settings, progress: self.progress }
    }

    fn examination<'s>(&'s self, subject: Subject<'s>) -> Result<Examination<'s>> {
        let upstream = self.upstream(subject);
        let timestamp = subject.timestamp;
        Ok(Examination { upstream, store: self.store, timestamp, old: self.store.tree()? })
    }

    /// Fetches the snapshot of another auditor's timestamp that names it without hashes. The auditors are asked first:
    /// they keep the snapshot that they audited, while the mirrors may serve another by now.
    fn unpinned_snapshot_of_a_peer(
        &self,
        auditors: &OtherAuditors,
        subject: Subject,
        material: &mut Material,
    ) -> Checked<SignedSnapshot> {
        let timestamp = subject.timestamp;
        let upstream = self.upstream(subject);
        let offer =
            self.offered_by_others.borrow().iter().find(|(digest, _)| *digest == timestamp.digest()).copied();
        let attested = match offer {
            Some((_, seen_by)) => auditors.snapshot_of(timestamp, seen_by, self.settings)?,
            None => None,
        };
        let mut fetch = |mirrors| {
            examine::fetch_snapshot(Upstream { mirrors, ..upstream }, timestamp, attested, material)
        };
        fetch(&auditors.metadata).or_else(|problem| match self.goes_on_without_the_mirrors() {
            true => Err(problem),
            false => fetch(self.mirrors),
        })
    }
}

/// Authenticates a timestamp, and notes its version in the source's statistics, which show how far the source lags.
fn timestamp_from(source: &SourceStats, bytes: &[u8], trust: Trust, limits: &Limits) -> Checked<Authentic> {
    let timestamp = trust.authenticate(bytes, limits.json_depth)?;
    source.timestamp_version.store(timestamp.version(), Relaxed);
    Ok(timestamp)
}

impl<'a> Gather for Gatherer<'a> {
    type Material = Material<'a>;

    fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn next_root(&self, root: &Verified<Root>, count: u64) -> Checked<Option<RootFile>> {
        let ask = |mirrors: &Mirrors| mirrors.next_root(root, &self.settings.limits);
        let next = match self.ask_the_mirrors(ask) {
            Ok(Some(next)) => Some(next),
            of_the_mirrors => match self.auditors.and_then(|auditors| ask(&auditors.metadata).ok()?) {
                None if !self.goes_on_without_the_mirrors() => of_the_mirrors?,
                of_the_auditors => of_the_auditors,
            },
        };
        if next.is_some() {
            self.settings.limits.new_roots.check(count, "new roots in one poll")?;
        }
        Ok(next)
    }

    fn earlier_roots(&self, root: &Verified<Root>) -> Checked<Vec<Verified<Root>>> {
        let limits = &self.settings.limits;
        let mut roots = Vec::new();
        for version in (1..root.version()).rev().take(limits.new_roots.most as usize) {
            let later = roots.last().unwrap_or(root);
            // Old roots may be in a dialect that is not read, which is no fault of the mirror's.
            let verify = |bytes: Vec<u8>| {
                let previous = later.previous(&bytes, limits.json_depth);
                previous.map_err(|problem| Cause::MissingFile.because(problem.message))
            };
            match self.ask_the_mirrors(|mirrors| mirrors.get(&FileName::root(version), limits.root, verify)) {
                Ok(previous) => roots.push(previous),
                // Without the mirrors, use the earlier roots that the node has fetched from other auditors for its
                // clients.
                Err(_) if self.goes_on_without_the_mirrors() => {
                    let stored = self.store.any_root_text(version).ok().flatten();
                    let Some(previous) = stored.and_then(|text| verify(text.into_bytes()).ok()) else {
                        break;
                    };
                    roots.push(previous);
                }
                Err(problem) if problem.cause == Cause::Unreachable => return Err(problem),
                Err(_) => break,
            }
        }
        roots.reverse();
        Ok(roots)
    }

    fn twins_of(&self, root: &Verified<Root>, previous: Option<&Root>) -> Vec<RootFile> {
        if self.goes_on_without_the_mirrors() {
            return Vec::new();
        }
        let limits = &self.settings.limits;
        let answers = self.mirrors.ask_each(&FileName::root(root.version()), limits.root, |bytes, _| {
            let twin = root.twin(previous, &bytes, limits.json_depth).ok();
            Ok(twin.map(|twin| (twin, String::from_utf8_lossy(&bytes).into_owned())))
        });
        answers.into_iter().flatten().flatten().collect()
    }

    fn timestamps(&self, trust: Trust) -> Checked<Vec<Authentic>> {
        let limits = &self.settings.limits;
        let ask = |mirrors: &Mirrors| {
            mirrors.ask_each(&FileName::timestamp(), limits.timestamp, |bytes, source| {
                timestamp_from(source, &bytes, trust, limits)
            })
        };
        self.ask_the_mirrors(ask).map_err(|problem| trust.root.explain(problem))
    }

    fn timestamps_of_peers(&self, trust: Trust) -> Result<PeerOffers> {
        let Some(auditors) = self.auditors else { return Ok(PeerOffers::default()) };
        let (offers, offered_by_others) =
            auditors.offers(trust, &self.store.head().history, self.settings)?;
        self.offered_by_others.replace(offered_by_others);
        Ok(offers)
    }

    fn old_timestamp(&self, version: u64, trust: Trust) -> Checked<Option<Authentic>> {
        if self.goes_on_without_the_mirrors() {
            return Ok(None);
        }
        self.mirrors.old_timestamp(version, trust, &self.settings.limits)
    }

    fn new_material(&self) -> Material<'a> {
        Material::new(self.writer)
    }

    fn snapshot(&self, subject: Subject, material: &mut Material) -> Checked<SignedSnapshot> {
        let auditors = self.auditors.filter(|_| subject.source == TimestampSource::Peer);
        let snapshot = match auditors.filter(|_| subject.timestamp.names_snapshot_loosely()) {
            Some(auditors) => self.unpinned_snapshot_of_a_peer(auditors, subject, material)?,
            None => examine::fetch_snapshot(self.upstream(subject), subject.timestamp, None, material)?,
        };
        let snapshots = &mut *self.snapshots.borrow_mut();
        let list = if auditors.is_some() { &mut snapshots.for_peers } else { &mut snapshots.from_mirrors };
        list.push(snapshot.digest());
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
