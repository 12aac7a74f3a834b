//! A client of the node that follows the specification's workflow and keeps nothing. It starts from the first root.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::{LazyLock, RwLock},
};

use tuf_auditor_core::serving::{self, Address, Audience, Binding, MetadataAnswer, RoleFiles};

use super::{
    documents::{Keys, Leaves, Names, RoleFile, Root, Snapshot},
    machine::NOW,
    node::{Node, Signed, role_file_in, stored_snapshot},
    repository::Repository,
    signing::{Cache, auditors_in, cached, signers_in},
};

/// What a client has accepted.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub root: Root,
    pub release: Signed,
    pub leaves: Leaves,
    /// None if the node leaves it to the repository.
    pub role_file: Option<RoleFile>,
}

struct Client<'a> {
    node: &'a Node,
    repository: &'a Repository,
}

/// Every update that can succeed, whatever the repository's server answers where the node leaves a file to it.
pub fn updates(node: &Node, repository: &Repository) -> Vec<Update> {
    static CACHE: Cache<u64, Vec<Update>> = LazyLock::new(RwLock::default);
    let mut hasher = DefaultHasher::new();
    (node, &repository.roots, repository.snapshots()).hash(&mut hasher);
    let client = Client { node, repository };
    cached(&CACHE, hasher.finish(), || {
        client.ends_of_the_chain().into_iter().flat_map(|root| client.updates_under(root)).collect()
    })
}

impl<'a> Client<'a> {
    fn get(&self, file: &str) -> MetadataAnswer<'a> {
        let audience = Audience::Client { begun: None, quorum: self.node.plan.quorum() };
        self.node.machine.serving.answer(
            &Address::parse(file).unwrap(),
            audience,
            self.node.first_root.into(),
            NOW,
        )
    }

    /// Section 5.3. A node that lacks an earlier root makes the client fail, which breaks no property here.
    fn ends_of_the_chain(&self) -> Vec<Root> {
        let mut ends = Vec::new();
        for &root in &self.repository.roots {
            let next = self.get(&format!("{}.root.json", root.version + 1));
            if !matches!(next, MetadataAnswer::Root(_) | MetadataAnswer::ChangingRoot(_)) {
                ends.push(root);
            }
            if !matches!(
                next,
                MetadataAnswer::Root(_) | MetadataAnswer::ChangingRoot(_) | MetadataAnswer::Repository
            ) {
                break;
            }
        }
        ends
    }

    /// Sections 5.4 to 5.6.
    fn updates_under(&self, root: Root) -> Vec<Update> {
        let MetadataAnswer::Timestamp(served) = self.get("timestamp.json") else { return Vec::new() };
        let release = self.node.signed[&served.timestamp_sha256];
        let signers = signers_in(&served.timestamp);
        let keys = Keys(signers.iter().filter(|&&key| key < 16).map(|key| 1 << key).sum());
        let auditors = auditors_in(root).filter(|key| signers.contains(key)).count() as u32;
        if root.is_expired
            || keys.among(root.timestamp.keys).count() + auditors
                < root.timestamp.threshold + u32::from(root.auditors)
        {
            return Vec::new();
        }
        let snapshots = self.snapshots(release).into_iter().filter(|it| root.snapshot.accepts(it.signers));
        let leaves = match release.timestamp.snapshot {
            Names::NoSnapshot => Vec::from_iter(release.timestamp.tree),
            _ => snapshots.map(|snapshot| snapshot.leaves).collect(),
        };
        let update = |leaves: Leaves| Update { root, release, leaves, role_file: self.role_file(leaves.app) };
        let is_accepted =
            |update: &Update| update.role_file.is_none_or(|file| file.targets_key == root.targets_key);
        leaves.into_iter().map(update).filter(is_accepted).collect()
    }

    fn snapshots(&self, release: Signed) -> Vec<Snapshot> {
        let (version, mut snapshots) = match release.timestamp.snapshot {
            Names::NoSnapshot => return Vec::new(),
            Names::ByHash(only) => (only.version, vec![only]),
            Names::ByVersion(version) => {
                (version, [self.repository.snapshots(), Vec::from_iter(release.snapshot)].concat())
            }
        };
        match self.get(&format!("{version}.snapshot.json")) {
            MetadataAnswer::Snapshot(file) => {
                snapshots.retain(|&snapshot| stored_snapshot(snapshot) == *file)
            }
            MetadataAnswer::Repository => snapshots.retain(|snapshot| snapshot.version == version),
            _ => snapshots.clear(),
        }
        snapshots
    }

    fn role_file(&self, version: u8) -> Option<RoleFile> {
        let MetadataAnswer::Role(search) = self.get(&format!("{version}.targets.json")) else { return None };
        search.indexes.iter().find_map(|roles| {
            let file = role_file_in(roles)?;
            let index = RoleFiles::new(vec![serving::RoleFile {
                role: "targets".into(),
                version: file.version.into(),
                leaf: roles.tree?,
                delegate: roles.top_level,
                file: serving::StoredFile::new(roles.index.clone(), &[]),
                binding: Binding::default(),
                summary: None,
            }]);
            search.find_in(&index).map(|_| file)
        })
    }
}
