//! The four properties, in the terms of the honest repository and its clients. Nothing here asks the judge.

use std::collections::BTreeSet;

use super::{
    documents::{Keys, Leaves, Root, Snapshot, Timestamp},
    exceptions::{self, Exception},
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

/// What someone who reads the auditor's log and knows the honest history has seen so far.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Observer {
    last_signed: Option<Signed>,
    /// A timestamp that has passed under this expired root, and gets its signature later.
    unsigned: Option<(Timestamp, u8)>,
    /// The places of the honest releases that have passed, with the signatures that they had then.
    passed: BTreeSet<(u8, Keys)>,
    /// The exceptions that have come to pass. Their effect on history lasts.
    occurred: BTreeSet<Exception>,
    pub breach: Option<Breach>,
}

pub struct Setting<'a> {
    pub repository: &'a Repository,
    pub stolen: Keys,
}

impl Observer {
    /// `root` is the auditor's.
    pub fn observe(&mut self, event: Event, root: Root, setting: &Setting) {
        let repository = setting.repository;
        let breached = match event {
            Event::Passed(pass) => {
                self.note(
                    Exception::SwappedSnapshot,
                    exceptions::swapped_snapshot(repository, pass.timestamp, pass.snapshot),
                );
                if exceptions::hidden_root(repository, root, pass.timestamp) {
                    self.note(Exception::HiddenRoot, true);
                    let up_to_this_one =
                        |it: &Release| (it.timestamp.release <= pass.timestamp.release).then_some(root);
                    self.note(
                        Exception::ReusedVersions,
                        exceptions::reused_versions(repository, up_to_this_one),
                    );
                }
                let passed = self.passed_releases(repository);
                self.note(
                    Exception::OldTakenForNew,
                    exceptions::old_taken_for_new(repository, root, &pass, &passed),
                );
                self.passed.extend(pass.timestamp.release.map(|place| (place, pass.timestamp.signers)));
                let body = Timestamp { signers: Keys::NONE, ..pass.timestamp };
                let passed_under = match self.unsigned {
                    Some((last, earlier)) if last == body => earlier,
                    _ => root.version,
                };
                self.unsigned = (!pass.is_signed).then_some((body, passed_under));
                if pass.is_signed { self.check_signature(&pass, root, passed_under, setting) } else { None }
            }
            Event::Alarm { timestamp, rival, snapshots } => {
                for (timestamp, snapshot) in [timestamp].into_iter().chain(rival).zip(snapshots) {
                    self.note(
                        Exception::SwappedSnapshot,
                        exceptions::swapped_snapshot(repository, timestamp, snapshot),
                    );
                }
                let is_hidden = |timestamp| exceptions::hidden_root(repository, root, timestamp);
                self.note(Exception::HiddenRoot, is_hidden(timestamp) || rival.is_some_and(is_hidden));
                (setting.stolen == Keys::NONE).then_some(Property::NoHarmWithoutKeys)
            }
        };
        self.breach = breached
            .map(|property| Breach { property, excuse: self.excuse(property, event, root, repository) });
        self.occurred.extend(self.breach.and_then(|breach| breach.excuse));
    }

    fn check_signature(
        &mut self,
        pass: &Pass,
        root: Root,
        passed_under: u8,
        setting: &Setting,
    ) -> Option<Property> {
        let new = Signed { timestamp: pass.timestamp, snapshot: pass.snapshot, root: passed_under };
        let old = self.last_signed.replace(new);
        if new.snapshot.is_some_and(|snapshot| !root.snapshot.accepts(snapshot.signers)) {
            return Some(Property::UnstolenKeysBoundTheThief);
        }
        let (old, repository) = (old?, setting.repository);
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

    fn excuse(
        &self,
        property: Property,
        event: Event,
        root: Root,
        repository: &Repository,
    ) -> Option<Exception> {
        if property == Property::NoRollbackUnderOneRoot {
            return None;
        }
        if let Event::Alarm { timestamp, rival, .. } = event
            && [timestamp].into_iter().chain(rival).any(|it| exceptions::hidden_root(repository, root, it))
        {
            return Some(Exception::HiddenRoot);
        }
        self.lasting_excuse(repository)
    }

    /// What can have left the auditor with a history that the honest repository does not fit.
    pub fn lasting_excuse(&self, repository: &Repository) -> Option<Exception> {
        let applies = |exception: &Exception| match exception {
            Exception::HiddenRoot => false,
            _ if self.occurred.contains(exception) => true,
            Exception::ReusedVersions => {
                exceptions::reused_versions(repository, |it| Some(repository.root(it.root)))
            }
            Exception::MissedChangeOfShape => {
                exceptions::missed_change_of_shape(repository, &self.passed_releases(repository))
            }
            Exception::OldTakenForNew | Exception::SwappedSnapshot => false,
        };
        Exception::ALL.into_iter().find(applies)
    }

    /// A timestamp that was refused or superseded that way stays so, and the next one is signed.
    pub fn was_misled_by_a_hidden_root(&self) -> bool {
        self.occurred.contains(&Exception::HiddenRoot)
    }

    fn note(&mut self, exception: Exception, has_occurred: bool) {
        if has_occurred {
            self.occurred.insert(exception);
        }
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
    /// Whether property 4 applies: the newest release is valid, and was made after every stolen key was revoked.
    pub fn is_due_a_signature(&self) -> bool {
        let (root, release) = (self.repository.last_root(), self.repository.last_release());
        let thief_is_out =
            |root: &Root| !root.timestamp.accepts(self.stolen) && !root.snapshot.accepts(self.stolen);
        !root.is_expired
            && release.is_accepted_by(root)
            && self.repository.roots[release.root as usize - 1..].iter().all(thief_is_out)
    }
}
