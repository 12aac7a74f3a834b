//! Gets each role's file, from the cache or the repository, and verifies it.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use tuf_auditor_core::{
    audit::WarningKind,
    digest::Digest,
    fault::{Cause, Checked, Unverifiable, separate},
    limits::{DEEPEST_JSON, Limits},
    merkle::{Leaf, OwnedLeaf},
    serving::{Binding, Blob, Download, RoleFile, Servable, StoredFile},
    tuf::{Delegate, Envelope, Header, Targets},
};

use super::{DeepAudit, Edge, MOST_OUTAGES};
use crate::{mirrors::go_on_if, node::upstream::Upstream, store::Repeat};

/// For each delegator, so that none can use up another's.
const MOST_KEY_SETS_PER_ROLE: usize = 16;

struct WantedRole {
    edge: Edge,
    leaf: OwnedLeaf,
}

/// A file that is right for its leaf and its delegation.
pub(super) struct RoleCopy {
    pub role: Arc<Targets>,
    /// The digest of its signed part.
    pub signed: Digest,

    pub file: Servable,
}

impl RoleCopy {
    pub fn verify(bytes: Vec<u8>, delegate: &Delegate, leaf: &OwnedLeaf, limits: &Limits) -> Checked<Self> {
        let listed = leaf.view().meta()?;
        let (role, envelope) =
            Targets::verify(&bytes, &leaf.name, &listed, &delegate.signers, limits.json_depth)?;
        Self::new(
            role.into_inner(),
            Download { bytes, envelope: &envelope, listed: &listed.content },
            delegate,
        )
    }

    fn verified_before(bytes: Vec<u8>, delegate: &Delegate, leaf: &OwnedLeaf) -> Checked<Self> {
        let listed = leaf.view().meta()?;
        let envelope = Envelope::parse(&bytes, DEEPEST_JSON)?;
        Self::new(
            Targets::from_envelope(&envelope)?,
            Download { bytes, envelope: &envelope, listed: &listed.content },
            delegate,
        )
    }

    fn new(role: Targets, download: Download, delegate: &Delegate) -> Checked<Self> {
        Ok(Self {
            role: role.into(),
            signed: download.envelope.digest(),
            file: download.into_a_role(&delegate.signers)?,
        })
    }
}

impl DeepAudit<'_> {
    /// Whether the leaf stands for the file that an earlier deep audit has verified.
    fn still_fits(&self, file: &RoleFile, leaf: &OwnedLeaf) -> bool {
        file.leaf == leaf.view().hash() && (!self.task.is_in_a_new_epoch() || is_pinned(leaf))
    }

    pub fn visit_batch(&mut self, batch: Vec<Edge>) -> Result<()> {
        let Upstream { mirrors, root, settings, .. } = self.upstream;
        let mut wanted = Vec::new();
        for edge in batch {
            let key_sets =
                self.key_sets.entry((edge.delegate.role.clone(), edge.delegator.clone())).or_default();
            if *key_sets >= MOST_KEY_SETS_PER_ROLE || !self.tried.insert(edge.delegate.identity()) {
                self.note_a_way(&edge);
                continue;
            }
            *key_sets += 1;
            let Some(leaf) = self.leaves.get(&edge.delegate.role).map(Leaf::to_owned) else {
                self.warn_once(
                    WarningKind::MissingRole,
                    &edge.delegate.role,
                    "it is delegated to, but has no leaf",
                );
                continue;
            };
            let stored = self.earlier.of_delegate(&edge.delegate).filter(|file| self.still_fits(file, &leaf));
            match stored.cloned() {
                Some(file) => wanted.extend(self.take_stored(WantedRole { edge, leaf }, file)?),
                None => wanted.push(WantedRole { edge, leaf }),
            }
        }
        let verify = |WantedRole { edge, leaf }: &WantedRole, bytes| {
            RoleCopy::verify(bytes, &edge.delegate, leaf, &settings.limits)
        };
        let is_a_new_epoch = self.task.is_in_a_new_epoch();
        let held = self.held.clone();
        let file_of = |WantedRole { leaf, .. }: &WantedRole| {
            let file = root.naming.role(leaf.version, &leaf.name).or_in_delegations();
            // A cache may still have the old epoch's file of that version.
            if is_a_new_epoch || held.of_role(&leaf.name).next().is_some() {
                file.past_caches()
            } else {
                file
            }
        };
        let mut outcome = Ok(());
        mirrors.get_many(
            wanted.into_iter(),
            file_of,
            (settings.limits.role, settings.concurrency.min(8)),
            verify,
            |wanted, fetched| {
                outcome = self.take_download(wanted, fetched);
                go_on_if(outcome.is_ok() && self.outages < MOST_OUTAGES)
            },
        );
        outcome
    }

    /// Reads no more of it than it must. Gives back one that has to be downloaded after all.
    fn take_stored(&mut self, wanted: WantedRole, mut file: RoleFile) -> Result<Option<WantedRole>> {
        let Some(summary) = file.summary.filter(|_| !self.second_copies.contains_key(&file.role)) else {
            return self.examine_stored(wanted, file);
        };
        if summary.within == Some(wanted.edge.scope_identity()) {
            self.enter(wanted.edge, Header { version: file.version, expires: summary.expires });
        } else {
            let Ok(role) = separate(self.parsed.get(self.store, &file))? else { return Ok(Some(wanted)) };
            file.summary = Some(self.visit(wanted.edge, &role));
        }
        self.warn_of_a_second_body(&file);
        self.verified.push(file);
        Ok(None)
    }

    fn examine_stored(&mut self, wanted: WantedRole, mut file: RoleFile) -> Result<Option<WantedRole>> {
        let bytes = self.store.blob(&file.file.blob)?;
        let Ok(copy) = RoleCopy::verified_before(bytes, &wanted.edge.delegate, &wanted.leaf) else {
            return Ok(Some(wanted));
        };
        // Earlier releases did not record what hashes bind, and stored an odd copy as it was.
        if is_pinned(&wanted.leaf) {
            file.binding = Binding::Bound;
        }
        if copy.file.is_cleaned {
            file.file = to_be_stored(&copy.file);
        }
        let (file, copy) = self.reconsider(&wanted.edge, &wanted.leaf, file, copy);
        self.take(wanted.edge, file, &copy).map(|()| None)
    }

    fn take_download(
        &mut self,
        WantedRole { edge, leaf }: WantedRole,
        fetched: Checked<RoleCopy>,
    ) -> Result<()> {
        let copy = match fetched {
            Ok(copy) => copy,
            Err(problem) => {
                self.note_failure(&leaf, &problem);
                return Ok(());
            }
        };
        let binding = self.binding_of(&leaf, &copy)?;
        let file = RoleFile {
            role: leaf.name.clone(),
            version: leaf.version,
            leaf: leaf.view().hash(),
            delegate: Some(edge.delegate.identity()),
            file: to_be_stored(&copy.file),
            binding,
            summary: None,
        };
        self.take(edge, file, &copy)
    }

    fn binding_of(&self, leaf: &OwnedLeaf, copy: &RoleCopy) -> Result<Binding> {
        if is_pinned(leaf) {
            return Ok(Binding::Bound);
        }
        let stored_at = self.task.head.generation;
        // A role whose new file is late has its old one among those that are held.
        let mut known = self.earlier.of_role(&leaf.name).chain(self.held.of_role(&leaf.name));
        let Some(earlier) = known.find(|file| file.version == leaf.version && file.delegate.is_some()) else {
            return Ok(Binding::Unbound { stored_at, was_there_before: false });
        };
        let envelope = Envelope::parse(&self.store.blob(&earlier.file.blob)?, DEEPEST_JSON);
        let is_the_same = envelope.is_ok_and(|envelope| envelope.digest() == copy.signed);
        let is_of_an_earlier_epoch =
            self.task.is_in_a_new_epoch() || earlier.binding == Binding::OfAnEarlierEpoch;
        Ok(match (is_of_an_earlier_epoch, is_the_same) {
            (true, was_there_before) => Binding::Unbound { stored_at, was_there_before },
            (false, true) => Binding::Unbound { stored_at, was_there_before: false },
            // As when new keys sign another body under the old version.
            (false, false) => Binding::Contested { stored_at },
        })
    }

    fn take(&mut self, edge: Edge, mut file: RoleFile, copy: &RoleCopy) -> Result<()> {
        file.summary = Some(self.visit(edge, &copy.role));
        self.parsed.insert(&file.file, copy.role.clone());
        self.warn_of_a_second_body(&file);
        self.add_a_verified_file(file, &copy.file.bytes)
    }

    /// `bytes` are staged if the file is still [`to_be_stored`].
    fn add_a_verified_file(&mut self, file: RoleFile, bytes: &[u8]) -> Result<()> {
        if file.file.blob.parts().is_empty() {
            self.staging.append(bytes)?;
            self.staged.push((self.verified.len(), self.staging.end_the_file()?));
        }
        self.verified.push(file);
        Ok(())
    }

    fn warn_of_a_second_body(&mut self, file: &RoleFile) {
        if matches!(file.binding, Binding::Contested { .. } | Binding::Rewritten) {
            let why = format!(
                "two different files are signed as its version {}, and no hash says which is right; \
                 publish a new version, and list hashes in the snapshot",
                file.version
            );
            self.warn_once(WarningKind::RoleRewritten, &file.role, &why);
        }
    }

    /// They follow from the tree, so none is downloaded.
    pub fn add_merkle_files(&mut self) -> Result<()> {
        if self.task.has_the_last_leaves() {
            let stored = self.earlier.all().iter().filter(|file| file.delegate.is_none());
            stored.for_each(|file| self.verified.push(file.clone()));
            return Ok(());
        }
        let Some(tree) = self.task.tree.sorted().filter(|_| self.task.has_merkle_files) else {
            return Ok(());
        };
        for block in tree.merkle_files(self.store) {
            for file in block? {
                let text = file.to_json();
                let entry = RoleFile {
                    role: format!("{}-snapshot", file.leaf.name),
                    version: self.task.timestamp.tree_version(),
                    leaf: file.leaf.view().hash(),
                    delegate: None,
                    file: StoredFile::new(Blob(Vec::new()), text.as_bytes()),
                    binding: Binding::Bound,
                    summary: None,
                };
                self.add_a_verified_file(entry, text.as_bytes())?;
            }
        }
        Ok(())
    }

    /// A file that failed hides the roles below it. Those that still fit their leaves need no download later.
    pub fn keep_unreached_files(&mut self) {
        let tried = HashSet::<&str>::from_iter(self.key_sets.keys().map(|(role, _)| &**role));
        for file in self.earlier.all() {
            if file.delegate.is_some()
                && !tried.contains(file.role.as_str())
                && self.leaves.get(&file.role).is_some_and(|leaf| self.still_fits(file, &leaf.to_owned()))
            {
                self.verified.push(file.clone());
            }
        }
    }

    fn note_failure(&mut self, leaf: &OwnedLeaf, problem: &Unverifiable) {
        self.failures.insert(leaf.name.clone());
        match problem.cause {
            Cause::MissingFile => {
                self.warn_once(
                    WarningKind::MissingRole,
                    &leaf.name,
                    &format!("the file of version {} is not there", leaf.version),
                );
            }
            Cause::Unreachable => {
                // The next poll goes on from the cache.
                self.repeat = Repeat::AfterAnOutage;
                self.outages += 1;
                self.warn_once(WarningKind::MissingRole, &leaf.name, &problem.message);
            }
            _ => self.warn_once(WarningKind::BadRole, &leaf.name, &problem.message),
        }
    }
}

/// The file's blob is empty until the deep audit has staged it.
pub(super) fn to_be_stored(file: &Servable) -> StoredFile {
    StoredFile { is_cleaned: file.is_cleaned, ..StoredFile::new(Blob(Vec::new()), &file.bytes) }
}

fn is_pinned(leaf: &OwnedLeaf) -> bool {
    leaf.view().meta().is_ok_and(|listed| listed.content.is_pinned())
}
