//! Finds a tree's names from history and the delegations, where the repository lists them nowhere.
//!
//! Names are only hints, so a role file that verifies nowhere is read all the same. The rebuilt root shows
//! whether all names were found.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
};

use super::{
    examine::{Examination, FilesRead, Material, require_root},
    merkle_files::go_on_if,
};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Fault, Unverifiable},
    merkle::{Block, Input, Leaf, OwnedLeaf, name_order},
    store::{Draft, Tree},
    tuf::{Delegate, Delegations, Envelope, Targets},
};

/// A delegation can name 2^32 bins, so give up once this many more are absent than present.
const SPARE_MISSES: usize = 4096;
/// What each role has left after that, so that one publisher cannot keep another's roles from being found.
const SPARE_MISSES_PER_ROLE: usize = 64;

#[derive(Default)]
struct Walk {
    /// Every name that was tried, with its leaf if it has a valid path.
    tried: BTreeMap<String, Option<OwnedLeaf>>,
    found: usize,
    first_problem: Option<Unverifiable>,
}

impl Examination<'_> {
    pub fn walk(&self, root: Digest, material: &mut Material) -> Result<Tree, Fault> {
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
        for block in old.blocks_from(self.store, 0) {
            fallen.extend(block?.leaves().filter(falls).map(Leaf::to_owned));
        }
        Ok(fallen)
    }

    fn walk_until_complete(&self, walk: &mut Walk, root: Digest, draft: &mut Draft) -> Result<Tree, Fault> {
        if let Some(old) = &self.old {
            for block in old.blocks_from(self.store, 0) {
                self.probe(walk, root, block?.leaves().map(|leaf| leaf.name.to_owned()), old.leaves)?;
            }
            if let Ok(tree) = require_root(self.rebuild(walk, draft)?, root) {
                return Ok(tree);
            }
        }
        let spare = SPARE_MISSES + self.old.as_ref().map_or(0, |old| old.leaves);
        self.probe(walk, root, ["targets".to_owned()].into_iter(), spare)?;
        let (mut unread, mut queued) = (vec![Delegate::top_level(self.upstream.root)], BTreeSet::new());
        while let Some(delegate) = unread.pop() {
            let Some(leaf) = walk.tried.get(&*delegate.role).cloned().flatten() else { continue };
            let found_before = walk.found;
            let children: Vec<Delegate> = match self.delegations_of(&delegate, &leaf) {
                Err(problem) if problem.cause == Cause::Unreachable => return Err(problem.into()),
                Err(problem) => {
                    walk.first_problem.get_or_insert(problem);
                    continue;
                }
                Ok(Delegations::Listed(listed)) => {
                    let children: Vec<_> = listed.into_iter().flat_map(|entry| entry.delegates).collect();
                    self.probe(walk, root, children.iter().map(|child| child.role.to_string()), spare)?;
                    children
                }
                Ok(Delegations::Succinct(bins)) => {
                    self.probe(walk, root, (0..bins.count()).map(|number| bins.name(number)), spare)?;
                    walk.tried.keys().filter_map(|name| Some(bins.delegate(bins.number(name)?))).collect()
                }
            };
            // Most roles delegate nothing, so stop reading them as soon as the tree is whole.
            if walk.found - found_before > walk.found / 8
                && let Ok(tree) = require_root(self.rebuild(walk, draft)?, root)
            {
                return Ok(tree);
            }
            unread.extend(children.into_iter().filter(|child| {
                matches!(walk.tried.get(&*child.role), Some(Some(_))) && queued.insert(child.role.clone())
            }));
        }
        let whole = require_root(self.rebuild(walk, draft)?, root);
        Ok(whole.map_err(|mismatch| walk.first_problem.take().unwrap_or(mismatch))?)
    }

    fn probe(
        &self,
        walk: &mut Walk,
        root: Digest,
        names: impl Iterator<Item = String>,
        spare_misses: usize,
    ) -> Checked<()> {
        let (limits, mut outage) = (&self.upstream.settings.limits, Ok(()));
        let spare_misses =
            spare_misses.max((walk.tried.len() + SPARE_MISSES_PER_ROLE).saturating_sub(2 * walk.found));
        let walk = RefCell::new(walk);
        let untried = names.filter(|name| !walk.borrow().tried.contains_key(name));
        self.fetch_files(root, untried, String::as_str, |name, file| {
            let mut walk = walk.borrow_mut();
            match &file {
                Ok(_) => walk.found += 1,
                Err(problem) if problem.cause == Cause::Unreachable => outage = Err(problem.clone()),
                Err(problem) => _ = walk.first_problem.get_or_insert_with(|| problem.clone()),
            }
            walk.tried.insert(name, file.ok().map(|file| file.leaf));
            outage = outage.clone().and(limits.leaves.check(walk.found as u64, "leaves"));
            let hopeless = walk.tried.len() > 2 * walk.found + spare_misses;
            go_on_if(outage.is_ok() && !hopeless)
        });
        outage
    }

    fn delegations_of(&self, delegate: &Delegate, leaf: &OwnedLeaf) -> Checked<Delegations> {
        let (file, limits) =
            (self.upstream.root.naming.role(leaf.version, &leaf.name), &self.upstream.settings.limits);
        let (listed, unverified) = (leaf.view().meta(), RefCell::new(None));
        // Verifying sends the request on to the next mirror if this one has left delegations out.
        let verified = self.upstream.mirrors.get(&file.or_in_delegations(), limits.role, |bytes| {
            let role = listed.clone().and_then(|listed| {
                Targets::verify(&bytes, &leaf.name, &listed, &delegate.signers, limits.json_depth)
            });
            if role.is_err() {
                let envelope = Envelope::parse(&bytes, limits.json_depth)?;
                unverified.replace(Some(Targets::from_envelope(&envelope)?.delegations));
            }
            Ok(role?.delegations.clone())
        });
        verified.or_else(|problem| unverified.into_inner().ok_or(problem))
    }

    fn rebuild(&self, walk: &Walk, draft: &mut Draft) -> Result<Tree, Fault> {
        let mut leaves: Vec<_> = walk.tried.values().flatten().collect();
        leaves.sort_by(|left, right| name_order(&left.name, &right.name));
        let blocks = Block::gather(leaves.into_iter().cloned().map(Ok)).map(|block| block.map(Input::Leaves));
        draft.build(blocks, self.old.as_deref(), &self.upstream.settings.limits)
    }
}
