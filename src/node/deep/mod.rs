//! The deep audit: verifies the roles behind the leaves. It only ever warns.
//!
//! Verified files are cached by delegation and leaf, so downloads follow what changed while the warnings
//! always describe the whole repository.

mod agreement;
mod cached_roles;
mod difference;
mod download;
mod keep;
mod leaves;
mod map;
mod second_read;
mod visit;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    rc::Rc,
    sync::Arc,
};

use anyhow::Result;
pub use cached_roles::CachedRoles;
use leaves::Leaves;
pub use map::MapAudit;
pub use second_read::{SecondCopies, SecondReader};
use serde_json::json;

use super::{Repository, upstream::Upstream};
use crate::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::Quoted,
    round::PollOptions,
    serving::{RoleFile, RoleFiles, VerifiedRoles},
    store::{Deep, Draft, Expiry, Status, Store, Tree},
    tuf::{Budget, Delegate, Delegation, Scope, Timestamp},
};

const ROLES_PER_BATCH: usize = 256;
/// After this many unreachable files, the rest would only wait for the same outage.
const MOST_OUTAGES: usize = 16;

/// One delegation to one role.
struct Edge {
    delegate: Delegate,
    /// Its own scope first, then those of the delegations above it.
    scopes: Vec<Rc<Scope>>,
}

struct DeepAudit<'a> {
    upstream: Upstream<'a>,
    store: &'a Store,
    now: jiff::Timestamp,
    tree: &'a Tree,
    version: u64,
    queue: VecDeque<Edge>,
    leaves: Leaves<'a>,
    /// What the deep audit before this one verified.
    earlier: Arc<RoleFiles>,
    /// The last good files of the roles that it could not verify.
    held: Arc<RoleFiles>,
    second_copies: SecondCopies,
    /// Versions may have started again since then.
    is_a_new_epoch: bool,
    verified: Vec<RoleFile>,
    /// The pages of the files that are new.
    draft: Draft<'a>,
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
    /// The roles whose files could not be had or were bad.
    failures: BTreeSet<String>,
    repeat_at: jiff::Timestamp,
    targets_expiry: Option<jiff::Timestamp>,
    soonest_expiries: BTreeSet<(jiff::Timestamp, String)>,
}

/// Whether the last deep audit could not get a good copy of some role's file.
pub fn missed_a_file(status: &Status) -> bool {
    status.deep.as_ref().is_some_and(|last| last.incomplete_at.is_some())
}

/// Audits the last passed tree, whose timestamp is `timestamp`, with expiry judged at `now`. Gives the warnings
/// that are new, or None if there was nothing to do.
pub fn audit_deeply(
    upstream: Upstream,
    repository: &Repository,
    timestamp: &Timestamp,
    now: jiff::Timestamp,
    options: PollOptions,
    second_copies: SecondCopies,
    status: &mut Status,
) -> Result<Option<Findings>> {
    let store = &*repository.store;
    let Some(tree) = store.tree()? else { return Ok(None) };
    let (head, root_version) = (store.head(), upstream.root.version());
    // The repository overwrites these with each release, as it does the roles.
    let has_merkle_files = timestamp.sorted_root().is_some() && !upstream.root.naming.consistent;
    let epoch = head.epoch_of_the_leaves();
    let is_of_these_leaves = |roles: &VerifiedRoles| {
        (roles.tree, roles.epoch, roles.has_merkle_files) == (tree.root(), epoch, has_merkle_files)
    };
    let up_to_date = |last: &Deep| {
        (last.tree, last.root_version) == (tree.root(), root_version)
            && last.incomplete_at.is_none_or(|at| at == timestamp.digest())
            && now < last.repeat_at
            && head.roles.as_ref().is_some_and(is_of_these_leaves)
    };
    let asks_again = options.ask_for_missing_roles && missed_a_file(status);
    if status.deep.as_ref().is_some_and(up_to_date) && !asks_again && second_copies.is_empty() {
        return Ok(None);
    }
    let mut audit = DeepAudit::new(upstream, store, &tree, timestamp.version(), now)?;
    audit.second_copies = second_copies;
    if head.roles.as_ref().is_some_and(is_of_these_leaves) {
        audit.verified.extend(audit.earlier.all().iter().filter(|file| file.delegate.is_none()).cloned());
    } else if let Some(tree) = tree.sorted().filter(|_| has_merkle_files) {
        audit.add_merkle_files(tree, timestamp.tree_version())?;
    }
    let files = audit.run()?;
    let index = audit.draft.put_role_index(&files, head.roles.as_ref().map(|roles| &roles.index))?;
    let failures = (!audit.failures.is_empty()).then(|| Digest::of(json!(audit.failures).to_string()));
    let top_level = files.of_delegate(&Delegate::top_level(upstream.root)).and_then(|file| file.delegate);
    let other_bins_are_empty = audit.other_bins_are_empty();
    audit.keep(
        VerifiedRoles {
            tree: tree.root(),
            epoch,
            index,
            failures,
            top_level,
            has_merkle_files,
            other_bins_are_empty,
        },
        &files,
        &repository.setup(upstream.root),
    )?;
    let last = status.deep.take();
    let mut news = Findings::default();
    for &kind in WarningKind::ALL {
        let before = last.as_ref().map_or(0, |last| last.warnings.count(kind));
        news.add_unlisted(kind, audit.warnings.count(kind).saturating_sub(before));
    }
    if let Some(expires) = audit.targets_expiry {
        status.note_expiry("targets", expires, jiff::Timestamp::now());
    }
    let with_its_first_sight = |(expires, role): (jiff::Timestamp, String)| {
        let mut known = last.iter().flat_map(|last| &last.delegated_expiry);
        let known = known.find(|(name, expiry)| *name == role && expiry.expires == expires);
        let expiry =
            known.map_or(Expiry { expires, first_seen: jiff::Timestamp::now() }, |(_, expiry)| *expiry);
        (role, expiry)
    };
    status.deep = Some(Deep {
        delegated_expiry: audit.soonest_expiries.into_iter().map(with_its_first_sight).collect(),
        tree: tree.root(),
        root_version,
        incomplete_at: failures.map(|_| timestamp.digest()),
        repeat_at: audit.repeat_at,
        warnings: audit.warnings,
        run: last.map_or(1, |last| last.run + 1),
    });
    Ok(Some(news))
}

impl<'a> DeepAudit<'a> {
    fn new(
        upstream: Upstream<'a>,
        store: &'a Store,
        tree: &'a Tree,
        version: u64,
        now: jiff::Timestamp,
    ) -> Result<Self> {
        let head = store.head();
        Ok(Self {
            upstream,
            store,
            now,
            tree,
            version,
            queue: [Edge { delegate: Delegate::top_level(upstream.root), scopes: Vec::new() }].into(),
            leaves: Leaves::of(store, tree),
            earlier: store.last_role_files()?,
            held: head.held_roles.as_ref().map_or(Ok(Arc::default()), |held| store.role_files(held))?,
            second_copies: SecondCopies::new(),
            is_a_new_epoch: head
                .roles
                .as_ref()
                .is_some_and(|roles| roles.epoch != head.epoch_of_the_leaves()),
            verified: Vec::new(),
            draft: store.draft(),
            tried: BTreeMap::new(),
            further: Vec::new(),
            outages: 0,
            expanded: BTreeSet::new(),
            warned: BTreeSet::new(),
            misplaced: BTreeMap::new(),
            multi_role: Vec::new(),
            warnings: Findings::default(),
            failures: BTreeSet::new(),
            repeat_at: jiff::Timestamp::MAX,
            targets_expiry: None,
            soonest_expiries: BTreeSet::new(),
        })
    }

    fn run(&mut self) -> Result<Arc<RoleFiles>> {
        self.upstream.start_progress("verifying roles", Some(self.tree.leaves()));
        while !self.queue.is_empty() && self.outages < MOST_OUTAGES {
            let batch: Vec<_> = self.queue.drain(..self.queue.len().min(ROLES_PER_BATCH)).collect();
            self.upstream.progress.inc(batch.len() as u64);
            self.visit_batch(batch)?;
        }
        if !self.failures.is_empty() || self.outages >= MOST_OUTAGES {
            self.keep_unreached_files()?;
        }
        for edge in std::mem::take(&mut self.further) {
            let budget = &mut Budget::default();
            let outside =
                |path: &String| edge.scopes.iter().any(|scope| scope.covers(path, budget) != Ok(true));
            self.misplaced.entry(edge.delegate.role.to_string()).and_modify(|paths| paths.retain(outside));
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
        let files = Arc::new(RoleFiles::new(std::mem::take(&mut self.verified)));
        self.check_agreements(files.clone())?;
        Ok(files)
    }

    fn other_bins_are_empty(&self) -> bool {
        matches!(self.tree, Tree::Prefix(_)) && self.failures.is_empty()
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
}
