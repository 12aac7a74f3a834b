//! What a node does for its clients, as events for the real state machine. The order is that of `src/node/poll/auditor.rs`.

use std::collections::BTreeMap;

use tuf_auditor_core::{
    audit::{Authentic, Cleared},
    digest::Digest,
    serving::{Audited, Blob, Event, PageRef, StoredFile, StoredSnapshot, VerifiedRoles},
    tuf::{Delegate, KeySet},
};

use super::{
    documents::{RoleFile, Root, Snapshot, Timestamp},
    machine::Machine,
    repository::Repository,
    signing::{NODE, OTHER_AUDITOR, fingerprint, merkle_root, real_root, signature},
    worlds::NodePlan,
};

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Node {
    pub plan: NodePlan,
    pub machine: Machine,
    pub first_root: u8,
    pub signed: BTreeMap<Digest, Signed>,
    last_deep_audit: Option<DeepAudit>,
    /// The newest root that its quorum has told it of.
    pub quorums_root: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct Signed {
    pub timestamp: Timestamp,
    pub snapshot: Option<Snapshot>,
    /// The node's root then.
    pub root: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
struct DeepAudit {
    tree: Digest,
    epoch: u64,
    /// With the root that it was verified against. None if it could not be had.
    file: Option<(RoleFile, Root)>,
}

impl Signed {
    /// The file that the honest repository has for it.
    pub fn role_file(&self, repository: &Repository) -> Option<RoleFile> {
        let place = self.snapshot.map_or(self.timestamp.release, |snapshot| snapshot.release)?;
        Some(repository.releases[usize::from(place)].role_file)
    }

    fn tree(&self) -> Digest {
        merkle_root(self.snapshot.map(|snapshot| snapshot.leaves).or(self.timestamp.tree).unwrap())
    }
}

/// The small world has no pages, so a file's page number spells out the file.
fn stored(bytes: [u8; 8]) -> StoredFile {
    StoredFile::new(Blob(vec![PageRef { id: u64::from_be_bytes(bytes), checksum: 0 }]), &bytes)
}

pub fn stored_snapshot(Snapshot { version, leaves, signers, release }: Snapshot) -> StoredFile {
    let [high, low] = signers.0.to_be_bytes();
    stored([0, 0, version, leaves.app, leaves.has_lib.into(), high, low, release.unwrap_or(u8::MAX)])
}

pub fn role_file_in(roles: &VerifiedRoles) -> Option<RoleFile> {
    let [is_there, version, targets_key, release, ..] = roles.index.0[0].id.to_be_bytes();
    (is_there == 1).then_some(RoleFile { version, targets_key, release })
}

impl DeepAudit {
    fn real(self) -> VerifiedRoles {
        let index =
            self.file.map_or([0; 8], |(it, _)| [1, it.version, it.targets_key, it.release, 0, 0, 0, 0]);
        VerifiedRoles {
            tree: Some(self.tree),
            epoch: self.epoch,
            index: stored(index).blob,
            failures: self.file.is_none().then(|| Digest::of("targets")),
            top_level: self.file.map(|(_, root)| Delegate::top_level(&real_root(root)).identity()),
            has_merkle_files: false,
            other_bins_are_empty: false,
            withheld: Vec::new(),
            targets_to_keep: None,
        }
    }
}

impl Node {
    pub fn new(plan: NodePlan, root: Root) -> Self {
        let machine = Machine::new();
        let signed = BTreeMap::new();
        let mut node =
            Self { plan, machine, first_root: root.version, signed, last_deep_audit: None, quorums_root: 0 };
        node.end_a_step(root, None);
        node
    }

    pub fn take_a_root(&mut self, root: Root) {
        self.machine.step(root, self.plan, "root", || Event::NewRoot);
    }

    pub fn sign(&mut self, root: Root, cleared: &Cleared, timestamp: Timestamp, snapshot: Option<Snapshot>) {
        let signed = Signed { timestamp, snapshot, root: root.version };
        let last_roles = self.last_deep_audit;
        self.signed.insert(cleared.timestamp().digest(), signed);
        let passed = &cleared.passed().snapshot;
        let last_passed = cleared.history().last_passed;
        let key = ("signed", signed, cleared.source() as u8, passed, last_passed, last_roles);
        self.machine.step(root, self.plan, key, || {
            let mut envelope = cleared.timestamp().envelope.clone();
            envelope.merge_signatures([signature(NODE, &envelope)]);
            let snapshot = passed
                .clone()
                .zip(snapshot)
                .map(|(signed, it)| StoredSnapshot { signed, file: stored_snapshot(it) });
            let audited = Audited {
                cleared,
                tree: Some(signed.tree()),
                tiles: None,
                snapshot,
                last_roles: last_roles.map(DeepAudit::real),
            };
            Event::Signed(audited, envelope.to_json())
        });
    }

    pub fn refuse(&mut self, root: Root, timestamp: Digest) {
        self.machine.step(root, self.plan, ("refused", timestamp), || Event::Refused(timestamp));
    }

    pub fn see_again(&mut self, root: Root, current: &Authentic) {
        let key = ("shown", current.digest(), current.signers());
        self.machine
            .step(root, self.plan, key, || Event::Shown { current, own: signature(NODE, &current.envelope) });
    }

    pub fn hear_of_a_root(&mut self, root: Root, version: u8) {
        self.quorums_root = self.quorums_root.max(version);
        let event = || Event::AuditorHasRoot { key: fingerprint(OTHER_AUDITOR), version: version.into() };
        self.machine.step(root, self.plan, ("their root", version), event);
    }

    pub fn get_the_other_auditors_signature(&mut self, root: Root, timestamp: &Authentic) {
        let key = fingerprint(OTHER_AUDITOR);
        let digest = timestamp.digest();
        self.machine.step(root, self.plan, ("answered", digest), || Event::Answered {
            timestamp: digest,
            signatures: vec![(key, signature(OTHER_AUDITOR, &timestamp.envelope).sig)],
            vouchers: KeySet::from([key]),
            outdated_by: KeySet::new(),
        });
    }

    /// A file that the last deep audit of this epoch has verified needs no `download`.
    pub fn audit_deeply(
        &mut self,
        root: Root,
        release: Signed,
        epoch: u64,
        download: impl FnOnce() -> Option<RoleFile>,
    ) {
        let last = self.last_deep_audit.filter(|last| (last.tree, last.epoch) == (release.tree(), epoch));
        let is_accepted = |file: &RoleFile| file.targets_key == root.targets_key;
        let kept = last.and_then(|last| last.file).filter(|(file, _)| is_accepted(file));
        let file = kept.or_else(|| Some((download().filter(is_accepted)?, root)));
        let audit = *self.last_deep_audit.insert(DeepAudit { tree: release.tree(), epoch, file });
        self.machine.step(root, self.plan, ("roles", audit), || Event::RolesVerified(audit.real()));
    }

    pub fn end_a_step(&mut self, root: Root, current: Option<Digest>) {
        self.machine.step(root, self.plan, ("polled", current), || Event::Polled { current });
    }
}
