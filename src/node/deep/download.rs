//! Gets each role's file, from the cache or the repository, and verifies it.

use anyhow::Result;

use super::{DeepAudit, Edge, MOST_OUTAGES, new_files::to_be_stored};
use crate::{
    audit::WarningKind,
    digest::Digest,
    fault::{Cause, Checked, Unverifiable},
    limits::{DEEPEST_JSON, Limits},
    merkle::{Leaf, OwnedLeaf},
    node::{gather::go_on_if, upstream::Upstream},
    serving::{Binding, Blob, Download, RoleFile, Servable, StoredFile},
    tuf::{Delegate, Envelope, Targets},
};

/// Bounds what one publisher's delegations can cost the whole repository.
const MOST_KEY_SETS_PER_ROLE: usize = 16;

struct Wanted {
    edge: Edge,
    leaf: OwnedLeaf,
}

/// A file that is right for its leaf and its delegation.
pub(super) struct RoleCopy {
    pub role: Targets,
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
        let (listed, envelope) = (leaf.view().meta()?, Envelope::parse(&bytes, DEEPEST_JSON)?);
        Self::new(
            Targets::from_envelope(&envelope)?,
            Download { bytes, envelope: &envelope, listed: &listed.content },
            delegate,
        )
    }

    fn new(role: Targets, download: Download, delegate: &Delegate) -> Checked<Self> {
        Ok(Self { role, signed: download.envelope.digest(), file: download.into_a_role(&delegate.signers)? })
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
            let tried = self.tried.entry(edge.delegate.role.to_string()).or_default();
            if tried.len() >= MOST_KEY_SETS_PER_ROLE || !tried.insert(edge.delegate.identity()) {
                self.further.push(edge);
                continue;
            }
            let Some(leaf) = self.leaves.get(&edge.delegate.role).map(Leaf::to_owned) else {
                self.warn_once(
                    WarningKind::MissingRole,
                    &edge.delegate.role,
                    "it is delegated to, but has no leaf",
                );
                continue;
            };
            match self.cached(&edge, &leaf)? {
                Some((file, copy)) => {
                    let (file, copy) = self.reconsider(&edge, &leaf, file, copy);
                    self.take(edge, file, &copy)?;
                }
                None => wanted.push(Wanted { edge, leaf }),
            }
        }
        let verify = |Wanted { edge, leaf }: &Wanted, bytes| {
            RoleCopy::verify(bytes, &edge.delegate, leaf, &settings.limits)
        };
        let (is_a_new_epoch, held) = (self.task.is_in_a_new_epoch(), self.held.clone());
        let file_of = |Wanted { leaf, .. }: &Wanted| {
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

    fn cached(&mut self, edge: &Edge, leaf: &OwnedLeaf) -> Result<Option<(RoleFile, RoleCopy)>> {
        let file = self.earlier.of_delegate(&edge.delegate).filter(|file| self.still_fits(file, leaf));
        let Some(mut file) = file.cloned() else { return Ok(None) };
        let bytes = self.store.blob(&file.file.blob)?;
        let Ok(copy) = RoleCopy::verified_before(bytes, &edge.delegate, leaf) else { return Ok(None) };
        // Earlier releases did not record what hashes bind, and stored an odd copy as it was.
        if is_pinned(leaf) {
            file.binding = Binding::Bound;
        }
        if copy.file.is_cleaned {
            file.file = to_be_stored(&copy.file);
        }
        Ok(Some((file, copy)))
    }

    fn take_download(&mut self, Wanted { edge, leaf }: Wanted, fetched: Checked<RoleCopy>) -> Result<()> {
        let copy = match fetched {
            Ok(copy) => copy,
            Err(problem) => {
                self.note_failure(&leaf, &problem);
                return Ok(());
            }
        };
        let was_there_before = !is_pinned(&leaf) && self.was_in_the_epoch_before(&leaf.name, &copy)?;
        let binding = match is_pinned(&leaf) {
            true => Binding::Bound,
            false => Binding::Unbound { stored_at: self.task.head.generation, was_there_before },
        };
        let file = RoleFile {
            role: leaf.name.clone(),
            version: leaf.version,
            leaf: leaf.view().hash(),
            delegate: Some(edge.delegate.identity()),
            file: to_be_stored(&copy.file),
            binding,
        };
        self.take(edge, file, &copy)
    }

    /// A role whose new file is late has its old one among those that are held.
    fn was_in_the_epoch_before(&self, role: &str, copy: &RoleCopy) -> Result<bool> {
        let mut known = self.earlier.of_role(role).chain(self.held.of_role(role));
        let Some(earlier) =
            known.find(|file| self.task.is_in_a_new_epoch() || file.binding == Binding::OfAnEarlierEpoch)
        else {
            return Ok(false);
        };
        let envelope = Envelope::parse(&self.store.blob(&earlier.file.blob)?, DEEPEST_JSON);
        Ok(envelope.is_ok_and(|envelope| envelope.digest() == copy.signed))
    }

    fn take(&mut self, edge: Edge, file: RoleFile, copy: &RoleCopy) -> Result<()> {
        if matches!(file.binding, Binding::Contested { .. } | Binding::Rewritten) {
            let why = format!(
                "two different files are signed as its version {}, and no hash says which is right; \
                 publish a new version, and list hashes in the snapshot",
                file.version
            );
            self.warn_once(WarningKind::RoleRewritten, &file.role, &why);
        }
        self.visit(edge, &copy.role);
        self.verified.add(file, &copy.file.bytes)
    }

    /// They follow from the tree, so none is downloaded.
    pub fn add_merkle_files(&mut self) -> Result<()> {
        if self.task.has_the_last_leaves() {
            let stored = self.earlier.all().iter().filter(|file| file.delegate.is_none());
            stored.for_each(|file| self.verified.add_stored(file.clone()));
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
                };
                self.verified.add(entry, text.as_bytes())?;
            }
        }
        Ok(())
    }

    /// A file that failed hides the roles below it. Those that still fit their leaves need no download later.
    pub fn keep_unreached_files(&mut self) {
        for file in self.earlier.all() {
            if file.delegate.is_some()
                && !self.tried.contains_key(&file.role)
                && self.leaves.get(&file.role).is_some_and(|leaf| self.still_fits(file, &leaf.to_owned()))
            {
                self.verified.add_stored(file.clone());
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
                (self.repeat_at, self.outages) = (jiff::Timestamp::MIN, self.outages + 1);
                self.warn_once(WarningKind::MissingRole, &leaf.name, &problem.message);
            }
            _ => self.warn_once(WarningKind::BadRole, &leaf.name, &problem.message),
        }
    }
}

fn is_pinned(leaf: &OwnedLeaf) -> bool {
    leaf.view().meta().is_ok_and(|listed| listed.content.is_pinned())
}
