//! Follows the chain of roots.

use super::{Gather, Memory, Round, Stop};

impl<G: Gather, M: Memory<Material = G::Material>> Round<'_, G, M> {
    pub(super) fn follow_roots(&mut self) -> Result<(), Stop> {
        let judge = self.memory.judge();
        if judge.needs_earlier_roots() {
            let revision = judge.take_earlier_roots(&self.gather.earlier_roots(judge.trust.root)?);
            self.memory.revise(revision)?;
        }
        if let Some(revision) = self.memory.judge().review_the_root() {
            self.memory.revise(revision)?;
        }
        for count in 1.. {
            let judge = self.memory.judge();
            let Some(next) = self.gather.next_root(judge.trust.root, count)? else { break };
            let revision = judge.take_root(&next.0);
            self.memory.take_root(next, revision)?;
        }
        Ok(())
    }
}
