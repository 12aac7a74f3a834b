//! The leaves of a tree whose timestamp names no snapshot: from the delta, the listing or a walk.

use tuf_auditor_core::{
    audit::LeafMode,
    digest::Digest,
    fault::{Cause, Fault, malformed, separate},
    merkle::{BLOCK_LEAVES, Input, Listing},
};

use super::examine::{Examination, Material, require_root};
use crate::store::{Draft, SortedTree};

impl Examination<'_> {
    pub fn leaves_without_snapshot(
        &self,
        root: Digest,
        material: &mut Material,
    ) -> Result<SortedTree, Fault> {
        // The delta is only a short cut. If it is missing or wrong, the listing or a walk is tried, and nothing is
        // reported.
        if let Ok(tree) = separate(self.apply_delta(root, &mut material.draft))? {
            return Ok(tree);
        }
        let may_walk = self.upstream.settings.policy.leaves == LeafMode::Files;
        match self.read_listing(root, &mut material.draft) {
            Err(Fault::Repository(problem)) if may_walk && problem.cause == Cause::MissingFile => {
                self.walk(root, material)
            }
            listed => listed,
        }
    }

    fn apply_delta(&self, root: Digest, draft: &mut Draft) -> Result<SortedTree, Fault> {
        let old = self.old_sorted().ok_or_else(|| malformed("no tree to apply a delta to"))?;
        let file = self.upstream.root.naming.delta(self.timestamp.tree_version());
        let limits = &self.upstream.settings.limits;
        let built = self.upstream.mirrors.stream(&file, limits.listing, |chunks| {
            draft.clear()?;
            let mut delta = Listing::new(chunks, limits);
            if Some(delta.delta_base()?) != old.root {
                return Ok(None);
            }
            Ok(Some(require_root(draft.apply_delta(delta.blocks(), old, limits)?, root)?))
        })?;
        Ok(built.ok_or_else(|| malformed("the delta is for another root"))?)
    }

    fn read_listing(&self, root: Digest, draft: &mut Draft) -> Result<SortedTree, Fault> {
        let file = self.upstream.root.naming.listing(self.timestamp.tree_version());
        let limits = &self.upstream.settings.limits;
        self.upstream.mirrors.stream(&file, limits.listing, |chunks| {
            draft.clear()?;
            self.upstream.start_progress("reading the listing", self.old.as_ref().map(|old| old.leaves()));
            let blocks = Listing::new(chunks, limits).map(|lines| lines.map(Input::Lines));
            let tree = draft.build(
                blocks.inspect(|_| self.upstream.progress.inc(BLOCK_LEAVES as u64)),
                self.old_sorted(),
                limits,
            )?;
            Ok(require_root(tree, root)?)
        })
    }
}
