//! Finds a tree's names from history and the delegations, where the repository lists them nowhere.
//!
//! Names are only hints, so a role file that verifies nowhere is read all the same. The rebuilt root shows
//! whether all names were found.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
};

use tuf_auditor_core::{
    digest::Digest,
    fault::{Cause, Checked, Fault, Unverifiable},
    merkle::{Block, Input, Leaf, OwnedLeaf, name_order},
    tuf::{Bins, Delegate, Delegations, Envelope, Targets},
};

use super::examine::{Examination, FilesRead, Material, require_root};
use crate::{
    mirrors::go_on_if,
    store::{Draft, SortedTree},
};

/// A delegation can name 2^32 bins, so give up once this many more are absent than present.
const SPARE_MISSES: usize = 4096;
/// Once `SPARE_MISSES` is used up, each role's delegations may still miss this many names, so that one publisher cannot
/// keep another's roles from being found.
const SPARE_MISSES_PER_ROLE: usize = 64;
/// After this many outages, the walk checks whether the server is down, or only fails on some names.
const OUTAGES_BEFORE_A_CHECK: usize = 16;

#[derive(Default)]
struct Walk {
    /// Every name that was tried, with its leaf if it has a valid path.
    tried: BTreeMap<String, Option<OwnedLeaf>>,
    found: usize,
    /// The first and last name of each set of bins that was tried.
    bins_tried: BTreeSet<(String, String)>,
    // These two are reported only if the tree stays incomplete.
    first_outage: Option<Unverifiable>,
    first_problem: Option<Unverifiable>,
    /// Counts the outages since the last check that the server is up.
    outages: usize,
}

impl Walk {
    fn note(&mut self, problem: Unverifiable) {
        if problem.cause == Cause::Unreachable {
            self.outages += 1;
            self.first_outage.get_or_insert(problem);
        } else {
            self.first_problem.get_or_insert(problem);
        }
    }

    fn has_leaf(&self, name: &str) -> bool {
        matches!(self.tried.get(name), Some(Some(_)))
    }
}

impl Examination<'_> {
    pub fn walk(&self, root: Digest, material: &mut Material) -> Result<SortedTree, Fault> {
        let mut walk = Walk::default();
        self.upstream.start_progress("walking the delegations", None);
        let outcome = self.walk_until_complete(&mut walk, root, &mut material.draft);
        material.files_read = match outcome {
            Ok(_) => FilesRead::All,
            Err(_) => FilesRead::Some { fallen: self.fallen_in(&walk)? },
        };
        outcome
    }

    fn fallen_in(&self, walk: &Walk) -> anyhow::Result<Vec<OwnedLeaf>> {
        let mut fallen = Vec::new();
        let Some(old) = &self.old else { return Ok(fallen) };
        let falls =
            |old: &Leaf| matches!(walk.tried.get(old.name), Some(Some(new)) if new.version < old.version);
        for block in old.blocks(self.store) {
            fallen.extend(block?.leaves().filter(falls).map(Leaf::to_owned));
        }
        Ok(fallen)
    }

    fn walk_until_complete(
        &self,
        walk: &mut Walk,
        root: Digest,
        draft: &mut Draft,
    ) -> Result<SortedTree, Fault> {
        if let Some(old) = &self.old {
            for block in old.blocks(self.store) {
                self.probe(walk, root, block?.leaves().map(|leaf| leaf.name.to_owned()), old.leaves())?;
            }
            if let Ok(tree) = require_root(self.rebuild(walk, draft)?, root) {
                return Ok(tree);
            }
        }
        let spare = SPARE_MISSES + self.old.as_ref().map_or(0, |old| old.leaves());
        self.probe(walk, root, ["targets".to_owned()].into_iter(), spare)?;
        let mut unread = vec![Delegate::top_level(self.upstream.root)];
        let mut queued = BTreeSet::new();
        while let Some(delegate) = unread.pop() {
            let Some(leaf) = walk.tried.get(&*delegate.role).cloned().flatten() else { continue };
            let found_before = walk.found;
            let children: Vec<Delegate> = match self.delegations_of(&delegate, &leaf) {
                Err(problem) => {
                    walk.note(problem);
                    self.give_up_if_the_server_is_down(walk, root)?;
                    continue;
                }
                Ok(Delegations::Listed(listed)) => {
                    let children: Vec<_> = listed.iter().flat_map(|entry| entry.delegates.clone()).collect();
                    self.probe(walk, root, children.iter().map(|child| child.role.to_string()), spare)?;
                    children
                }
                Ok(Delegations::Succinct(bins)) => self.probe_bins(walk, root, &bins, spare)?,
            };
            // Most roles delegate nothing, so stop reading them as soon as the tree is whole.
            if walk.found - found_before > walk.found / 8
                && let Ok(tree) = require_root(self.rebuild(walk, draft)?, root)
            {
                return Ok(tree);
            }
            unread.extend(
                children
                    .into_iter()
                    .filter(|child| walk.has_leaf(&child.role) && queued.insert(child.role.clone())),
            );
        }
        let whole = require_root(self.rebuild(walk, draft)?, root);
        Ok(whole
            .map_err(|mismatch| walk.first_outage.take().or(walk.first_problem.take()).unwrap_or(mismatch))?)
    }

    /// Asks for the Merkle files of hashed bins, and returns the bins that have a leaf. Any number of roles can
    /// delegate to the same bins, so each set of bins is tried only once.
    fn probe_bins(
        &self,
        walk: &mut Walk,
        root: Digest,
        bins: &Bins,
        spare_misses: usize,
    ) -> Checked<Vec<Delegate>> {
        if !walk.bins_tried.insert((bins.name(0), bins.name(bins.count() - 1))) {
            return Ok(Vec::new());
        }
        let mut asked = 0;
        let names = (0..bins.count()).inspect(|_| asked += 1).map(|number| bins.name(number));
        self.probe(walk, root, names, spare_misses)?;
        Ok((0..asked).map(|number| bins.delegate(number)).filter(|bin| walk.has_leaf(&bin.role)).collect())
    }

    fn probe(
        &self,
        walk: &mut Walk,
        root: Digest,
        names: impl Iterator<Item = String>,
        spare_misses: usize,
    ) -> Checked<()> {
        let most_leaves = self.upstream.settings.limits.leaves;
        let spare_misses =
            spare_misses.max((walk.tried.len() + SPARE_MISSES_PER_ROLE).saturating_sub(2 * walk.found));
        let is_hopeless = |walk: &Walk| walk.tried.len() > 2 * walk.found + spare_misses;
        let mut names = names.peekable();
        let walk = RefCell::new(walk);
        while names.peek().is_some() && !is_hopeless(&walk.borrow()) {
            // Stop handing out names when a check on the server is due. The requests in flight still finish.
            let until_a_check =
                std::iter::from_fn(|| names.next_if(|_| walk.borrow().outages < OUTAGES_BEFORE_A_CHECK));
            let untried = until_a_check.filter(|name| !walk.borrow().tried.contains_key(name));
            self.fetch_files(root, untried, String::as_str, |name, file| {
                let mut walk = walk.borrow_mut();
                let leaf = file.map(|file| file.leaf).map_err(|problem| walk.note(problem)).ok();
                walk.found += usize::from(leaf.is_some());
                walk.tried.insert(name, leaf);
                go_on_if(walk.found as u64 <= most_leaves.most && !is_hopeless(&walk))
            });
            most_leaves.check(walk.borrow().found as u64, "leaves")?;
            self.give_up_if_the_server_is_down(&mut walk.borrow_mut(), root)?;
        }
        Ok(())
    }

    /// After many outages, asks for the Merkle file of `targets`, and fails if that fails too. A publisher can delegate
    /// to names that make a server fail, but cannot choose the name of the top-level role.
    fn give_up_if_the_server_is_down(&self, walk: &mut Walk, root: Digest) -> Checked<()> {
        let mut outcome = Ok(());
        if walk.outages >= OUTAGES_BEFORE_A_CHECK {
            self.fetch_files(
                root,
                ["targets"].into_iter(),
                |name| name,
                |_, file| {
                    outcome = file.map(drop);
                    ControlFlow::Continue(())
                },
            );
            walk.outages = 0;
        }
        outcome
    }

    fn delegations_of(&self, delegate: &Delegate, leaf: &OwnedLeaf) -> Checked<Delegations> {
        let file = self.upstream.root.naming.role(leaf.version, &leaf.name);
        let limits = &self.upstream.settings.limits;
        let listed = leaf.view().meta();
        let unverified = RefCell::new(None);
        // A mirror could leave delegations out of the file, so a copy that does not verify sends the request on to the
        // next mirror. An unverified copy is used only if no mirror has a better one.
        let verified = self.upstream.mirrors.get(&file.or_in_delegations(), limits.role, |bytes| {
            let role = listed.clone().and_then(|listed| {
                Targets::verify(&bytes, &leaf.name, &listed, &delegate.signers, limits.json_depth)
            });
            if role.is_err() {
                let envelope = Envelope::parse(&bytes, limits.json_depth)?;
                unverified.replace(Some(Targets::from_envelope(&envelope)?.delegations));
            }
            Ok(role?.0.delegations.clone())
        });
        verified.or_else(|problem| unverified.into_inner().ok_or(problem))
    }

    fn rebuild(&self, walk: &Walk, draft: &mut Draft) -> Result<SortedTree, Fault> {
        let mut leaves: Vec<_> = walk.tried.values().flatten().collect();
        leaves.sort_by(|left, right| name_order(&left.name, &right.name));
        let blocks = Block::gather(leaves.into_iter().cloned().map(Ok)).map(|block| block.map(Input::Leaves));
        draft.clear()?;
        draft.build(blocks, self.old_sorted(), &self.upstream.settings.limits)
    }
}
