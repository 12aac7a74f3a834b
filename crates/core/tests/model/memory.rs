//! The auditor's store, as a value.

use std::{cell::RefCell, collections::BTreeMap, ops::Range, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    audit::{
        Authentic, Cleared, Conviction, Findings, History, Judge, Judgement, LastSigned, Policy, Revision,
        Sighting, Trust,
    },
    digest::Digest,
    remote::RootFile,
    round::Memory,
    tuf::{self, KeySet, Verified},
};

use super::{
    documents::{Leaves, Names, Root, Snapshot, Timestamp},
    machine::NOW,
    network::{Material, Served, Wire},
    node::Node,
    repository::Repository,
    signing::{NODE, auditors_in, fingerprint, real_root, real_timestamp},
    worlds::NodePlan,
};

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Stored {
    history: Arc<History>,
    last_signed: Option<LastSigned>,
    pub leaves: Option<Leaves>,
    snapshot: Option<Snapshot>,
    sightings: BTreeMap<Digest, (Timestamp, Arc<Sighting>)>,
    /// By epoch and version.
    holders: BTreeMap<(u64, u64), Digest>,
    epochs_of_snapshots: BTreeMap<Digest, u64>,
    /// None in the worlds that have no clients.
    pub node: Option<Node>,
    /// The version of the root that the operator has handed in since the start.
    pub given_root: Option<u8>,
}

impl Stored {
    pub fn new(root: Root, node: Option<NodePlan>) -> Self {
        Self {
            history: Arc::new(History::new(&real_root(root))),
            last_signed: None,
            leaves: None,
            snapshot: None,
            sightings: BTreeMap::new(),
            holders: BTreeMap::new(),
            epochs_of_snapshots: BTreeMap::new(),
            node: node.map(|plan| Node::new(plan, root)),
            given_root: None,
        }
    }

    /// As a new process reads it from the disk.
    pub fn reloaded(&self) -> Self {
        let history = serde_json::from_str(&serde_json::to_string(&*self.history).unwrap()).unwrap();
        Self { history: Arc::new(history), ..self.clone() }
    }

    pub fn has_refused(&self, timestamp: Timestamp) -> bool {
        let is_it = |it: &Timestamp| Timestamp { signers: timestamp.signers, ..*it } == timestamp;
        self.sightings
            .values()
            .any(|(it, sighting)| is_it(it) && matches!(sighting.outcome, Judgement::Refused(_)))
    }

    pub fn root_version(&self) -> u8 {
        self.history.root_version as u8
    }
}

/// What a commit shows to the world.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// Whether it got a signature depends on expiry.
    Passed(Pass),
    Alarm {
        timestamp: Timestamp,
        rival: Option<Timestamp>,
        snapshots: [Option<Snapshot>; 2],
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pass {
    pub timestamp: Timestamp,
    pub snapshot: Option<Snapshot>,
    pub is_signed: bool,
    /// A mirror served it as its `timestamp.json`, or a peer did so to a new auditor.
    pub was_served_as_current: bool,
}

/// The store after one write, where a crash could end the poll.
pub type AfterWrite<'a> = &'a mut dyn FnMut(&Stored, Option<Event>);

pub struct Store<'a> {
    stored: Stored,
    repository: &'a Repository,
    root: Arc<Verified<tuf::Root>>,
    given_root: Option<RootFile>,
    own_keys: KeySet,
    auditors: KeySet,
    policy: Policy,
    wire: &'a RefCell<Wire>,
    after_write: AfterWrite<'a>,
}

impl<'a> Store<'a> {
    pub fn open(
        stored: Stored,
        repository: &'a Repository,
        policy: Policy,
        wire: &'a RefCell<Wire>,
        after_write: AfterWrite<'a>,
    ) -> Self {
        wire.borrow_mut().stored_leaves = stored.leaves;
        let root = real_root(repository.root(stored.root_version()));
        let auditors = auditors_in(repository.last_root()).map(fingerprint).collect();
        let given = |version| ((*real_root(repository.root(version))).clone(), String::new());
        Self {
            given_root: stored.given_root.map(given),
            stored,
            repository,
            root,
            own_keys: [fingerprint(NODE)].into(),
            auditors,
            policy,
            wire,
            after_write,
        }
    }

    pub fn root(&self) -> Root {
        self.repository.root(self.stored.root_version())
    }

    pub fn node(&self) -> Option<&Node> {
        self.stored.node.as_ref()
    }

    /// A write that only concerns clients.
    pub fn commit(&mut self, change: impl FnOnce(&mut Node, Root)) {
        let before = self.stored.node.clone();
        self.change_the_node(change);
        if self.stored.node != before {
            (self.after_write)(&self.stored, None);
        }
    }

    fn change_the_node(&mut self, change: impl FnOnce(&mut Node, Root)) {
        let root = self.root();
        if let Some(node) = &mut self.stored.node {
            change(node, root);
        }
    }

    fn put_sighting(&mut self, digest: Digest, timestamp: Timestamp, sighting: &Sighting) {
        let holder = self.stored.holders.entry((sighting.epoch, timestamp.version.into())).or_insert(digest);
        if let Judgement::Passed = sighting.outcome {
            *holder = digest;
        }
        self.stored.sightings.insert(digest, (timestamp, Arc::new(sighting.clone())));
    }

    fn written(&mut self, event: Option<Event>) -> Result<()> {
        (self.after_write)(&self.stored, event);
        Ok(())
    }
}

impl Memory for Store<'_> {
    type Material = Material;

    fn judge(&self) -> Judge<'_> {
        Judge {
            history: &self.stored.history,
            last_signed: self.stored.last_signed,
            own_keys: &self.own_keys,
            trust: Trust { root: &self.root, auditors: &self.auditors },
            policy: &self.policy,
            now: NOW,
        }
    }

    fn sighting(&self, timestamp: Digest) -> Result<Option<Sighting>> {
        Ok(self.stored.sightings.get(&timestamp).map(|(_, sighting)| (**sighting).clone()))
    }

    fn seen_timestamp(&self, digest: Digest) -> Result<Option<Authentic>> {
        let (timestamp, _) = self.stored.sightings[&digest];
        self.wire.borrow_mut().timestamps.push((digest, timestamp));
        let root = self.repository.root(self.stored.root_version());
        Ok(real_timestamp(timestamp, root).map(|real| (*real).clone()))
    }

    fn holder_of(&self, version: u64) -> Result<Option<Digest>> {
        Ok(self.stored.holders.get(&(self.stored.history.epoch.next_name(), version)).copied())
    }

    fn refused_versions(&self, versions: Range<u64>) -> Result<Vec<u64>> {
        let is_refused = |&version: &u64| {
            let holder = self.stored.holders.get(&(self.stored.history.epoch.name, version));
            holder.is_some_and(|digest| {
                matches!(self.stored.sightings[digest].1.outcome, Judgement::Refused(_))
            })
        };
        Ok(versions.filter(is_refused).collect())
    }

    fn epoch_of_snapshot(&self, snapshot: Digest) -> Result<Option<u64>> {
        Ok(self.stored.epochs_of_snapshots.get(&snapshot).copied())
    }

    fn previous_root(&self) -> Result<Option<Verified<tuf::Root>>> {
        Ok(None)
    }

    fn given_root(&self) -> Option<&RootFile> {
        self.given_root.as_ref()
    }

    fn has_refused_root(&self, _: Digest) -> Result<bool> {
        Ok(false)
    }

    fn take_root(&mut self, (root, _): RootFile, revision: Revision) -> Result<()> {
        self.root = Arc::new(root);
        self.stored.history = Arc::new(revision.into_history());
        self.change_the_node(Node::take_a_root);
        self.written(None)
    }

    fn revise(&mut self, revision: Revision) -> Result<()> {
        self.stored.history = Arc::new(revision.into_history());
        self.written(None)
    }

    fn refuse_root(&mut self, _: RootFile, _: &Findings) -> Result<()> {
        anyhow::bail!("no second root was ever signed")
    }

    fn note(&mut self, real: &Authentic, sighting: &Sighting) -> Result<()> {
        let timestamp = self.wire.borrow().timestamp(real);
        self.put_sighting(real.digest(), timestamp, sighting);
        self.written(None)
    }

    fn pass(&mut self, cleared: &Cleared, material: Material) -> Result<()> {
        let is_a_new_auditor = self.judge().history.last_passed.is_none();
        let digest = cleared.timestamp().digest();
        let epoch = cleared.epoch();
        let timestamp = self.wire.borrow().timestamp(cleared.timestamp());
        self.put_sighting(digest, timestamp, cleared.sighting());
        self.stored.history = Arc::new(cleared.history().clone());
        if material.leaves.is_some() {
            self.stored.leaves = material.leaves;
            self.stored.snapshot = material.snapshot;
            self.wire.borrow_mut().stored_leaves = material.leaves;
        }
        if let Some(snapshot) = &cleared.passed().snapshot {
            self.stored.epochs_of_snapshots.insert(snapshot.digest(), epoch);
        }
        let is_signed = cleared.signable().is_some();
        if is_signed {
            self.stored.last_signed = Some(LastSigned { epoch, digest });
        }
        let is_this_one = |it: &Timestamp| Timestamp { signers: timestamp.signers, ..*it } == timestamp;
        let was_served_as_current = self.wire.borrow().served.iter().any(|served| match served {
            Served::ByMirror(it) => is_this_one(it),
            Served::ByPeer(it) => is_a_new_auditor && is_this_one(it),
            _ => false,
        });
        // What clients would get, which is not always what the auditor looked at.
        let snapshot = match timestamp.snapshot {
            Names::NoSnapshot => None,
            Names::ByHash(snapshot) => Some(snapshot),
            Names::ByVersion(_) => material.snapshot.or(self.stored.snapshot),
        };
        if is_signed {
            self.change_the_node(|node, root| node.sign(root, cleared, timestamp, snapshot));
        }
        self.written(Some(Event::Passed(Pass { timestamp, snapshot, is_signed, was_served_as_current })))
    }

    fn refuse(&mut self, conviction: &Conviction, material: Material) -> Result<()> {
        let timestamp = self.wire.borrow().timestamp(&conviction.timestamp);
        self.put_sighting(conviction.timestamp.digest(), timestamp, &conviction.sighting);
        self.change_the_node(|node, root| node.refuse(root, conviction.timestamp.digest()));
        let mut rival = None;
        if let Some((digest, sighting)) = &conviction.rival {
            let other = *rival.insert(self.stored.sightings[digest].0);
            self.put_sighting(*digest, other, sighting);
        }
        let snapshots =
            [material.snapshot, rival.and_then(|rival| self.wire.borrow().snapshot_served_for(rival))];
        self.written(Some(Event::Alarm { timestamp, rival, snapshots }))
    }
}
