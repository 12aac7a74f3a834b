//! Properties 1 to 4 and 7 to 9, in the terms of the honest repository and its clients. Nothing here asks the judge.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    documents::{Keys, Leaves, Names, Root, Snapshot, Timestamp},
    exceptions::{self, Exception},
    for_clients::LastUpdate,
    memory::{Event, Pass},
    repository::{Release, Repository},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Property {
    /// 1. While root does not change, no keys get a rollback signed.
    NoRollbackUnderOneRoot,
    /// 2. Keys that are not stolen bound the thief.
    UnstolenKeysBoundTheThief,
    /// 3. Without keys, nobody raises a violation or gets an older timestamp signed.
    NoHarmWithoutKeys,
    /// 4. Once the network behaves, an honest repository is signed within a few polls.
    HonestIsSigned,
    /// 5. A client of the node gets no rollback, no file of another epoch, and nothing that a newer root refuses.
    ClientsAreSafe,
    /// 6. Once the network behaves, a client of the node gets the current release.
    ClientsGetTheCurrentRelease,
    /// 7. A fall that the repository's signatures prove opens an incident.
    ProvedFallsAreReported,
    /// 8. A new auditor signs nothing below a peer's release, apart from another peer's.
    PeersReleaseIsAFloor,
    /// 9. The operator's root is adopted once it is the next, and nothing is signed short of it.
    GivenRootIsAFloor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Breach {
    pub property: Property,
    pub excuse: Option<Exception>,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
struct Signed {
    timestamp: Timestamp,
    snapshot: Option<Snapshot>,
    /// The version of the auditor's root when it passed.
    root: u8,
}

impl Signed {
    /// Clients of TAP 16 go by the tree, and the others by the snapshot.
    fn views(&self) -> impl Iterator<Item = Leaves> {
        self.timestamp.tree.into_iter().chain(self.snapshot.map(|snapshot| snapshot.leaves))
    }

    fn is_below(&self, earlier: &Self) -> bool {
        let snapshot_fell =
            self.snapshot.zip(earlier.snapshot).is_some_and(|(new, old)| new.version < old.version);
        snapshot_fell || self.views().any(|new| earlier.views().any(|old| new.is_below(old)))
    }
}

/// The last timestamp that passed.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
struct Floor {
    timestamp: Timestamp,
    snapshot: Option<Snapshot>,
    /// The auditor's root when it passed.
    root: u8,
    is_signed: bool,
}

/// What someone who reads the auditor's log and knows the honest history has seen so far.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Observer {
    last_signed: Option<Signed>,
    /// The last snapshot version that was signed, and under which root. It outlives timestamps that name none.
    last_snapshot: Option<(u8, u8)>,
    floor: Option<Floor>,
    /// The places of the honest releases that have passed, with the signatures that they had then.
    passed: BTreeSet<(u8, Keys)>,
    /// The places of those that passed or were refused with another release's snapshot.
    swapped: BTreeSet<u8>,
    /// The places of those that were taken for the first of an epoch that they are from before, or followed one.
    taken_for_new: BTreeSet<u8>,
    /// The places of the honest releases that an exception has had refused.
    refused: BTreeMap<u8, Exception>,
    /// The exceptions that have come to pass.
    occurred: BTreeSet<Exception>,
    pub last_update: Option<LastUpdate>,
    pub breach: Option<Breach>,
}

pub struct Setting<'a> {
    pub repository: &'a Repository,
    pub stolen: Keys,
}

impl Observer {
    /// `root` is the auditor's.
    pub fn observe(&mut self, event: Event, root: Root, setting: &Setting) {
        self.breach = match event {
            Event::Passed(pass) => self.observe_a_pass(&pass, root, setting),
            Event::Alarm { timestamp, rival, snapshots } => {
                let accused = Vec::from_iter([timestamp].into_iter().chain(rival));
                let excuse = self.excuse_for_an_alarm(&accused, snapshots, root, setting.repository);
                if exceptions::swapped_snapshot(setting.repository, root, timestamp, snapshots[0]) {
                    self.swapped.extend(timestamp.release);
                }
                if let Some(excuse) = excuse {
                    self.occurred.insert(excuse);
                    self.refused.extend(accused.iter().filter_map(|it| Some((it.release?, excuse))));
                }
                (setting.stolen == Keys::NONE)
                    .then_some(Breach { property: Property::NoHarmWithoutKeys, excuse })
            }
        };
    }

    fn observe_a_pass(&mut self, pass: &Pass, root: Root, setting: &Setting) -> Option<Breach> {
        let repository = setting.repository;
        let timestamp = pass.timestamp;
        let is_old = exceptions::old_taken_for_new(repository, root, pass, &self.passed_releases(repository));
        let has_a_swapped_snapshot = exceptions::swapped_snapshot(repository, root, timestamp, pass.snapshot);
        let follows_an_old_one = self.floor.is_some_and(|floor| self.was_taken_for_new(floor.timestamp))
            && exceptions::is_before_a_revocation(repository, root, timestamp);
        if is_old || follows_an_old_one {
            self.taken_for_new.extend(timestamp.release);
        }
        if exceptions::hidden_root(repository, root, timestamp) {
            self.occurred.insert(Exception::HiddenRoot);
            if exceptions::reused_versions(repository, root, |it| it.timestamp.release <= timestamp.release) {
                self.occurred.insert(Exception::ReusedVersions);
            }
        }
        if self
            .floor
            .is_some_and(|it| exceptions::late_change_of_shape(repository, root, it.timestamp, timestamp))
        {
            self.occurred.insert(Exception::MissedChangeOfShape);
        }
        let excuse = if is_old {
            Some(Exception::OldTakenForNew)
        } else if has_a_swapped_snapshot {
            Some(Exception::SwappedSnapshot)
        } else {
            self.excuse_against_the_floor(timestamp, repository)
        };

        // A timestamp that passed under an expired root gets its signature under a later one.
        let passed_under = match self.floor {
            Some(floor) if !floor.is_signed && floor.timestamp == timestamp => floor.root,
            _ => root.version,
        };
        self.floor =
            Some(Floor { timestamp, snapshot: pass.snapshot, root: passed_under, is_signed: pass.is_signed });
        if has_a_swapped_snapshot {
            self.swapped.extend(timestamp.release);
        }
        self.passed.extend(timestamp.release.map(|place| (place, timestamp.signers)));
        if !pass.is_signed {
            return None;
        }
        if root.is_expired || pass.snapshot.is_some_and(|snapshot| !root.snapshot.accepts(snapshot.signers)) {
            return Some(Breach { property: Property::UnstolenKeysBoundTheThief, excuse: None });
        }
        match self
            .check_signature(Signed { timestamp, snapshot: pass.snapshot, root: passed_under }, setting)?
        {
            property @ Property::NoRollbackUnderOneRoot => Some(Breach { property, excuse: None }),
            property => Some(Breach { property, excuse }),
        }
    }

    fn check_signature(&mut self, new: Signed, setting: &Setting) -> Option<Property> {
        let old = self.last_signed.replace(new);
        let repository = setting.repository;
        if let Some(snapshot) = new.snapshot
            && let Some((version, root)) = self.last_snapshot.replace((snapshot.version, new.root))
            && root == new.root
            && snapshot.version < version
        {
            return Some(Property::NoRollbackUnderOneRoot);
        }
        let old = old?;
        if new.root == old.root && (new.is_below(&old) || new.timestamp.version <= old.timestamp.version) {
            return Some(Property::NoRollbackUnderOneRoot);
        }
        // The repository itself may go back once it has revoked snapshot keys, and the thief may repeat that.
        let is_the_repositorys_recovery = old.timestamp.tree.is_none()
            && repository.revokes_snapshot_keys(old.root, new.root)
            && new.snapshot.zip(old.snapshot).is_some_and(|(new, old)| new.release > old.release);
        if setting.stolen.among(Keys::OF_SNAPSHOTS) == Keys::NONE
            && new.is_below(&old)
            && !repository.revokes_timestamp_keys(old.root, new.root)
            && !is_the_repositorys_recovery
        {
            return Some(Property::UnstolenKeysBoundTheThief);
        }
        let is_older = setting.stolen == Keys::NONE && new.timestamp.release < old.timestamp.release;
        is_older.then_some(Property::NoHarmWithoutKeys)
    }

    fn excuse_for_an_alarm(
        &self,
        accused: &[Timestamp],
        snapshots: [Option<Snapshot>; 2],
        root: Root,
        repository: &Repository,
    ) -> Option<Exception> {
        if accused.iter().any(|&timestamp| exceptions::hidden_root(repository, root, timestamp)) {
            return Some(Exception::HiddenRoot);
        }
        if accused
            .iter()
            .zip(snapshots)
            .any(|(&it, snapshot)| exceptions::swapped_snapshot(repository, root, it, snapshot))
        {
            return Some(Exception::SwappedSnapshot);
        }
        match *accused {
            [one, other] => self.excuse_between(one, other, repository),
            _ => self.excuse_against_the_floor(accused[0], repository),
        }
    }

    /// Whether the signatures on these show a fall from the last passed timestamp, which no rotation could explain.
    pub fn is_a_proved_fall(
        &self,
        timestamp: Timestamp,
        snapshot: Option<Snapshot>,
        root: Root,
        repository: &Repository,
    ) -> bool {
        let Some(floor) = self.floor.filter(|it| it.root == root.version) else { return false };
        let is_before_a_revocation = |earlier: &&Root| {
            repository.revokes_timestamp_keys(earlier.version, root.version)
                || repository.revokes_snapshot_keys(earlier.version, root.version)
        };
        let could_be_a_replay = repository.roots.iter().filter(is_before_a_revocation).any(|earlier| {
            let fits_any_snapshot = matches!(timestamp.snapshot, Names::ByVersion(_));
            earlier.timestamp.accepts(timestamp.signers)
                || (fits_any_snapshot && snapshot.is_some_and(|it| earlier.snapshot.accepts(it.signers)))
        });
        let is_signed = timestamp.snapshot == Names::NoSnapshot
            || snapshot.is_some_and(|it| root.snapshot.accepts(it.signers));
        let [new, old] = [(timestamp, snapshot), (floor.timestamp, floor.snapshot)]
            .map(|(timestamp, snapshot)| Signed { timestamp, snapshot, root: root.version });
        is_signed && !could_be_a_replay && timestamp.version > floor.timestamp.version && new.is_below(&old)
    }

    /// Why the newest release is not signed.
    pub fn excuse_for_no_signature(&self, repository: &Repository) -> Option<Exception> {
        let newest = repository.last_release().timestamp;
        match self.refused.get(&newest.release?) {
            Some(&excuse) if excuse != Exception::HiddenRoot => Some(excuse),
            _ => self.excuse_against_the_floor(newest, repository).or_else(|| {
                // After a forgery has passed, an honest release from before it can still bar a key that stayed.
                let passed = self.passed_releases(repository);
                let mut higher = passed.iter().filter(|it| it.timestamp.version >= newest.version);
                higher.find_map(|it| self.excuse_between(newest, it.timestamp, repository))
            }),
        }
    }

    fn excuse_against_the_floor(&self, timestamp: Timestamp, repository: &Repository) -> Option<Exception> {
        self.excuse_between(timestamp, self.floor?.timestamp, repository)
    }

    /// Trouble between two releases has no excuse unless versions fell from the one to the other, or unless one
    /// was judged with a snapshot that is not its own.
    fn excuse_between(&self, one: Timestamp, other: Timestamp, repository: &Repository) -> Option<Exception> {
        if [one, other].iter().filter_map(|it| it.release).any(|place| self.swapped.contains(&place)) {
            return Some(Exception::SwappedSnapshot);
        }
        let one = usize::from(one.release?);
        let other = usize::from(other.release?);
        if !repository.releases[..=one.max(other)].iter().skip(one.min(other) + 1).any(Release::falls) {
            return None;
        }
        if self.taken_for_new.contains(&(one.min(other) as u8)) {
            return Some(Exception::OldTakenForNew);
        }
        if self.occurred.contains(&Exception::ReusedVersions)
            || exceptions::reused_versions_after_the_revocation(repository)
        {
            return Some(Exception::ReusedVersions);
        }
        let missed_a_change = self.occurred.contains(&Exception::MissedChangeOfShape)
            || exceptions::missed_change_of_shape(repository, &self.passed_releases(repository));
        missed_a_change.then_some(Exception::MissedChangeOfShape)
    }

    /// These can leave one honest timestamp refused or superseded. They do not excuse the same for the next.
    pub fn excuse_for_one_timestamp(&self) -> Option<Exception> {
        if self.occurred.contains(&Exception::HiddenRoot) {
            return Some(Exception::HiddenRoot);
        }
        self.floor
            .is_some_and(|floor| self.was_taken_for_new(floor.timestamp))
            .then_some(Exception::OldTakenForNew)
    }

    fn was_taken_for_new(&self, timestamp: Timestamp) -> bool {
        timestamp.release.is_some_and(|place| self.taken_for_new.contains(&place))
    }

    fn passed_releases(&self, repository: &Repository) -> Vec<Release> {
        let as_seen = |&(place, signers): &(u8, Keys)| {
            let release = repository.releases[place as usize];
            Release { timestamp: Timestamp { signers, ..release.timestamp }, ..release }
        };
        self.passed.iter().map(as_seen).collect()
    }
}

impl Setting<'_> {
    /// For property 8. `root` is the auditor's.
    pub fn is_below_a_peer(&self, pass: &Pass, root: Root, peers_releases: &[u8]) -> bool {
        let releases = peers_releases.iter().map(|&place| self.repository.releases[usize::from(place)]);
        let is_a_peers = releases.clone().any(|release| release.timestamp == pass.timestamp);
        let new = Signed { timestamp: pass.timestamp, snapshot: pass.snapshot, root: root.version };
        let is_below = |release: Release| {
            let snapshot = (release.timestamp.snapshot != Names::NoSnapshot).then_some(release.snapshot);
            let floor = Signed { timestamp: release.timestamp, snapshot, root: release.root };
            let has_rotated = self.repository.revokes_timestamp_keys(release.root, root.version)
                || self.repository.revokes_snapshot_keys(release.root, root.version);
            !has_rotated && (new.is_below(&floor) || pass.timestamp.version <= release.timestamp.version)
        };
        pass.is_signed && !is_a_peers && releases.into_iter().any(is_below)
    }

    /// Whether property 4 applies: the newest release is valid, and was made after every stolen key was revoked.
    pub fn is_due_a_signature(&self) -> bool {
        let root = self.repository.last_root();
        let release = self.repository.last_release();
        let thief_is_out =
            |root: &Root| !root.timestamp.accepts(self.stolen) && !root.snapshot.accepts(self.stolen);
        !root.is_expired
            && release.is_accepted_by(root)
            && self.repository.roots[release.root as usize - 1..].iter().all(thief_is_out)
    }
}
