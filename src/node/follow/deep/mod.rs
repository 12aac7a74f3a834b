//! The deep audit: verifies the roles behind the leaves. It only ever warns.
//!
//! Verified files are cached by delegation and leaf, so downloads follow what changed while the warnings
//! always describe the whole repository.

mod agreement;
mod auditor;
mod cached_roles;
mod difference;
mod download;
mod keep;
mod leaves;

mod parsed_roles;
mod release;
mod replay;
mod second_read;
mod task;
mod visit;
mod watch;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque},
    rc::Rc,
    sync::Arc,
};

use anyhow::{Result, ensure};
pub(super) use auditor::DeepAuditor;
pub use cached_roles::CachedRoles;
use leaves::ReleaseLeaves;

pub use parsed_roles::ParsedRoles;
use second_read::{SecondCopies, SecondReader};
use task::Task;

use tuf_auditor_core::{
    audit::{Finding, Findings, WarningKind},
    digest::Digest,
    fault::Quoted,
    serving::{RoleFile, RoleFiles, VerifiedRoles},
    tuf::{Budget, Delegate, Delegation, Scope},
};

use crate::{
    node::upstream::Upstream,
    store::{HeldPages, Repeat, StagedFile, Staging, Store},
};

const ROLES_PER_BATCH: usize = 256;
/// After this many unreachable files, the rest would only wait for the same outage.
const MOST_OUTAGES: usize = 16;

/// One delegation to one role.
struct Edge {
    delegate: Delegate,
    /// Root, for the top-level role.
    delegator: Arc<str>,
    /// Its own scope first, then those of the delegations above it.
    scopes: Vec<Rc<Scope>>,
}

/// A delegator, and the scope that it gives.
type Way = (Arc<str>, Rc<Scope>);

struct DeepAudit<'a> {
    upstream: Upstream<'a>,
    store: &'a Store,
    task: &'a Task<'a>,
    version: u64,
    queue: VecDeque<Edge>,
    leaves: ReleaseLeaves,
    /// What the deep audit before this one verified.
    earlier: Arc<RoleFiles>,
    /// The last good files of the roles that it could not verify.
    held: Arc<RoleFiles>,
    second_copies: SecondCopies,
    verified: Vec<RoleFile>,
    staging: Staging,
    /// The files that are new, each with its place among the `verified`.
    staged: Vec<(usize, StagedFile)>,
    parsed: &'a ParsedRoles,
    /// The identities of the delegates that were tried.
    tried: HashSet<Digest>,
    /// By role and then by delegator, under how many sets of keys.
    key_sets: BTreeMap<(Arc<str>, Arc<str>), usize>,
    /// By delegator.
    budgets: HashMap<Arc<str>, Budget>,
    /// The delegations to each role that delegates, has several, or lists a target outside its first.
    ways: HashMap<Arc<str>, Vec<Way>>,
    outages: usize,
    expanded: HashSet<Arc<str>>,
    warned: BTreeSet<(WarningKind, String)>,
    /// Per role, the targets that the first way to it does not cover.
    misplaced: BTreeMap<String, Vec<String>>,
    multi_role: Vec<Delegation>,
    warnings: Findings,
    /// The roles whose files could not be had or were bad.
    failures: BTreeSet<String>,
    repeat: Repeat,
    targets_expiry: Option<jiff::Timestamp>,
    soonest_expiries: BTreeSet<(jiff::Timestamp, String)>,
}

impl<'a> DeepAudit<'a> {
    /// Reads all that it needs of the tree.
    fn new(
        upstream: Upstream<'a>,
        task: &'a Task,
        _tree: HeldPages,
        staging: Staging,
        parsed: &'a ParsedRoles,
        second_copies: SecondCopies,
    ) -> Result<Self> {
        let store = &*task.repository.store;
        let files_of = |roles: &Option<VerifiedRoles>| {
            roles.as_ref().map_or(Ok(Arc::default()), |it| store.role_files(it))
        };
        let mut audit = Self {
            upstream,
            store,
            task,
            version: task.timestamp.version(),
            queue: [Edge {
                delegate: Delegate::top_level(upstream.root),
                delegator: "root".into(),
                scopes: Vec::new(),
            }]
            .into(),
            leaves: ReleaseLeaves::read(store, &task.tree)?,
            earlier: files_of(&task.head.roles)?,
            held: files_of(&task.head.held_roles)?,
            second_copies,
            verified: Vec::new(),
            staging,
            staged: Vec::new(),
            parsed,
            tried: HashSet::new(),
            key_sets: BTreeMap::new(),
            budgets: HashMap::new(),
            ways: HashMap::new(),
            outages: 0,
            expanded: HashSet::new(),
            warned: BTreeSet::new(),
            misplaced: BTreeMap::new(),
            multi_role: Vec::new(),
            warnings: Findings::default(),
            failures: BTreeSet::new(),
            repeat: Repeat::At(jiff::Timestamp::MAX),
            targets_expiry: None,
            soonest_expiries: BTreeSet::new(),
        };
        audit.add_merkle_files()?;
        Ok(audit)
    }

    fn run(mut self) -> Result<()> {
        self.upstream.start_progress("verifying roles", Some(self.task.tree.leaves()));
        while !self.queue.is_empty() && self.outages < MOST_OUTAGES {
            ensure!(!self.task.repository.has_stopped_following(), "the settings have changed");
            let batch: Vec<_> = self.queue.drain(..self.queue.len().min(ROLES_PER_BATCH)).collect();
            self.upstream.progress.inc(batch.len() as u64);
            self.visit_batch(batch)?;
        }
        if !self.failures.is_empty() || self.outages >= MOST_OUTAGES {
            self.keep_unreached_files();
        }
        for (role, mut paths) in std::mem::take(&mut self.misplaced) {
            paths.retain(|path| !self.leads_to(&role, path));
            for path in paths {
                let message =
                    format!("role {} lists {}, which is not delegated to it", Quoted(&role), Quoted(&path));
                self.warnings.add(
                    Finding::warning(WarningKind::MisplacedTarget, self.version, Some(&role), message)
                        .about_target(&path),
                );
            }
        }
        let mut pages = self.staging.finish()?;
        for (place, file) in self.staged.drain(..) {
            self.verified[place].file.blob = pages.take(file);
        }
        let files = Arc::new(RoleFiles::new(std::mem::take(&mut self.verified)));
        self.check_agreements(files.clone())?;
        self.keep(files)
    }

    fn view_of(&self, files: Arc<RoleFiles>, other_bins_are_empty: bool) -> CachedRoles<'a> {
        CachedRoles::new(self.store, self.parsed, files, other_bins_are_empty)
    }

    fn other_bins_are_empty(&self) -> bool {
        self.leaves.proves_absence && self.failures.is_empty()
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
