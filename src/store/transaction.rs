//! The only way to change the head.

use anyhow::Result;
use serde::{Serialize, de::DeserializeOwned};
use tuf_auditor_core::{
    audit::{Cleared, History, Incident, Judgement, Revision, Sighting},
    digest::Digest,
    messages::Message,
    tuf::Root,
};

use super::{
    Blob, Draft, FORMAT, Head, Index, Leaves, LooseOwner, Store, StoredSnapshot, Tree,
    commit::{Commit, Record},
    coordination::{Authority, Overtaken},
    encoding::{decode, encode},
    pages::runs,
    records::{self, IncidentRecord, Signed},
};

/// How often a commit beside the leader is tried, since the leader of a busy repository may keep committing first.
const MOST_ATTEMPTS_BESIDE_THE_LEADER: usize = 10;

pub struct Transaction<'a> {
    /// The new head. Nothing outside the store can read it, so a new signature stays unknown until the commit is
    /// durable.
    pub(super) head: Head,
    pub(super) store: &'a Store,
    /// The records to write. If two have the same key, the later one counts.
    records: Vec<Record>,
    pub(super) garbage: Vec<u64>,
    pub(super) messages: Vec<Message>,
}

impl Store {
    /// Makes all of `change` durable, or none of it, and only then lets readers see it. Outside the store, that takes a
    /// [`Writer`](super::Writer).
    pub(super) fn commit<T>(&self, change: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.commit_as(Authority::Leader, change)
    }

    /// Commits a change that no ruling depends on, which any process may make. If another process commits first,
    /// `change` runs again on the new head.
    pub(super) fn commit_beside_the_leader<T>(
        &self,
        change: impl Fn(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        for _ in 1..MOST_ATTEMPTS_BESIDE_THE_LEADER {
            match self.commit_as(Authority::Anyone, &change) {
                Err(error) if error.is::<Overtaken>() => {}
                outcome => return outcome,
            }
        }
        self.commit_as(Authority::Anyone, change)
    }

    fn commit_as<T>(
        &self,
        authority: Authority,
        change: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let _no_commits = self.lock_out_commits()?;
        let shared = self.backend.shared();
        // Start from the newest head, since another node may have acknowledged an incident. If another node has taken
        // over instead, the leader's commit fails.
        shared.map(|shared| self.show_the_news(shared)).transpose()?;
        let before = self.head();
        let head = Head { generation: before.generation + 1, ..(*before).clone() };
        let mut transaction =
            Transaction { head, store: self, records: Vec::new(), garbage: Vec::new(), messages: Vec::new() };
        let result = change(&mut transaction)?;
        let Transaction { mut head, records, garbage, messages, .. } = transaction;
        let freed = &runs(self.free_pages(&before, &mut head, garbage)?);
        let commit = Commit { replaces: before.generation, head: &head, records, freed };
        match shared {
            Some(shared) if authority == Authority::Anyone => shared.commit_as(authority, commit)?,
            _ => self.backend.commit(commit)?,
        }
        self.show(head);
        self.log_messages(&messages);
        self.backend.discard_pages(freed)?;
        Ok(result)
    }

    /// Acknowledges an incident. Returns whether it was open, or None if there is no such incident.
    pub fn acknowledge(&self, number: u64) -> Result<Option<bool>> {
        self.commit_beside_the_leader(|transaction| {
            let key = records::incident_key(number);
            let Some(mut record) = self.read::<IncidentRecord>(&key)? else { return Ok(None) };
            let was_open = !std::mem::replace(&mut record.incident.acknowledged, true);
            let open = transaction.head.open_incidents.entry(record.incident.kind).or_default();
            *open = open.saturating_sub(was_open.into());
            transaction.put(key, &record)?;
            Ok(Some(was_open))
        })
    }
}

impl Transaction<'_> {
    pub(super) fn put(&mut self, key: impl AsRef<[u8]>, value: &impl Serialize) -> Result<()> {
        self.records.push((key.as_ref().to_vec(), encode(self.head.generation, value)?));
        Ok(())
    }

    /// The value that this transaction has last put under `key`, if any.
    pub(super) fn value_put_under<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let Some((_, value)) = self.records.iter().rfind(|(other, _)| other == key) else { return Ok(None) };
        decode(value, u64::MAX).map_err(|why| self.store.damage(why))
    }

    pub fn put_root(&mut self, version: u64, text: &str) -> Result<()> {
        self.put(records::root_key(version), &text)
    }

    pub fn put_refused_root(&mut self, root: Digest, version: u64) -> Result<()> {
        self.put(records::refused_root_key(root), &version)
    }

    pub fn put_refused_snapshot(&mut self, snapshot: Digest) -> Result<()> {
        let epoch = self.head.history.epoch.name;
        self.put(records::refused_snapshot_key(snapshot), &epoch)
    }

    pub fn put_sighting(&mut self, version: u64, timestamp: Digest, sighting: &Sighting) -> Result<()> {
        if matches!(sighting.outcome, Judgement::Passed)
            || self.store.holder_of(sighting.epoch, version)?.is_none()
        {
            self.put(records::version_key(sighting.epoch, version), &timestamp)?;
        }
        if let Judgement::Refused(_) = sighting.outcome
            && let Some(signed) = self.store.read::<Signed>(records::signed_key(timestamp))?
        {
            self.put(records::signed_key(timestamp), &Signed { withdrawn: true, ..signed })?;
        }
        self.put(records::sighting_key(timestamp), sighting)
    }

    /// Records that a timestamp has passed. Its leaves are stored separately, by [`Self::replace_leaves`].
    pub fn pass(&mut self, cleared: &Cleared, snapshot: Option<StoredSnapshot>) -> Result<()> {
        self.replace_the_history(cleared.history().clone());
        self.head.snapshot = snapshot;
        self.head.skipped_total = self.head.skipped_total.saturating_add(cleared.newly_skipped());
        if let Some(snapshot) = &cleared.passed().snapshot {
            self.put(records::snapshot_key(snapshot.digest()), &cleared.epoch())?;
        }
        self.put_sighting(cleared.timestamp().version(), cleared.timestamp().digest(), cleared.sighting())
    }

    pub fn revise(&mut self, revision: Revision) {
        self.replace_the_history(revision.into_history());
    }

    fn replace_the_history(&mut self, history: History) {
        // A first poll goes through the repository's old key rotations before anything has passed. Those do not count
        // as resets.
        if history.epoch.name > self.head.history.epoch.name && self.head.history.last_passed.is_some() {
            self.head.changes.last_epoch_reset = Some(jiff::Timestamp::now());
        }
        self.head.history = history;
    }

    pub fn learn_the_co_auditors(&mut self, root: &Root, configured: &[String]) {
        self.head.co_auditors.learn(root, configured);
    }

    /// Makes `key` the auditor's present key.
    pub fn adopt_a_key(&mut self, key: String) {
        self.head.keys.retain(|other| *other != key);
        self.head.keys.push(key);
        self.head.restored = false;
    }

    pub fn await_a_good_poll(&mut self) {
        self.head.serving.await_a_good_poll();
    }

    /// Raises the history to the present format. `completed` is the present head, with what its old format did not
    /// record filled in.
    pub fn finish_an_upgrade(&mut self, completed: Head) {
        let Head { history, snapshot, serving, .. } = completed;
        self.head.history = history;
        self.head.snapshot = snapshot;
        self.head.serving = serving;
        self.head.format = FORMAT;
    }

    pub fn open_incident(
        &mut self,
        incident: impl FnOnce(String) -> Incident,
        evidence: Blob,
    ) -> Result<Incident> {
        let number = self.head.incident_count() + 1;
        let incident = incident(Incident::id(&self.store.name, number));
        *self.head.incidents.entry(incident.kind).or_default() += 1;
        *self.head.open_incidents.entry(incident.kind).or_default() += 1;
        self.put(records::incident_key(number), &IncidentRecord { incident: incident.clone(), evidence })
            .map(|()| incident)
    }

    /// Keeps every page that the draft wrote.
    pub fn keep(&mut self, draft: Draft) {
        // A draft without pages may have been opened before another draft was committed, so `next_page` must not fall
        // back to its end.
        self.head.next_page = self.head.next_page.max(draft.finish());
    }

    /// Keeps the pages of files whose index is still to come.
    pub(super) fn keep_loose(&mut self, draft: Draft, owner: LooseOwner) {
        let start = self.head.next_page;
        self.keep(draft);
        self.head.loose.entry(owner).or_default().push(start..self.head.next_page);
    }

    /// Switches to another tree, and frees the pages that only an old sorted one used.
    pub fn replace_leaves(&mut self, tree: &Tree, leaves: Leaves) -> Result<()> {
        let old = self.store.tree()?;
        let unused = match (old.as_ref().and_then(Tree::sorted), tree.sorted()) {
            (None, _) => Vec::new(),
            (Some(old), None) => old.page_ids().collect(),
            (Some(old), Some(new)) => old.page_ids_not_in(new),
        };
        self.switch_leaves(tree, leaves, unused);
        Ok(())
    }

    pub(super) fn switch_leaves(
        &mut self,
        tree: &Tree,
        leaves: Leaves,
        unused: impl IntoIterator<Item = u64>,
    ) {
        self.garbage.extend(unused);
        self.store.keep_in_memory(match (&leaves.index, tree) {
            (Index::Sorted(index), Tree::Sorted(tree)) => Some((index.clone(), tree.clone())),
            _ => None,
        });
        self.head.leaves = Some(leaves);
    }
}
