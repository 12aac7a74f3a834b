//! Makes the judge's rulings durable. It is the only caller of `Signer::countersign`.

mod changes;
mod incidents;
mod proof;
mod served;

use std::{ops::Range, sync::Arc};

use anyhow::{Context, Result};
use tuf_auditor_core::{
    audit::{
        Authentic, Cleared, Conviction, Findings, Judge, Judgement, LastSigned, Revision, Sighting, Trust,
        ViolationProof,
    },
    digest::Digest,
    limits::DEEPEST_JSON,
    remote::RootFile,
    round::Memory,
    serving::{Audited, Event, Setup},
    tuf::{KeySet, Root, Verified},
};

use super::{clock::Clock, gather::Material};
use crate::{
    node::{Repository, Settings},
    signer::{LogEntry, Signer},
    store::{FORMAT, Head, Leaves, Store, Transaction, Tree, Writer},
};

pub struct Committer<'a> {
    repository: &'a Repository,
    pub writer: &'a Writer<'a>,
    store: &'a Store,
    signer: &'a Signer,
    settings: &'a Settings,
    clock: &'a Clock,
    poll_started: jiff::Timestamp,
    root: &'a mut Verified<Root>,
    /// The head as of this committer's creation or last commit. Others may commit meanwhile, for example to note a
    /// message as sent, but nothing that a ruling depends on.
    head: Arc<Head>,
    /// The sequence number of the first entry that this poll adds to the record of changes.
    first_entry: u64,
    own_keys: KeySet,
    auditors: KeySet,
}

impl<'a> Committer<'a> {
    pub fn new(
        repository: &'a Repository,
        writer: &'a Writer<'a>,
        signer: &'a Signer,
        clock: &'a Clock,
        poll_started: jiff::Timestamp,
        root: &'a mut Verified<Root>,
    ) -> Self {
        let store = &*repository.store;
        let settings = &repository.settings;
        let head = store.head();
        Self {
            repository,
            writer,
            store,
            signer,
            settings,
            clock,
            poll_started,
            root,
            first_entry: head.changes.last + 1,
            own_keys: head.own_keys(),
            auditors: head.auditor_keys(&settings.co_auditors),
            head,
        }
    }

    fn commit(&mut self, change: impl FnOnce(&Self, &mut Transaction) -> Result<()>) -> Result<()> {
        self.writer.commit(|transaction| change(self, transaction))?;
        let epoch_before = self.epoch();
        self.head = self.store.head();
        if self.epoch() > epoch_before {
            tracing::info!(epoch = self.epoch(), "the repository rotated its keys, so history starts again");
        }
        Ok(())
    }

    fn setup(&self) -> Setup<'_> {
        self.repository.setup(self.root)
    }

    fn epoch(&self) -> u64 {
        self.head.history.epoch.name
    }
}

impl<'a> Memory for Committer<'a> {
    type Material = Material<'a>;

    /// History, the leaves, the attestation and the signature are one commit.
    fn pass(&mut self, cleared: &Cleared, mut material: Material) -> Result<()> {
        let snapshot = self.snapshot_of(cleared, &mut material)?;
        let Material { mut draft, tree, role_changes, .. } = material;
        let timestamp = cleared.timestamp();
        let mut leaves = None;
        // No tree was rebuilt if the judge found the contents unchanged. The stored leaves then stay.
        if let Some(tree) = &tree {
            let snapshot = match &snapshot {
                Some(snapshot) if timestamp.is_plain() => Some(snapshot.file.blob.clone()),
                _ => None,
            };
            let earlier_snapshot = match (&self.head.leaves, timestamp.snapshot()) {
                (Some(old), None) => old.last_plain_snapshot().cloned(),
                _ => None,
            };
            leaves = Some((
                tree,
                Leaves { format: FORMAT, index: draft.put_index(tree)?, snapshot, earlier_snapshot },
            ));
        }
        let passed_tree = tree.clone().or(self.store.tree()?);
        let tree_root = passed_tree.as_ref().and_then(Tree::root);
        let tiles = passed_tree.as_ref().and_then(Tree::tiles).cloned();
        self.commit(|this, transaction| {
            transaction.keep(draft);
            if let Some((tree, leaves)) = leaves {
                transaction.replace_leaves(tree, leaves)?;
            }
            transaction.pass(cleared, snapshot.clone())?;
            this.record_the_release(transaction, cleared, role_changes)?;
            if let Some(signable) = cleared.signable() {
                let issued_at = this.clock.signing_time(this.store)?;
                let known_since =
                    this.store.status().awaited.known_since(timestamp.version()).unwrap_or(this.poll_started);
                let entry = LogEntry {
                    repository: &this.settings.name,
                    after: &this.store.head(),
                    known_since,
                    issued_at,
                };
                let pending = this.signer.countersign(&signable, &entry, this.root)?;
                let audited = Audited {
                    cleared,
                    tree: tree_root,
                    tiles,
                    snapshot,
                    last_roles: this.head.roles.clone(),
                };
                transaction.append_to_log(pending, audited, &this.setup())?;
            }
            Ok(())
        })
    }

    fn refuse(&mut self, conviction: &Conviction, material: Material) -> Result<()> {
        let proofs = proof::collect(self.store, conviction, &material)?;
        // Only one draft may write at a time, so the refused tree's draft is dropped before the evidence is written.
        drop(material);
        let timestamp = &conviction.timestamp;
        let incidents =
            self.prepare_incidents(timestamp.version(), timestamp.digest(), &conviction.findings, proofs)?;
        self.commit(|this, transaction| {
            let rival = conviction.rival.iter().map(|(digest, sighting)| (*digest, sighting));
            for (digest, sighting) in [(timestamp.digest(), &conviction.sighting)].into_iter().chain(rival) {
                transaction.put_sighting(timestamp.version(), digest, sighting)?;
                if let Judgement::Refused(_) = sighting.outcome {
                    transaction.tell(Event::Refused(digest), &this.setup());
                }
            }
            incidents.open(transaction)
        })
    }

    /// The root and the reset that it may bring are one commit.
    fn take_root(&mut self, (root, text): RootFile, revision: Revision) -> Result<()> {
        self.commit(|this, transaction| {
            transaction.put_root(root.version(), &text)?;
            this.record_the_root(transaction, &root)?;
            transaction.learn_the_co_auditors(&root, &this.settings.co_auditors);
            transaction.revise(revision);
            transaction.tell(Event::NewRoot, &this.repository.setup(&root));
            Ok(())
        })?;
        *self.root = root;
        self.auditors = self.head.auditor_keys(&self.settings.co_auditors);
        Ok(())
    }

    fn revise(&mut self, revision: Revision) -> Result<()> {
        self.commit(|_, transaction| {
            transaction.revise(revision);
            Ok(())
        })
    }

    fn refuse_root(&mut self, (twin, text): RootFile, findings: &Findings) -> Result<()> {
        let known = self.store.root_text(self.root.version())?.context("the present root is not stored")?;
        let last = self.head.history.last_passed;
        let (version, digest) = last.map_or((0, Digest([0; 32])), |last| (last.version, last.digest));
        let incidents = self.prepare_incidents(
            version,
            digest,
            findings,
            vec![ViolationProof::of_two_roots(known, text)],
        )?;
        self.commit(|_, transaction| {
            transaction.put_refused_root(twin.envelope.digest(), twin.version())?;
            incidents.open(transaction)
        })
    }

    fn note(&mut self, timestamp: &Authentic, sighting: &Sighting) -> Result<()> {
        self.writer.note_sighting(timestamp.version(), timestamp.digest(), sighting)
    }

    fn judge(&self) -> Judge<'_> {
        let last_signed = match &self.head.latest {
            Some(latest) if latest.key == self.signer.public_hex() => {
                Some(LastSigned { epoch: latest.epoch, digest: latest.timestamp_sha256 })
            }
            _ => None,
        };
        Judge {
            history: &self.head.history,
            last_signed,
            own_keys: &self.own_keys,
            trust: Trust { root: self.root, auditors: &self.auditors },
            policy: &self.settings.policy,
            now: self.clock.expiry_time(),
        }
    }

    fn sighting(&self, timestamp: Digest) -> Result<Option<Sighting>> {
        self.store.sighting(timestamp)
    }

    fn seen_timestamp(&self, timestamp: Digest) -> Result<Option<Authentic>> {
        let text = self.store.seen_timestamp(timestamp)?;
        Ok(self.judge().trust.authenticate(text.as_bytes(), DEEPEST_JSON).ok())
    }

    fn holder_of(&self, version: u64) -> Result<Option<Digest>> {
        self.store.holder_of(self.head.history.epoch.next_name(), version)
    }

    fn refused_versions(&self, versions: Range<u64>) -> Result<Vec<u64>> {
        self.store.refused_versions(self.epoch(), versions)
    }

    fn previous_root(&self) -> Result<Option<Verified<Root>>> {
        self.store.root(self.root.version() - 1)
    }

    fn given_root(&self) -> Option<&RootFile> {
        self.repository.given_root.as_ref()
    }

    fn has_refused_root(&self, root: Digest) -> Result<bool> {
        self.store.has_refused_root(root)
    }

    fn epoch_of_snapshot(&self, snapshot: Digest) -> Result<Option<u64>> {
        self.store.epoch_of_snapshot(snapshot)
    }
}
