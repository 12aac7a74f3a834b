//! Resolves the watched paths in the releases that had no deep audit of their own, as after a catch-up.
//!
//! So a change stands at the release that brought it, also if the next one took it back. Their trees are gone, but
//! their entries have the versions of the roles, and with consistent snapshots the repository still has the files.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;
use tuf_auditor_core::{
    changes::{Change, Reach, RoleChange, VerifiedRelease, Watchlist, paths_that_differ},
    digest::Digest,
    fault::{Cause, Checked, Fault, separate},
    limits::DEEPEST_JSON,
    serving::RoleFiles,
    tuf::{Bins, Budget, Delegate, Envelope, RoleLoader, Targets},
};

use super::{DeepAudit, watch::Watched};
use crate::node::upstream::Upstream;

/// Of the files that are in memory at once. A release that needs more stays unresolved.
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
    /// Gives the paths whose changes it has noted. `reach` is that of the release after them all.
    pub fn replay(
        &self,
        entries: &[Change],
        reach: &Reach,
        files: &RoleFiles,
        watched: &mut Watched,
    ) -> Result<BTreeSet<String>> {
        let top = &Delegate::top_level(self.upstream.root);
        let mut noted = BTreeSet::new();
        let release = &mut Between {
            audit: self,
            later_files: files,
            versions: BTreeMap::new(),
            read: BTreeMap::new(),
            bytes: 0,
            budgets: BTreeMap::new(),
        };
        // Without the version of every role, neither that release nor a later one can be put together.
        let mut knows_the_versions = !self.task.is_in_a_new_epoch();
        for entry in entries {
            knows_the_versions &= entry.roles.roles.len() as u64 == entry.roles.role_count;
            if !knows_the_versions {
                watched.unresolved.insert(entry.sequence);
                continue;
            }
            let ReplayStep { paths, mut is_whole } = release.move_to(entry, reach, &watched.list)?;
            for path in paths.into_iter().filter(|path| self.upstream.settings.watches(path)) {
                match watched.list.resolve(&path, release, top)? {
                    Ok(Some(change)) => {
                        watched.earlier_changes.entry(entry.sequence).or_default().note(&change);
                        noted.insert(path);
                    }
                    Ok(None) => {}
                    Err(_) => is_whole = false,
                }
            }
            watched.unresolved.extend((!is_whole).then_some(entry.sequence));
        }
        Ok(noted)
    }
}

struct ReplayStep {
    /// Those that may resolve differently after it.
    paths: BTreeSet<String>,
    /// False if a role that could list further watched paths cannot be read.
    is_whole: bool,
}

impl Between<'_> {
    fn move_to(&mut self, entry: &Change, later_reach: &Reach, list: &Watchlist) -> Result<ReplayStep> {
        let mut step = ReplayStep { paths: BTreeSet::new(), is_whole: true };
        let mut is_rearranged = false;
        for RoleChange { name, found, .. } in &entry.roles.roles {
            let old = separate(self.role(name).map(|read| read.role.clone()))?.ok();
            self.versions.extend(found.map(|version| (name.clone(), version)));
            if let Some(Ok(read)) = self.read.remove(name) {
                self.bytes -= read.envelope.message().len();
            }
            let new = separate(self.role(name).map(|read| read.role.clone()))?.ok();
            step.is_whole &= new.is_some() || !later_reach.roles.contains(name.as_str());
            let [old_digests, new_digests] =
                [&old, &new].map(|role| role.as_ref().map_or(&[][..], |it| &it.delegation_digests));
            is_rearranged |= old_digests != new_digests;
            step.paths.extend(paths_that_differ(old.as_deref(), new.as_deref()).map(str::to_owned));
        }
        if is_rearranged {
            let Upstream { root, settings, .. } = self.audit.upstream;
            let reach = Reach::of(&settings.watch, self, &Delegate::top_level(root))?;
            step.is_whole &= reach.gaps.is_empty();
            step.paths.extend(list.0.keys().cloned());
            for name in &reach.roles {
                step.paths.extend(
                    separate(self.role(name))?.iter().flat_map(|read| read.role.targets.keys().cloned()),
                );
            }
        }
        Ok(step)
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
        let audit = self.audit;
        let Upstream { mirrors, root, settings, .. } = self.audit.upstream;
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

impl VerifiedRelease for Between<'_> {
    fn load_a_delegator(&mut self, delegate: &Delegate) -> Result<Option<Arc<Targets>>, Fault> {
        self.load(delegate).map(Some)
    }

    fn present_bins(&self, bins: &Bins) -> BTreeSet<u64> {
        let mut numbers = self.audit.leaves.present_bins(bins);
        numbers.retain(|&number| !self.is_an_empty_bin(&bins.delegate(number)));
        numbers
    }
}
