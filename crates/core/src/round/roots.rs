//! Follows the chain of roots, and looks for a fork in it.

use anyhow::Result;

use super::{Gather, Memory, Round, Stop};
use crate::{fault::separate, remote::RootFile};

/// Why the present root is read again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RereadReason {
    /// The root is read as a routine check. A second root is then a finding only if it is not yet known.
    Routine,
    /// A bad signature was found. A second root is then a finding even if it is known, because it explains the failure.
    AfterABadSignature,
}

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
            let Some(next) = self.find_the_next_root(count)? else { break };
            // A root is compared across the mirrors when it comes, and again before it is replaced.
            if count == 1 {
                self.read_the_root_again(RereadReason::Routine)?;
            }
            let revision = self.memory.judge().take_root(&next.0);
            self.memory.take_root(next, revision)?;
            self.read_the_root_again(RereadReason::Routine)?;
        }
        let judge = self.memory.judge();
        let reached =
            self.memory.given_root().map_or(Ok(()), |(given, _)| judge.check_that_it_has_reached(given));
        Ok(separate(reached)??)
    }

    /// Finds the root after the present one. If the operator gave a root with that version, it is taken in place of
    /// whatever the mirrors serve.
    fn find_the_next_root(&mut self, count: u64) -> Result<Option<RootFile>, Stop> {
        let judge = self.memory.judge();
        let found_earlier = self.next_root.take();
        if let Some(given) = self.memory.given_root()
            && let Some(next) = judge.next_given_root(given)?
        {
            return Ok(Some(next.clone()));
        }
        match found_earlier {
            None => Ok(self.gather.next_root(judge.trust.root, count)?),
            found => Ok(found),
        }
    }

    pub(super) fn read_the_root_again(&mut self, why: RereadReason) -> Result<()> {
        let previous = self.memory.previous_root()?;
        for twin in self.gather.twins_of(self.memory.judge().trust.root, previous.as_deref()) {
            let findings = self.memory.judge().convict_root(&twin.0);
            let is_new = !self.memory.has_refused_root(twin.0.envelope.digest())?;
            if is_new {
                self.memory.refuse_root(twin, &findings)?;
            }
            let is_reported =
                findings.listed.iter().all(|finding| self.poll.findings.listed.contains(finding));
            if (is_new || why == RereadReason::AfterABadSignature) && !is_reported {
                self.poll.findings.extend(&findings);
            }
        }
        Ok(())
    }
}
