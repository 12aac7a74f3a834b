//! Resolves the watched paths in the releases that had no deep audit of their own, as after a catch-up.
//!
//! So a change stands at the release that brought it, also if the next one took it back. Their trees are gone, but
//! their entries have the versions of the roles, and with consistent snapshots the repository still has the files.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;

use super::{DeepAudit, watch::Watched};
use crate::{
    changes::{Change, Reach, paths_that_differ},
    digest::Digest,
    fault::{Cause, Checked, Fault, separate},
    limits::DEEPEST_JSON,
    node::upstream::Upstream,
    serving::RoleFiles,
    tuf::{Budget, Delegate, Envelope, RoleLoader, Targets},
};

/// Of the files that are in memory at once. The releases after that are compared as one.
const MOST_BYTES: usize = 64 << 20;

/// A release between two deep audits.
struct Between<'a> {
    audit: &'a DeepAudit<'a>,
    later_files: &'a RoleFiles,
    /// Of the roles that have changed since the earlier deep audit.
    versions: BTreeMap<String, u64>,
    /// By role.
    read: BTreeMap<String, Checked<ReadRole>>,
    bytes: usize,
    budgets: BTreeMap<Arc<str>, Budget>,
}

struct ReadRole {
    role: Arc<Targets>,
    envelope: Envelope,
    /// The identities of the delegates whose keys have signed it.
    verified_for: BTreeSet<Digest>,
}

impl DeepAudit<'_> {
    /// Stops at the first release that it cannot put together. Gives the paths whose changes it has noted.
    pub fn replay(
        &self,
        entries: &[Change],
        reach: &Reach,
        files: &RoleFiles,
        watched: &mut Watched,
    ) -> Result<BTreeSet<String>> {
        let (top, mut noted) = (&Delegate::top_level(self.upstream.root), BTreeSet::new());
        if !self.upstream.root.naming.consistent || self.task.is_in_a_new_epoch() {
            return Ok(noted);
        }
        let (versions, read, budgets) = Default::default();
        let release = &mut Between { audit: self, later_files: files, versions, read, bytes: 0, budgets };
        for entry in
            entries.iter().take_while(|entry| entry.roles.roles.len() as u64 == entry.roles.role_count)
        {
            let Ok(paths) = separate(release.move_to(entry, reach, watched))? else { break };
            for path in paths {
                if let Ok(Some(change)) = watched.list.resolve(&path, release, top)? {
                    watched.earlier_changes.entry(entry.sequence).or_default().note(&change);
                    noted.insert(path);
                }
            }
        }
        Ok(noted)
    }
}

impl Between<'_> {
    /// Gives the watched paths that may resolve differently there.
    fn move_to(
        &mut self,
        entry: &Change,
        reach: &Reach,
        watched: &Watched,
    ) -> Result<BTreeSet<String>, Fault> {
        let (mut paths, mut is_rearranged, mut others) = (BTreeSet::new(), false, Vec::new());
        for change in &entry.roles.roles {
            let (name, is_in_reach) = (&change.name, reach.roles.contains(change.name.as_str()));
            let old = match change.previous.filter(|_| is_in_reach) {
                Some(_) => separate(self.role(name).map(|read| read.role.clone()))?.ok(),
                None => None,
            };
            self.versions.extend(change.found.map(|version| (name.clone(), version)));
            if let Some(Ok(read)) = self.read.remove(name) {
                self.bytes -= read.envelope.message().len();
            }
            if !is_in_reach {
                others.push(name);
                continue;
            }
            let new = self.role(name)?.role.clone();
            is_rearranged |=
                old.as_ref().map_or(&[][..], |old| &old.delegation_digests) != new.delegation_digests;
            paths.extend(paths_that_differ(old.as_deref(), Some(&new)).map(str::to_owned));
        }
        if is_rearranged {
            paths.extend(watched.list.0.keys().cloned());
            for name in others {
                paths.extend(
                    separate(self.role(name))?.iter().flat_map(|read| read.role.targets.keys().cloned()),
                );
            }
        }
        paths.retain(|path| self.audit.upstream.settings.watches(path));
        Ok(paths)
    }

    /// Its signatures are not checked.
    fn role(&mut self, name: &str) -> Result<&mut ReadRole, Fault> {
        if !self.read.contains_key(name) {
            let read = separate(self.fetch(name))?;
            self.bytes += read.as_ref().map_or(0, |read| read.envelope.message().len());
            self.read.insert(name.to_owned(), read);
        }
        match self.read.get_mut(name) {
            Some(Ok(read)) => Ok(read),
            Some(Err(problem)) => Err(problem.clone().into()),
            None => Err(Cause::MissingFile.because("it was not read").into()),
        }
    }

    fn fetch(&self, name: &str) -> Result<ReadRole, Fault> {
        let (audit, Upstream { mirrors, root, settings, .. }) = (self.audit, self.audit.upstream);
        let version = self
            .versions
            .get(name)
            .copied()
            .or_else(|| audit.earlier.of_role(name).next().map(|it| it.version));
        let version = version
            .filter(|_| self.bytes < MOST_BYTES)
            .ok_or(Cause::MissingFile.because("no version is known"))?;
        let parse = |bytes: Vec<u8>, depth: usize| {
            let envelope = Envelope::parse(&bytes, depth)?;
            let role = Arc::new(Targets::from_envelope(&envelope)?);
            if role.header.version != version {
                return Err(Cause::HashMismatch.because("it has another version"));
            }
            Ok(ReadRole { role, envelope, verified_for: BTreeSet::new() })
        };
        let mut stored = audit.earlier.of_role(name).chain(self.later_files.of_role(name));
        Ok(match stored.find(|file| file.version == version) {
            Some(file) => parse(audit.store.blob(&file.file.blob)?, DEEPEST_JSON)?,
            None => {
                let file = root.naming.role(version, name).or_in_delegations();
                mirrors.get(&file, settings.limits.role, |bytes| parse(bytes, settings.limits.json_depth))?
            }
        })
    }
}

impl RoleLoader for Between<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Arc<Targets>, Fault> {
        let read = self.role(&delegate.role)?;
        if !read.verified_for.contains(&delegate.identity()) {
            delegate.signers.check(&read.envelope, "its")?;
            read.verified_for.insert(delegate.identity());
        }
        Ok(read.role.clone())
    }

    fn is_an_empty_bin(&self, bin: &Delegate) -> bool {
        let has_a_leaf =
            self.versions.contains_key(&*bin.role) || self.audit.earlier.of_role(&bin.role).next().is_some();
        self.audit.leaves.proves_absence && !has_a_leaf
    }

    fn budget_of(&mut self, delegator: &Delegate) -> Option<&mut Budget> {
        Some(self.budgets.entry(delegator.role.clone()).or_default())
    }
}
