//! Every short history of an honest repository.
//!
//! The network can hide and delay anything, so it loses nothing if the whole history is written before the first
//! poll.

use super::documents::{Keys, Leaves, Names, Role, RoleFile, Root, Shape, Snapshot, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyChange {
    Keep,
    /// The first half of a gentle rotation.
    Add,
    /// The second half: the oldest key goes.
    Retire,
    ReplaceAll,
    /// Adds a key and raises the threshold, as for an auditor.
    Require,
    ReplaceOldest,
    ReplaceNewest,
}

/// What the honest repository may do.
#[derive(Clone)]
pub struct Plan {
    /// How many keys the first root gives the timestamp role and the snapshot role.
    pub keys: (u32, u32),
    pub first_timestamp_threshold: u32,
    pub first_root_is_expired: bool,
    /// What a root may do to the timestamp role and to the snapshot role.
    pub changes: Vec<(KeyChange, KeyChange)>,
    /// Whether a root may replace the targets key, and nothing else.
    pub rotates_the_targets_key: bool,
    pub auditors_in_root: u8,
    pub new_roots: usize,
    pub releases: usize,
    pub shapes: &'static [Shape],
    pub changes_of_shape: usize,
    /// Whether releases may have more signatures than they need, which the network can strip.
    pub spare_signatures: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    /// A new timestamp for the same leaves.
    Refresh,
    Raise,
    /// After a revocation: a role falls and another goes.
    Fall,
    /// The same, and the timestamp and the snapshot start again at version 1.
    FallAndRenumber,
}

#[derive(Clone, Copy, Debug)]
pub struct Release {
    /// The version of the newest root when it was made.
    pub root: u8,
    pub content: Content,
    pub shape: Shape,
    pub timestamp: Timestamp,
    /// The newest, even if the timestamp names none.
    pub snapshot: Snapshot,
    pub leaves: Leaves,
    pub role_file: RoleFile,
}

impl Release {
    pub fn falls(&self) -> bool {
        matches!(self.content, Content::Fall | Content::FallAndRenumber)
    }

    /// Whether a client with this root would take it.
    pub fn is_accepted_by(&self, root: Root) -> bool {
        root.timestamp.accepts(self.timestamp.signers)
            && (self.shape.is_a_tree_alone() || root.snapshot.accepts(self.snapshot.signers))
    }
}

#[derive(Clone, Debug)]
pub struct Repository {
    pub roots: Vec<Root>,
    pub releases: Vec<Release>,
    /// The root versions with which enough keys had gone to sign alone.
    pub timestamp_revocations: Vec<u8>,
    pub snapshot_revocations: Vec<u8>,
}

impl Repository {
    pub fn all(plan: &Plan) -> Vec<Self> {
        let role =
            |first_key: u16, count: u32| Role { keys: Keys(first_key * ((1 << count) - 1)), threshold: 1 };
        let first = Root {
            version: 1,
            timestamp: Role { threshold: plan.first_timestamp_threshold, ..role(1, plan.keys.0) },
            snapshot: role(0x100, plan.keys.1),
            targets_key: 0,
            auditors: plan.auditors_in_root,
            is_expired: plan.first_root_is_expired,
        };
        let empty = Self {
            roots: vec![first],
            releases: Vec::new(),
            timestamp_revocations: Vec::new(),
            snapshot_revocations: Vec::new(),
        };
        let mut all = Vec::new();
        let mut unexpanded = empty.after_a_release(plan);
        while let Some(repository) = unexpanded.pop() {
            if repository.releases.len() < plan.releases {
                unexpanded.extend(repository.after_a_release(plan));
            }
            if repository.roots.len() <= plan.new_roots {
                unexpanded.extend(plan.changes.iter().filter_map(|&change| repository.after_a_root(change)));
                if plan.rotates_the_targets_key {
                    unexpanded.push(repository.after_a_new_targets_key());
                }
            }
            all.push(repository);
        }
        all
    }

    pub fn root(&self, version: u8) -> Root {
        self.roots[version as usize - 1]
    }

    pub fn last_root(&self) -> Root {
        self.roots[self.roots.len() - 1]
    }

    pub fn last_release(&self) -> &Release {
        &self.releases[self.releases.len() - 1]
    }

    pub fn revokes_timestamp_keys(&self, after: u8, up_to: u8) -> bool {
        self.timestamp_revocations.iter().any(|&root| after < root && root <= up_to)
    }

    pub fn revokes_snapshot_keys(&self, after: u8, up_to: u8) -> bool {
        self.snapshot_revocations.iter().any(|&root| after < root && root <= up_to)
    }

    /// Whether there is a new root, and each replaces every timestamp key and every snapshot key, as the manual advises.
    pub fn only_replaces_all_online_keys(&self) -> bool {
        let online = |root: &Root| root.timestamp.keys.with(root.snapshot.keys);
        self.roots.len() > 1
            && self.roots.array_windows().all(|[old, new]| online(old).among(online(new)) == Keys::NONE)
    }

    pub fn all_keys(&self) -> Keys {
        self.roots
            .iter()
            .fold(Keys::NONE, |keys, root| keys.with(root.timestamp.keys).with(root.snapshot.keys))
    }

    /// The same history, with a fresh timestamp at its end.
    pub fn refreshed(&self) -> Self {
        let last = self.last_release();
        let release =
            self.release(Content::Refresh, last.shape, last.timestamp.signers, last.snapshot.signers);
        self.with(release)
    }

    fn after_a_root(&self, (timestamp, snapshot): (KeyChange, KeyChange)) -> Option<Self> {
        let last = self.last_root();
        let root = Root {
            version: last.version + 1,
            timestamp: change(last.timestamp, timestamp, Keys::OF_TIMESTAMPS.without(self.all_keys()))?,
            snapshot: change(last.snapshot, snapshot, Keys::OF_SNAPSHOTS.without(self.all_keys()))?,
            is_expired: false,
            ..last
        };
        let revokes = |since: &[u8], role: fn(&Root) -> Role| {
            let mut earlier =
                self.roots.iter().filter(|earlier| since.iter().all(|&it| it <= earlier.version));
            earlier.any(|earlier| role(earlier).accepts(role(earlier).keys.without(role(&root).keys)))
        };
        let mut next = self.clone();
        if revokes(&self.timestamp_revocations, |root| root.timestamp) {
            next.timestamp_revocations.push(root.version);
        }
        if revokes(&[&self.snapshot_revocations[..], &self.timestamp_revocations].concat(), |root| {
            root.snapshot
        }) {
            next.snapshot_revocations.push(root.version);
        }
        next.roots.push(root);
        Some(next)
    }

    fn after_a_new_targets_key(&self) -> Self {
        let mut next = self.clone();
        let last = self.last_root();
        next.roots.push(Root { version: last.version + 1, targets_key: last.targets_key + 1, ..last });
        next
    }

    fn after_a_release(&self, plan: &Plan) -> Vec<Self> {
        let root = self.last_root();
        let mut next = Vec::new();
        let signers = |role: Role| {
            let is_enough = move |keys: &Keys| {
                keys.count() == role.threshold || (plan.spare_signatures && role.accepts(*keys))
            };
            role.keys.subsets().filter(is_enough)
        };
        for &shape in plan.shapes {
            let shapes = Vec::from_iter(self.releases.iter().map(|release| release.shape).chain([shape]));
            if shapes.array_windows().filter(|[before, after]| before != after).count()
                > plan.changes_of_shape
            {
                continue;
            }
            for content in self.contents(shape) {
                let mut releases: Vec<Release> = Vec::new();
                for timestamp_keys in signers(root.timestamp) {
                    for snapshot_keys in signers(root.snapshot) {
                        let release = self.release(content, shape, timestamp_keys, snapshot_keys);
                        let same = |other: &Release| {
                            (other.timestamp, other.snapshot) == (release.timestamp, release.snapshot)
                        };
                        if !releases.iter().any(same) {
                            releases.push(release);
                        }
                    }
                }
                next.extend(releases.into_iter().map(|release| self.with(release)));
            }
        }
        next
    }

    /// Versions may fall in the first release after a revocation, as they may for a TUF client (5.3.11).
    fn contents(&self, shape: Shape) -> Vec<Content> {
        let Some(last) = self.releases.last() else { return vec![Content::Raise] };
        if last.role_file.targets_key != self.last_root().targets_key {
            return vec![Content::Raise];
        }
        let root = self.last_root().version;
        let by_snapshot = !last.shape.has_a_tree()
            && !shape.is_a_tree_alone()
            && self.revokes_snapshot_keys(last.root, root);
        if by_snapshot || self.revokes_timestamp_keys(last.root, root) {
            vec![Content::Refresh, Content::Raise, Content::Fall, Content::FallAndRenumber]
        } else {
            vec![Content::Refresh, Content::Raise]
        }
    }

    fn release(&self, content: Content, shape: Shape, timestamp_keys: Keys, snapshot_keys: Keys) -> Release {
        let last = self.releases.last();
        let root = self.last_root();
        let place = Some(self.releases.len() as u8);
        let before = last.map_or(Leaves { app: 1, has_lib: true }, |last| last.leaves);
        let leaves = match content {
            Content::Refresh => before,
            Content::Raise => Leaves { app: before.app + 1, ..before },
            Content::Fall | Content::FallAndRenumber => Leaves { app: 1, has_lib: false },
        };
        let (last_timestamp, last_snapshot) = match last {
            Some(last) if content != Content::FallAndRenumber => {
                (last.timestamp.version, Some(last.snapshot))
            }
            _ => (0, None),
        };
        let snapshot = match last_snapshot {
            Some(same) if content == Content::Refresh && root.snapshot.accepts(same.signers) => same,
            _ => Snapshot {
                version: last_snapshot.map_or(1, |last| last.version + 1),
                leaves,
                signers: if shape.is_a_tree_alone() { Keys::NONE } else { snapshot_keys },
                release: place,
            },
        };
        let timestamp = Timestamp {
            version: last_timestamp + 1,
            snapshot: shape.name(snapshot),
            tree: shape.has_a_tree().then_some(leaves),
            tree_kind: shape.tree_kind(),
            signers: timestamp_keys,
            release: place,
        };
        let role_file = match last {
            Some(last) if content == Content::Refresh => last.role_file,
            _ => RoleFile {
                version: leaves.app,
                targets_key: root.targets_key,
                release: self.releases.len() as u8,
            },
        };
        Release { root: root.version, content, shape, timestamp, snapshot, leaves, role_file }
    }

    fn with(&self, release: Release) -> Self {
        let mut next = self.clone();
        next.releases.push(release);
        next
    }

    /// The snapshots that were published.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        let named = self.releases.iter().filter(|release| release.timestamp.snapshot != Names::NoSnapshot);
        let mut snapshots = Vec::from_iter(named.map(|release| release.snapshot));
        snapshots.dedup();
        snapshots
    }
}

/// None if the role cannot change in that way.
fn change(role: Role, change: KeyChange, unused: Keys) -> Option<Role> {
    let first = |keys: Keys, count: u32| {
        keys.numbers().take(count as usize).fold(Keys::NONE, |all, number| all.with(Keys(1 << number)))
    };
    let oldest = first(role.keys, 1);
    let new = first(unused, 1);
    let all_but_the_newest = first(role.keys, role.keys.count() - 1);
    match change {
        KeyChange::Keep => Some(role),
        KeyChange::Add => Some(Role { keys: role.keys.with(new), ..role }),
        KeyChange::Retire if role.keys.count() > role.threshold => {
            Some(Role { keys: role.keys.without(oldest), ..role })
        }
        KeyChange::ReplaceAll => Some(Role { keys: first(unused, role.threshold), ..role }),
        KeyChange::Require => Some(Role { keys: role.keys.with(new), threshold: role.threshold + 1 }),
        KeyChange::ReplaceOldest => Some(Role { keys: role.keys.without(oldest).with(new), ..role }),
        KeyChange::ReplaceNewest if role.keys.count() > 1 => {
            Some(Role { keys: all_but_the_newest.with(new), ..role })
        }
        KeyChange::Retire | KeyChange::ReplaceNewest => None,
    }
}
