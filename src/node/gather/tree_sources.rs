//! The leaves of a tree whose timestamp names no snapshot: from the delta, the listing or a walk.

use std::sync::Arc;

use anyhow::Result;

use super::examine::{Examination, Warrant, require_root};
use crate::{
    digest::Digest,
    fault::{Cause, Fault, malformed, separate},
    merkle::{BLOCK_LEAVES, Delta, Input, Listing},
    node::LeafMode,
    store::{Draft, Tree},
};

impl Examination<'_> {
    /// Says whether the Merkle files were read on the way.
    pub fn leaves_without_snapshot(&mut self, root: Digest, draft: &mut Draft) -> Result<bool> {
        // The delta is only a short cut, so nothing that is wrong with it counts.
        let listed = match separate(self.apply_delta(root, draft))? {
            Ok(tree) => Ok(tree),
            Err(_) => separate(self.read_listing(root, draft))?,
        };
        let walks = self.auditor.settings().leaves == LeafMode::Files
            && listed.as_ref().is_err_and(|problem| problem.cause == Cause::MissingFile);
        let tree = if walks { separate(self.walk(root, draft))? } else { listed };
        self.found.tree = self.note(tree).map(|tree| (Arc::new(tree), Warrant::MerkleRoot));
        Ok(walks)
    }

    fn apply_delta(&self, root: Digest, draft: &mut Draft) -> Result<Tree, Fault> {
        let old = self.old.as_deref().ok_or_else(|| malformed("no tree to apply a delta to"))?;
        let (file, limits) =
            (self.auditor.root.naming.delta(self.timestamp.tree_version()), &self.auditor.settings().limits);
        let built = self.auditor.mirrors.stream(&file, limits.listing, |chunks| {
            let mut delta = Listing::new(chunks, limits);
            if Some(delta.delta_base()?) != old.root {
                return Ok(None);
            }
            let blocks = Delta::new(delta.blocks(), old.first_names(), |index| old.block(self.store, index))?;
            Ok(Some(require_root(draft.build(blocks, Some(old), limits)?, root)?))
        })?;
        Ok(built.ok_or_else(|| malformed("the delta is for another root"))?)
    }

    fn read_listing(&self, root: Digest, draft: &mut Draft) -> Result<Tree, Fault> {
        let (file, limits) = (
            self.auditor.root.naming.listing(self.timestamp.tree_version()),
            &self.auditor.settings().limits,
        );
        self.auditor.mirrors.stream(&file, limits.listing, |chunks| {
            let progress =
                self.auditor.start_progress("reading the listing", self.old.as_ref().map(|old| old.leaves));
            let blocks = Listing::new(chunks, limits).map(|lines| lines.map(Input::Lines));
            let tree = draft.build(
                blocks.inspect(|_| progress.inc(BLOCK_LEAVES as u64)),
                self.old.as_deref(),
                limits,
            )?;
            Ok(require_root(tree, root)?)
        })
    }
}
