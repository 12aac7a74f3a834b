//! The deep audit: verifies the roles behind the leaves. It only ever warns.
//!
//! Verified files are cached by delegation and leaf, so downloads follow what changed while the warnings
//! always describe the whole repository.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{Auditor, map::CachedRoles, merkle_files::go_on_if, poll::Authentic};
use crate::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::{Cause, Checked, Quoted, Unverifiable},
    merkle::{Block, OwnedLeaf},
    store::{Deep, Status, Tree},
    tuf::{Bins, Delegate, Delegation, Delegations, RoleLoader, Scope, Targets, poll_delegates},
};

const ROLES_PER_BATCH: usize = 256;
// These bound what one publisher's delegations can cost the whole repository.
const MOST_SCOPES: usize = 32;
const MOST_KEY_SETS_PER_ROLE: usize = 16;
const TIME_FOR_AGREEMENTS: Duration = Duration::from_secs(60);
/// After this many unreachable files, the rest would only wait for the same outage.
const MOST_OUTAGES: usize = 16;

/// One delegation to one role.
struct Edge {
    delegate: Delegate,
    /// Its own scope first, then those of the delegations above it.
    scopes: Vec<Rc<Scope>>,
}

struct DeepAudit<'a> {
    auditor: &'a Auditor,
    tree: &'a Tree,
    version: u64,
    queue: VecDeque<Edge>,
    /// The block that the last leaf came from.
    block: Option<(usize, Block)>,
    verified: BTreeSet<Digest>,
    /// Per role, the identities of the delegates under which it was tried.
    tried: BTreeMap<String, BTreeSet<Digest>>,
    /// Further delegations to a role, which may cover more of its targets.
    further: Vec<Edge>,
    outages: usize,
    expanded: BTreeSet<String>,
    warned: BTreeSet<(WarningKind, String)>,
    /// Per role, the targets that no delegation to it has covered so far.
    misplaced: BTreeMap<String, Vec<String>>,
    multi_role: Vec<Delegation>,
    warnings: Findings,
    incomplete: bool,
    repeat_at: jiff::Timestamp,
    targets_expiry: Option<jiff::Timestamp>,
}

impl Auditor {
    /// Says whether it had anything to do.
    pub(super) fn audit_deeply(&self, timestamp: &Authentic, status: &mut Status) -> Result<bool> {
        let Some(tree) = self.tree.as_deref() else { return Ok(false) };
        let up_to_date = |last: &Deep| {
            (last.tree, last.root_version) == (tree.root, self.root.version())
                && last.incomplete_at.is_none_or(|at| at == timestamp.digest())
                && self.expiry_time() < last.repeat_at
                // A restored history has its status, but not the cache.
                && (last.incomplete_at.is_some() || self.store().cached_delegates().next().is_some())
        };
        if status.deep.as_ref().is_some_and(up_to_date) {
            return Ok(false);
        }
        let mut audit = DeepAudit::new(self, tree, timestamp.version());
        audit.run()?;
        let last = status.deep.take();
        let mut news = Findings::default();
        for kind in WarningKind::ALL.iter().map(|kind| kind.name()) {
            let before = last.as_ref().map_or(0, |last| last.warnings.count(kind));
            news.add_unlisted(kind, audit.warnings.count(kind).saturating_sub(before));
        }
        self.repository.count_warnings(&news);
        audit
            .targets_expiry
            .into_iter()
            .for_each(|expires| status.note_expiry("targets", expires, jiff::Timestamp::now()));
        status.deep = Some(Deep {
            tree: tree.root,
            root_version: self.root.version(),
            incomplete_at: audit.incomplete.then(|| timestamp.digest()),
            repeat_at: audit.repeat_at,
            warnings: audit.warnings,
            run: last.map_or(1, |last| last.run + 1),
        });
        Ok(true)
    }
}

impl<'a> DeepAudit<'a> {
    fn new(auditor: &'a Auditor, tree: &'a Tree, version: u64) -> Self {
        Self {
            auditor,
            tree,
            version,
            queue: [Edge { delegate: Delegate::top_level(&auditor.root), scopes: Vec::new() }].into(),
            block: None,
            verified: BTreeSet::new(),
            tried: BTreeMap::new(),
            further: Vec::new(),
            outages: 0,
            expanded: BTreeSet::new(),
            warned: BTreeSet::new(),
            misplaced: BTreeMap::new(),
            multi_role: Vec::new(),
            warnings: Findings::default(),
            incomplete: false,
            repeat_at: jiff::Timestamp::MAX,
            targets_expiry: None,
        }
    }

    fn run(&mut self) -> Result<()> {
        self.auditor.start_progress("verifying roles", Some(self.tree.leaves));
        while !self.queue.is_empty() && self.outages < MOST_OUTAGES {
            let batch: Vec<_> = self.queue.drain(..self.queue.len().min(ROLES_PER_BATCH)).collect();
            self.auditor.progress.inc(batch.len() as u64);
            self.visit_batch(batch)?;
        }
        if self.outages == 0 {
            self.auditor.store().keep_cached_roles(&self.verified)?;
        }
        for edge in std::mem::take(&mut self.further) {
            let outside = |path: &String| edge.scopes.iter().any(|scope| !scope.covers(path));
            self.misplaced.entry(edge.delegate.role).and_modify(|paths| paths.retain(outside));
        }
        for (role, paths) in std::mem::take(&mut self.misplaced) {
            for path in paths {
                let message =
                    format!("role {} lists {}, which is not delegated to it", Quoted(&role), Quoted(&path));
                self.warnings.add(
                    Finding::warning(WarningKind::MisplacedTarget, self.version, Some(&role), message)
                        .about_target(&path),
                );
            }
        }
        let (started, mut roles) = (Instant::now(), CachedRoles::new(self.auditor.store()));
        for delegation in std::mem::take(&mut self.multi_role) {
            if started.elapsed() > TIME_FOR_AGREEMENTS {
                tracing::warn!(
                    "the deep audit has left some multi-role delegations unchecked, for lack of time"
                );
                break;
            }
            self.check_agreement(&delegation, &mut roles)?;
        }
        Ok(())
    }

    fn warn_once(&mut self, kind: WarningKind, role: &str, why: &str) {
        if self.warned.insert((kind, role.to_owned())) {
            self.warnings.add(Finding::warning(
                kind,
                self.version,
                Some(role),
                format!("role {}: {why}", Quoted(role)),
            ));
        }
    }

    fn leaf(&mut self, role: &str) -> Result<Option<OwnedLeaf>> {
        let Some(index) = self.tree.block_of(role) else { return Ok(None) };
        let (_, block) = match self.block.take().filter(|(held, _)| *held == index) {
            Some(held) => self.block.insert(held),
            None => self.block.insert((index, self.tree.block(self.auditor.store(), index)?)),
        };
        Ok(block.search(role).ok().and_then(|offset| block.get(offset)).map(|leaf| leaf.to_owned()))
    }

    fn visit_batch(&mut self, batch: Vec<Edge>) -> Result<()> {
        let (auditor, mut wanted) = (self.auditor, Vec::new());
        let (store, settings) = (auditor.store(), auditor.settings());
        for edge in batch {
            let tried = self.tried.entry(edge.delegate.role.clone()).or_default();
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
            let cached =
                store.cached_role(edge.delegate.identity())?.filter(|(hash, _)| *hash == leaf.view().hash());
            match cached.and_then(|(_, file)| CachedRoles::parse(&file).ok()) {
                Some(role) => self.visit(edge, &role)?,
                None => wanted.push((edge, leaf)),
            }
        }
        let file = |leaf: &OwnedLeaf| auditor.root.naming.role(leaf.version, &leaf.name);
        let verify = |(edge, leaf): &(Edge, OwnedLeaf), bytes: Vec<u8>| {
            let signers = &edge.delegate.signers;
            Ok((
                Targets::verify(
                    &bytes,
                    &leaf.name,
                    &leaf.view().meta()?,
                    signers,
                    settings.limits.json_depth,
                )?,
                bytes,
            ))
        };
        for in_subfolder in [false, true] {
            let mut outcome = Ok(());
            let files = std::mem::take(&mut wanted).into_iter().map(|item| {
                let file = if in_subfolder { file(&item.1).inside("delegations") } else { file(&item.1) };
                (item, file)
            });
            auditor.mirrors.get_many(
                files,
                (settings.limits.role, settings.concurrency.min(8)),
                verify,
                |(edge, leaf), fetched| {
                    match fetched {
                        Err(problem) if problem.cause == Cause::MissingFile && !in_subfolder => {
                            wanted.push((edge, leaf))
                        }
                        fetched => outcome = self.take_download(edge, &leaf, fetched),
                    }
                    go_on_if(outcome.is_ok() && self.outages < MOST_OUTAGES)
                },
            );
            outcome?;
        }
        Ok(())
    }

    fn take_download(
        &mut self,
        edge: Edge,
        leaf: &OwnedLeaf,
        fetched: Checked<(crate::tuf::Verified<Targets>, Vec<u8>)>,
    ) -> Result<()> {
        match fetched {
            Ok((role, bytes)) => {
                self.auditor.store().cache_role(edge.delegate.identity(), leaf.view().hash(), &bytes)?;
                self.visit(edge, &role)
            }
            Err(problem) => {
                self.note_failure(leaf, &problem);
                Ok(())
            }
        }
    }

    fn note_failure(&mut self, leaf: &OwnedLeaf, problem: &Unverifiable) {
        self.incomplete = true;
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

    fn visit(&mut self, edge: Edge, role: &Targets) -> Result<()> {
        let name = &edge.delegate.role;
        self.verified.insert(edge.delegate.identity());
        match role.header.check_expiry("its", self.auditor.expiry_time()) {
            Ok(()) => self.repeat_at = self.repeat_at.min(role.header.expires),
            Err(problem) => self.warn_once(WarningKind::BadRole, name, &problem.message),
        }
        if !self.expanded.insert(name.clone()) {
            self.further.push(edge);
            return Ok(());
        }
        let paths: Vec<_> = role
            .targets
            .keys()
            .filter(|path| edge.scopes.first().is_some_and(|scope| !scope.covers(path)))
            .cloned()
            .collect();
        self.misplaced.extend((!paths.is_empty()).then(|| (name.clone(), paths)));
        self.targets_expiry.get_or_insert(role.header.expires);
        match &role.delegations {
            Delegations::Listed(listed) => {
                listed.iter().cloned().for_each(|delegation| self.enqueue(delegation, &edge))
            }
            Delegations::Succinct(bins) => self.enqueue_bins(bins, &edge)?,
        }
        Ok(())
    }

    fn enqueue(&mut self, delegation: Delegation, from: &Edge) {
        if delegation.delegates.len() > 1 {
            self.multi_role.push(delegation.clone());
        }
        let scopes: Vec<_> = [Rc::new(delegation.scope)]
            .into_iter()
            .chain(from.scopes.iter().cloned())
            .take(MOST_SCOPES)
            .collect();
        self.queue.extend(
            delegation.delegates.into_iter().map(|delegate| Edge { delegate, scopes: scopes.clone() }),
        );
    }

    /// Goes by the leaves that exist, since there can be 2^32 bins.
    fn enqueue_bins(&mut self, bins: &Bins, from: &Edge) -> Result<()> {
        let (store, last) = (self.auditor.store(), bins.name(bins.count() - 1));
        let start = self.tree.search(store, &bins.name(0))?.unwrap_or_else(|gap| gap);
        let mut present = BTreeSet::new();
        for block in self.tree.blocks_from(store, start) {
            let block = block?;
            present.extend(block.leaves().filter_map(|leaf| bins.number(leaf.name)));
            if block.search(&last) != Err(block.len()) {
                break;
            }
        }
        let listed: Vec<_> = (0..bins.count()).filter(|number| !present.contains(number)).take(100).collect();
        for &number in &listed {
            self.warn_once(WarningKind::MissingRole, &bins.name(number), "this bin has no leaf");
        }
        self.warnings.add_unlisted(
            WarningKind::MissingRole.name(),
            bins.count() - (present.len() + listed.len()) as u64,
        );
        present.into_iter().for_each(|number| self.enqueue(bins.delegation(number), from));
        Ok(())
    }

    fn check_agreement(&mut self, delegation: &Delegation, roles: &mut CachedRoles) -> Result<()> {
        let mut paths = BTreeSet::new();
        for delegate in &delegation.delegates {
            let role = crate::fault::separate(roles.load(delegate))?;
            paths.extend(
                role.iter()
                    .flat_map(|role| role.targets.keys())
                    .filter(|path| delegation.scope.covers(path))
                    .cloned(),
            );
        }
        let names: Vec<_> =
            delegation.delegates.iter().take(10).map(|delegate| Quoted(&delegate.role).to_string()).collect();
        for path in paths {
            if !matches!(poll_delegates(roles, delegation, &path)?.winner(delegation.agreement), Ok(Some(_)))
            {
                let message = format!(
                    "fewer than {} of the roles {} agree on {}",
                    delegation.agreement,
                    names.join(", "),
                    Quoted(&path)
                );
                let first = delegation.delegates.first().map(|delegate| delegate.role.as_str());
                self.warnings.add(
                    Finding::warning(WarningKind::RoleDisagreement, self.version, first, message)
                        .about_target(&path),
                );
            }
        }
        Ok(())
    }
}
