//! Gets each role's file, from the cache or the repository, and verifies it.

use anyhow::Result;

use super::{DeepAudit, Edge, MOST_OUTAGES};
use crate::{
    audit::WarningKind,
    digest::Digest,
    fault::{Cause, Checked, Unverifiable},
    limits::DEEPEST_JSON,
    merkle::{OwnedLeaf, Paged},
    node::{gather::go_on_if, upstream::Upstream},
    serving::RoleFile,
    tuf::{Envelope, Targets},
};

/// Bounds what one publisher's delegations can cost the whole repository.
const MOST_KEY_SETS_PER_ROLE: usize = 16;

/// A stored file of a role.
struct RoleCopy {
    file: RoleFile,
    role: Targets,
    signed: Digest,
    /// It is asked for again, and gives way to another copy of the same signed part.
    is_odd: bool,
}

impl RoleCopy {
    fn new(file: RoleFile, role: Targets, envelope: &Envelope, leaf: &OwnedLeaf) -> Self {
        let is_odd = !is_pinned(leaf) && !envelope.is_plain_in(file.file.length);
        Self { file, role, signed: envelope.digest(), is_odd }
    }
}

struct Wanted {
    edge: Edge,
    leaf: OwnedLeaf,
    odd_copy: Option<RoleCopy>,
}

impl DeepAudit<'_> {
    fn leaf(&mut self, role: &str) -> Result<Option<OwnedLeaf>> {
        let (pages, page) = (self.tree.paged(self.store), &mut self.last_page);
        let is_elsewhere = page.search(role).is_err_and(|gap| gap == 0 || gap == page.len());
        if is_elsewhere && pages.page_count() > 0 {
            *page = pages.leaves(pages.page_for(role)?)?;
        }
        Ok(page.search(role).ok().and_then(|offset| page.get(offset)).map(|leaf| leaf.to_owned()))
    }

    /// Whether the leaf stands for the file that an earlier deep audit has verified.
    fn still_fits(&self, file: &RoleFile, leaf: &OwnedLeaf) -> bool {
        file.leaf == leaf.view().hash() && (!self.is_a_new_epoch || is_pinned(leaf))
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
            let Some(leaf) = self.leaf(&edge.delegate.role)? else {
                self.warn_once(
                    WarningKind::MissingRole,
                    &edge.delegate.role,
                    "it is delegated to, but has no leaf",
                );
                continue;
            };
            match self.cached(&edge, &leaf)? {
                Some(copy) if !copy.is_odd => self.take(edge, copy)?,
                odd_copy => wanted.push(Wanted { edge, leaf, odd_copy }),
            }
        }

        let verify = |Wanted { edge, leaf, .. }: &Wanted, bytes: Vec<u8>| {
            let (signers, depth) = (&edge.delegate.signers, settings.limits.json_depth);
            let (role, envelope) = Targets::verify(&bytes, &leaf.name, &leaf.view().meta()?, signers, depth)?;
            Ok((role.into_inner(), envelope, bytes))
        };
        let is_a_new_epoch = self.is_a_new_epoch;
        let file_of = |Wanted { leaf, .. }: &Wanted| {
            let file = root.naming.role(leaf.version, &leaf.name).or_in_delegations();
            // A cache may still have the old epoch's file of that version.
            if is_a_new_epoch { file.past_caches() } else { file }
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

    fn cached(&self, edge: &Edge, leaf: &OwnedLeaf) -> Result<Option<RoleCopy>> {
        let file = self.earlier.of_delegate(&edge.delegate).filter(|file| self.still_fits(file, leaf));
        let Some(file) = file else { return Ok(None) };
        let bytes = self.store.blob(&file.file.blob)?;
        let Ok(envelope) = Envelope::parse(&bytes, DEEPEST_JSON) else { return Ok(None) };
        Ok(Targets::from_envelope(&envelope)
            .ok()
            .map(|role| RoleCopy::new(file.clone(), role, &envelope, leaf)))
    }

    fn take_download(
        &mut self,
        wanted: Wanted,
        fetched: Checked<(Targets, Envelope, Vec<u8>)>,
    ) -> Result<()> {
        let Wanted { edge, leaf, odd_copy } = wanted;
        match (fetched, odd_copy) {
            (Ok((_, envelope, bytes)), Some(old))
                if envelope.digest() != old.signed || Digest::of(&bytes) == old.file.file.sha256 =>
            {
                self.take(edge, old)
            }
            (Ok((role, envelope, bytes)), _) => {
                let file = RoleFile {
                    role: leaf.name.clone(),
                    version: leaf.version,
                    leaf: leaf.view().hash(),
                    delegate: Some(edge.delegate.identity()),
                    file: self.draft.put_file(&bytes)?,
                };
                self.take(edge, RoleCopy::new(file, role, &envelope, &leaf))
            }
            (Err(problem), Some(old)) => {
                self.outages += usize::from(problem.cause == Cause::Unreachable);
                self.take(edge, old)
            }
            (Err(problem), None) => {
                self.note_failure(&leaf, &problem);
                Ok(())
            }
        }
    }

    fn take(&mut self, edge: Edge, copy: RoleCopy) -> Result<()> {
        self.has_an_odd_copy |= copy.is_odd;
        self.verified.push(copy.file);
        self.visit(edge, &copy.role)
    }

    /// They follow from the tree, so none is downloaded.
    pub fn add_merkle_files(&mut self, version: u64) -> Result<()> {
        for block in self.tree.merkle_files(self.store) {
            for file in block? {
                self.verified.push(RoleFile {
                    role: format!("{}-snapshot", file.leaf.name),
                    version,
                    leaf: file.leaf.view().hash(),
                    delegate: None,
                    file: self.draft.put_file(file.to_json().as_bytes())?,
                });
            }
        }
        Ok(())
    }

    /// A file that failed hides the roles below it. Those that still fit their leaves need no download later.
    pub fn keep_unreached_files(&mut self) -> Result<()> {
        for file in self.earlier.clone().all() {
            if file.delegate.is_some()
                && !self.tried.contains_key(&file.role)
                && self.leaf(&file.role)?.is_some_and(|leaf| self.still_fits(file, &leaf))
            {
                self.verified.push(file.clone());
            }
        }
        Ok(())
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
