//! The answer for each file below a node's `metadata/` URL.

use super::{
    Address, KeptName, KeptNames, Release, RoleFile, RoleFiles, Serving, StoredFile, TargetsToKeep,
    VerifiedRoles,
};
use crate::{
    digest::Digest,
    limits::DEEPEST_JSON,
    quorum::Quorum,
    tuf::{FileName, Naming, Timestamp},
};

/// The URL query that asks a node for the release it has signed last, which its clients may not get yet. An export
/// ignores the query.
pub const LAST_SIGNED_QUERY: &str = "last-signed";

#[derive(Clone, Copy)]
pub enum Audience<'a> {
    Client {
        /// The [`Release::contents`] of the timestamp that this client was last given, if that was within a minute. The
        /// server tells clients apart by their connection or their forwarded address.
        begun: Option<Digest>,
        quorum: Option<&'a Quorum>,
    },
    /// Another auditor, or a client that counts signatures itself. It gets the release that was signed last, even if
    /// other clients do not get that yet.
    Peer,
}

pub enum MetadataAnswer<'a> {
    Timestamp(&'a Release),
    /// The node's copy of the root with this version. If the node has no copy yet, it must answer as in an outage,
    /// because "not found" would end a client's chain of roots.
    Root(u64),
    /// Like `Root`, but caches must ask again each time: `root.json` moves on to new versions, and a root from before
    /// the history began may be replaced by a better copy.
    ChangingRoot(u64),
    Snapshot(&'a StoredFile),
    Role(RoleSearch<'a>),
    Target(TargetSearch<'a>),
    /// A tile, from the tree of any release that is kept, or else from the repository. The client checks it against the
    /// hash in its name, so it does not matter who answers.
    Tile(Digest),
    /// The node has no copy, so the client is redirected. It is no worse off than without the node.
    Repository,
    NotFound(&'static str),
}

/// Where to look for a role's file. The first of `indexes` that has the role gives the file. If none does, the
/// repository may answer.
pub struct RoleSearch<'a> {
    pub indexes: Vec<&'a VerifiedRoles>,
    /// Some if the requested name is also that of a Merkle file which the node can write itself. It holds the file's
    /// role and the root of its tree.
    pub merkle_file: Option<(String, Digest)>,
    role: String,
    version: Option<u64>,
}

impl RoleSearch<'_> {
    /// Whether the client may be sent to the repository if no index has the role. It may not if the role is withheld.
    pub fn may_redirect(&self) -> bool {
        self.indexes.first().is_none_or(|roles| !roles.withheld.contains(&self.role))
    }

    pub fn find_in<'f>(&self, files: &'f RoleFiles) -> Option<&'f RoleFile> {
        files.of_role(&self.role).find(|file| self.version.is_none_or(|wanted| file.version == wanted))
    }
}

/// Where to look for a target. The first of `releases` that lists the target gives the file, if that is stored.
/// Otherwise the repository may answer.
pub struct TargetSearch<'a> {
    pub releases: Vec<Option<&'a TargetsToKeep>>,
    name: String,
}

impl TargetSearch<'_> {
    /// Finds the target among `names`, which are those of the release at `place` in `releases`. A name with a hash
    /// matches in any release. A name without one matches only in the first, which is the client's own release.
    pub fn find_in<'n>(&self, place: usize, names: &'n KeptNames) -> Option<&'n KeptName> {
        names
            .under_a_hash(&self.name)
            .or_else(|| names.under_its_plain_name(&self.name).filter(|_| place == 0))
    }
}

const NOT_KEPT: MetadataAnswer =
    MetadataAnswer::NotFound("no audited copy of this file is kept; begin again with timestamp.json");

impl Serving {
    /// `first_root` is the version of the root that seeded the history.
    pub fn answer(
        &self,
        address: &Address,
        audience: Audience,
        first_root: u64,
        now: jiff::Timestamp,
    ) -> MetadataAnswer<'_> {
        let (last_root, consistent) = match (audience, self.held_root) {
            (Audience::Peer, Some(held)) => (held.version, held.consistent),
            _ => self.last_root(now),
        };
        let file = address.joined();
        let last_root = last_root.max(first_root);
        match TopLevel::named(&file) {
            // A client that got this timestamp would keep its snapshot version as a floor, and would then refuse the
            // repository's recovery for good.
            Some(TopLevel::Timestamp)
                if matches!(audience, Audience::Client { .. }) && self.strands_clients(now) =>
            {
                MetadataAnswer::NotFound(
                    "the newest root refuses the last snapshot, and no release has followed it yet",
                )
            }
            Some(TopLevel::Timestamp) => match self.timestamp_for(audience) {
                Some(release) => MetadataAnswer::Timestamp(release),
                None => MetadataAnswer::NotFound("no timestamp is served yet; the report says why"),
            },
            Some(TopLevel::Root(None)) => MetadataAnswer::ChangingRoot(last_root),
            Some(TopLevel::Root(Some(version))) if version > last_root => {
                MetadataAnswer::NotFound("no such root has been verified")
            }

            Some(TopLevel::Root(Some(version))) if version < first_root => {
                MetadataAnswer::ChangingRoot(version)
            }
            Some(TopLevel::Root(Some(version))) => MetadataAnswer::Root(version),
            Some(TopLevel::Snapshot(version)) => self.snapshot(version, audience),
            // The repository's server might take this odd spelling for a top-level file, so it is not redirected as a
            // role would be.
            None if let Some(top_level) = address.lenient_name().as_deref().and_then(TopLevel::named) => {
                match top_level {
                    TopLevel::Snapshot(_) => self.snapshot_of_the_repository(),

                    TopLevel::Timestamp | TopLevel::Root(_) => NOT_KEPT,
                }
            }
            None if let Some(hash) = FileName::tile_at(&file) => MetadataAnswer::Tile(hash),
            None if address.is_a_target() => {
                let releases =
                    self.releases_for(audience).into_iter().map(Release::targets_to_keep).collect();
                let parts = file.split('/').skip(1).filter(|part| !part.is_empty());
                MetadataAnswer::Target(TargetSearch { releases, name: Vec::from_iter(parts).join("/") })
            }
            None => self.role(&file, audience, Naming { consistent }),
        }
    }

    /// Whether clients get no timestamp, because the root that they get refuses the snapshot of the chosen release.
    pub fn strands_clients(&self, now: jiff::Timestamp) -> bool {
        let has_the_newest_root = self.held_root.is_none_or(|held| self.last_root(now).0 == held.version);
        self.has_a_revoked_snapshot && has_the_newest_root
    }

    fn timestamp_for(&self, audience: Audience) -> Option<&Release> {
        match audience {
            Audience::Client { quorum, .. } => self.served(quorum),
            Audience::Peer => self.newest(),
        }
    }

    /// The releases that a request may be about, with the likeliest first.
    fn releases_for(&self, audience: Audience) -> Vec<&Release> {
        let mut releases = match audience {
            Audience::Client { .. } => Vec::from_iter(self.chosen().into_iter().chain(&self.before)),
            Audience::Peer => self.candidates.iter().rev().chain(&self.before).collect(),
        };
        if let Audience::Client { begun: Some(begun), .. } = audience {
            releases.sort_by_key(|release| release.contents() != Some(begun));
        }
        // Only releases of one epoch are searched. A new epoch may use a version again, and the old file of that
        // version may be the very one that the repository is recovering from.
        let epoch = releases.first().map(|release| release.epoch);
        releases.retain(|release| Some(release.epoch) == epoch);
        releases
    }

    fn snapshot(&self, version: Option<u64>, audience: Audience) -> MetadataAnswer<'_> {
        let mut snapshots = self.releases_for(audience).into_iter().map(|release| release.snapshot.as_ref());
        let kept = match version {
            None => snapshots.next().flatten(),
            Some(version) => snapshots.flatten().find(|it| it.signed.version() == version),
        };
        kept.map_or_else(
            || self.snapshot_of_the_repository(),
            |snapshot| MetadataAnswer::Snapshot(&snapshot.file),
        )
    }

    /// The answer for a snapshot of which the node has no copy. The client is redirected only if every signed timestamp
    /// has had hashes of its snapshot. Without them, a thief of the snapshot key could answer with any snapshot.
    fn snapshot_of_the_repository(&self) -> MetadataAnswer<'_> {
        if self.has_named_loosely { NOT_KEPT } else { MetadataAnswer::Repository }
    }

    fn role(&self, file: &str, audience: Audience, naming: Naming) -> MetadataAnswer<'_> {
        let Some(stem) = file.strip_suffix(".json") else { return MetadataAnswer::Repository };
        let mut releases = self.releases_for(audience);
        // A role's own name may start with a number, so a leading number is a version only with consistent snapshots.
        let (version, role) = match split_version(stem) {
            (None, _) if naming.consistent => return MetadataAnswer::Repository,
            versioned if naming.consistent => versioned,
            _ => {
                releases.truncate(1);
                (None, stem)
            }
        };
        // A thief may delete the repository's Merkle files, and whoever counts on this auditor's release must still get
        // them. So the node writes them for peers from its own tree.
        let merkle_file =
            role.strip_suffix("-snapshot").filter(|_| matches!(audience, Audience::Peer)).and_then(|role| {
                let timestamp = Timestamp::parse(self.newest()?.timestamp.as_bytes(), DEEPEST_JSON).ok()?;
                let root = timestamp
                    .sorted_root()
                    .filter(|_| version.is_none_or(|it| it == timestamp.tree_version()))?;
                Some((role.to_owned(), root))
            });
        let indexes = releases.into_iter().filter_map(|release| release.roles.as_ref()).collect();
        MetadataAnswer::Role(RoleSearch { indexes, merkle_file, role: role.to_owned(), version })
    }
}

/// The files that decide what a client installs, with the version in their names.
enum TopLevel {
    Timestamp,
    Root(Option<u64>),
    Snapshot(Option<u64>),
}

impl TopLevel {
    fn named(file: &str) -> Option<Self> {
        match split_version(file) {
            (None, "timestamp.json") => Some(Self::Timestamp),
            (version, "root.json") => Some(Self::Root(version)),
            (version, "snapshot.json") => Some(Self::Snapshot(version)),
            _ => None,
        }
    }
}

fn split_version(name: &str) -> (Option<u64>, &str) {
    match name.split_once('.').map(|(version, rest)| (version.parse(), rest)) {
        Some((Ok(version), rest)) => (Some(version), rest),
        _ => (None, name),
    }
}
