//! What the auditor downloads: whatever the network and the thief choose, or the honest truth.

use std::{cell::RefCell, collections::BTreeSet, time::Duration};

use anyhow::Result;
use tuf_auditor_core::{
    audit::{
        Authentic, Comparison, FallenLeaf, PeerOffers, Policy, Rebuilt, SignedSnapshot, Trust, Violation,
    },
    digest::Digest,
    fault::{Cause, Checked},
    merkle::OwnedLeaf,
    remote::RootFile,
    round::{Gather, Subject},
    tuf::{self, Verified},
};

use super::{
    World,
    choices::Choices,
    documents::{Keys, Leaves, Names, RoleFile, Root, Snapshot, Timestamp, TreeKind},
    repository::Repository,
    signing::{merkle_root, real_root, real_snapshot, real_timestamp, signers_of},
    thief::Forgeries,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Forgery {
    Timestamp(Timestamp),
    Snapshot(Snapshot),
}

/// One answer of the network, for the story of a counter-example.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Served {
    Root(u8),
    ByMirror(Timestamp),
    ByPeer(Timestamp),
    AsOld(Timestamp),
    Snapshot(Snapshot),
    Role(RoleFile),
    CheckpointWithRoot(u8),
    /// By the other auditor.
    Signature {
        release: u8,
        is_replayed: bool,
    },
}

/// What the auditor's two sides share during a poll.
#[derive(Default)]
pub struct Wire {
    pub served: Vec<Served>,
    /// Whether leaves or a snapshot that the auditor asked for did not arrive.
    pub has_withheld: bool,
    /// The forgeries that the auditor has been shown in any poll.
    pub forged: BTreeSet<Forgery>,
    /// The last passed leaves, which the real gatherer reads from the store.
    pub stored_leaves: Option<Leaves>,
    /// Every timestamp that the auditor has had in this poll.
    pub timestamps: Vec<(Digest, Timestamp)>,
    pub snapshots: Vec<(Timestamp, Snapshot)>,
}

impl Wire {
    pub fn snapshot_served_for(&self, timestamp: Timestamp) -> Option<Snapshot> {
        self.snapshots.iter().rfind(|(named_by, _)| *named_by == timestamp).map(|&(_, snapshot)| snapshot)
    }

    pub fn timestamp(&self, real: &Authentic) -> Timestamp {
        let (_, body) = self.timestamps.iter().find(|(digest, _)| *digest == real.digest()).unwrap();
        Timestamp { signers: signers_of(real), ..*body }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Material {
    pub snapshot: Option<Snapshot>,
    pub leaves: Option<Leaves>,
    lacks_a_tile: bool,
}

pub struct Hostile<'a> {
    pub choices: &'a Choices,
    pub world: &'a World,
    pub forgeries: &'a Forgeries,
    /// The places of the releases that honest peers have signed last.
    pub peers_releases: &'a [u8],
}

pub struct Network<'a> {
    pub repository: &'a Repository,
    /// None once the network behaves.
    pub hostile: Option<Hostile<'a>>,
    pub wire: &'a RefCell<Wire>,
}

fn withheld<T>() -> Checked<T> {
    Err(Cause::MissingFile.because("withheld"))
}

impl Network<'_> {
    pub fn delivers(&self) -> bool {
        self.hostile.as_ref().is_none_or(|hostile| hostile.choices.yes())
    }

    fn root_of(&self, real: &tuf::Root) -> Root {
        self.repository.root(real.version() as u8)
    }

    fn may_forge_more(&self, hostile: &Hostile) -> bool {
        self.wire.borrow().forged.len() < hostile.world.forgeries
    }

    fn forged_timestamps(&self, hostile: &Hostile) -> Vec<Timestamp> {
        if self.may_forge_more(hostile) {
            return hostile.forgeries.timestamps.clone();
        }
        let timestamp =
            |forgery: &Forgery| if let Forgery::Timestamp(it) = forgery { Some(*it) } else { None };
        self.wire.borrow().forged.iter().filter_map(timestamp).collect()
    }

    /// Any timestamp that `fits` and that root accepts, or none. A network that behaves gives the last such release.
    fn timestamp(
        &self,
        trust: Trust,
        fits: impl Fn(u8) -> bool,
        how: fn(Timestamp) -> Served,
    ) -> Option<Authentic> {
        let root = self.root_of(trust.root);
        let mut honest =
            self.repository.releases.iter().map(|release| release.timestamp).filter(|it| fits(it.version));
        let chosen = match &self.hostile {
            None => honest.next_back()?,
            Some(hostile) => {
                let stripped =
                    |it: Timestamp| it.signers.subsets().map(move |signers| Timestamp { signers, ..it });
                let mut options = Vec::from_iter(honest.flat_map(stripped));
                let replays = options.len();
                options.extend(self.forged_timestamps(hostile).into_iter().filter(|it| fits(it.version)));
                let accepted = Vec::from_iter(
                    (0..options.len()).filter(|&place| root.timestamp.accepts(options[place].signers)),
                );
                let place = hostile.choices.one_or_none(&accepted)?;
                if place >= replays {
                    self.wire.borrow_mut().forged.insert(Forgery::Timestamp(options[place]));
                }
                options[place]
            }
        };
        let real = real_timestamp(chosen, root)?;
        let mut wire = self.wire.borrow_mut();
        wire.served.push(how(chosen));
        wire.timestamps.push((real.digest(), chosen));
        Some((*real).clone())
    }

    fn snapshot_of_version(&self, version: u8) -> Option<Snapshot> {
        let mut options = self.repository.snapshots();
        options.retain(|snapshot| snapshot.version == version);
        let Some(hostile) = &self.hostile else { return options.pop() };
        let forged =
            hostile.forgeries.snapshots.iter().filter(|it| it.version == version && it.signers != Keys::NONE);
        options.extend(forged.filter(|&&it| {
            self.may_forge_more(hostile) || self.wire.borrow().forged.contains(&Forgery::Snapshot(it))
        }));
        let chosen = hostile.choices.one_or_none(&options)?;
        if chosen.release.is_none() {
            self.wire.borrow_mut().forged.insert(Forgery::Snapshot(chosen));
        }
        Some(chosen)
    }

    /// Both sides' leaves for each name.
    fn pairs_with_history(&self, new: Leaves) -> Vec<(Option<OwnedLeaf>, Option<OwnedLeaf>)> {
        let Some(old) = self.wire.borrow().stored_leaves else { return Vec::new() };
        let app = |leaves: Leaves| Some(OwnedLeaf::new("app", leaves.app.into()));
        let lib = |leaves: Leaves| leaves.has_lib.then(|| OwnedLeaf::new("lib", 1));
        vec![(app(old), app(new)), (lib(old), lib(new))]
    }
}

impl Gather for Network<'_> {
    type Material = Material;

    fn elapsed(&self) -> Duration {
        Duration::ZERO
    }

    fn next_root(&self, root: &Verified<tuf::Root>, _: u64) -> Checked<Option<RootFile>> {
        let next = self.repository.roots.get(root.version() as usize).filter(|_| self.delivers());
        self.wire.borrow_mut().served.extend(next.map(|next| Served::Root(next.version)));
        Ok(next.map(|&next| ((*real_root(next)).clone(), String::new())))
    }

    fn earlier_roots(&self, root: &Verified<tuf::Root>) -> Checked<Vec<Verified<tuf::Root>>> {
        let earlier = &self.repository.roots[..root.version() as usize - 1];
        let hidden = self.hostile.as_ref().map_or(0, |hostile| hostile.choices.number(earlier.len() + 1));
        self.wire.borrow_mut().served.extend(earlier[hidden..].iter().map(|root| Served::Root(root.version)));
        Ok(earlier[hidden..].iter().map(|&root| (*real_root(root)).clone()).collect())
    }

    /// Nobody here has the root keys.
    fn twins_of(&self, _: &Verified<tuf::Root>, _: Option<&tuf::Root>) -> Vec<RootFile> {
        Vec::new()
    }

    fn timestamps(&self, trust: Trust) -> Checked<Vec<Authentic>> {
        let mirrors = self.hostile.as_ref().map_or(1, |hostile| hostile.world.mirrors);
        let offered =
            Vec::from_iter((0..mirrors).map_while(|_| self.timestamp(trust, |_| true, Served::ByMirror)));
        if offered.is_empty() { withheld() } else { Ok(offered) }
    }

    fn timestamps_of_peers(&self, trust: Trust) -> Result<PeerOffers> {
        let Some(hostile) = &self.hostile else { return Ok(PeerOffers::default()) };
        let lie = |_| self.timestamp(trust, |_| true, Served::ByPeer);
        let mut offers =
            PeerOffers { of_peers: (0..hostile.world.peers).map_while(lie).collect(), ..Default::default() };
        let root = self.root_of(trust.root);
        for &place in hostile.peers_releases {
            let release = self.repository.releases[usize::from(place)];
            // A peer that answers also gives its roots.
            if release.root > root.version || !self.delivers() {
                offers.silence = Some(Cause::Unreachable.because("cut off"));
                self.wire.borrow_mut().has_withheld = true;
            } else if let Some(real) = real_timestamp(release.timestamp, root) {
                let mut wire = self.wire.borrow_mut();
                wire.served.push(Served::ByPeer(release.timestamp));
                wire.timestamps.push((real.digest(), release.timestamp));
                offers.of_peers.push((*real).clone());
            }
        }
        Ok(offers)
    }

    fn old_timestamp(&self, version: u64, trust: Trust) -> Checked<Option<Authentic>> {
        let served =
            self.wire.borrow().served.iter().filter(|served| matches!(served, Served::AsOld(_))).count();
        if self.hostile.as_ref().is_some_and(|hostile| served == hostile.world.old_timestamps) {
            return Ok(None);
        }
        Ok(self.timestamp(trust, |found| u64::from(found) == version, Served::AsOld))
    }

    fn new_material(&self) -> Material {
        Material::default()
    }

    fn snapshot(&self, subject: Subject, material: &mut Material) -> Checked<SignedSnapshot> {
        let timestamp = self.wire.borrow().timestamp(subject.timestamp);
        material.snapshot = match timestamp.snapshot {
            Names::ByHash(snapshot) => self.delivers().then_some(snapshot),
            Names::ByVersion(version) => self.snapshot_of_version(version),
            Names::NoSnapshot => None,
        };
        self.wire.borrow_mut().has_withheld |= material.snapshot.is_none();
        let Some(snapshot) = material.snapshot else { return withheld() };
        self.wire.borrow_mut().served.push(Served::Snapshot(snapshot));
        self.wire.borrow_mut().snapshots.push((timestamp, snapshot));
        real_snapshot(snapshot, subject.timestamp, self.root_of(subject.trust.root))
    }

    fn leaves(&self, subject: Subject, material: &mut Material) -> Result<Checked<Rebuilt>> {
        let timestamp = self.wire.borrow().timestamp(subject.timestamp);
        let of_the_snapshot = material.snapshot.map(|snapshot| snapshot.leaves);
        let is_signed =
            material.snapshot.is_some_and(|it| self.root_of(subject.trust.root).snapshot.accepts(it.signers));
        material.lacks_a_tile = timestamp.tree_kind != TreeKind::Sorted && !self.delivers();
        material.leaves = match (timestamp.tree_kind, timestamp.snapshot) {
            (TreeKind::Sorted, Names::NoSnapshot) => timestamp.tree.filter(|_| self.delivers()),
            (TreeKind::Sorted, _) => of_the_snapshot,
            _ => of_the_snapshot.filter(|_| is_signed).or(timestamp.tree.filter(|_| !material.lacks_a_tile)),
        };
        self.wire.borrow_mut().has_withheld |= material.leaves.is_none();
        let Some(leaves) = material.leaves else { return Ok(withheld()) };
        let mut changes = Comparison::new(timestamp.version.into(), Policy::default());
        if timestamp.tree_kind == TreeKind::WrongPrefix {
            let root = subject.timestamp.merkle_root().map(tuf::MerkleRoot::hash);
            return Ok(Ok(Rebuilt { count: 2, root, disorder: Some(Violation::WrongShape), changes }));
        }
        for (old, new) in self.pairs_with_history(leaves) {
            changes.compare(old.as_ref().map(OwnedLeaf::view), new.as_ref().map(OwnedLeaf::view));
        }
        Ok(Ok(Rebuilt {
            count: 1 + u64::from(leaves.has_lib),
            root: Some(merkle_root(leaves)),
            disorder: None,
            changes,
        }))
    }

    /// Only a prefix tree shows that a leaf is gone.
    fn fallen_leaves(&self, subject: Subject, _: &mut Material) -> Result<Vec<FallenLeaf>> {
        let timestamp = self.wire.borrow().timestamp(subject.timestamp);
        let pairs = self.pairs_with_history(timestamp.tree.unwrap()).into_iter();
        let falls = |(old, new): &FallenLeaf| match new {
            Some(new) => new.version < old.version,
            None => timestamp.tree_kind != TreeKind::Sorted,
        };
        Ok(pairs
            .filter_map(|(old, new)| Some((old?, new)))
            .filter(|it| falls(it) && self.delivers())
            .collect())
    }

    /// Withholding a Merkle file has the same effect as withholding the leaves.
    fn merkle_files(&self, _: Subject, material: &mut Material) -> Result<Checked<()>> {
        self.wire.borrow_mut().has_withheld |= material.lacks_a_tile;
        Ok(if material.lacks_a_tile { withheld() } else { Ok(()) })
    }
}
