//! What roots do to history.

use super::Judge;
use crate::{
    audit::{Epoch, Finding, Findings, History},
    fault::{Cause, Fault, Unverifiable},
    remote::RootFile,
    tuf::{FileName, Root, Verified},
};

/// A change of the history in which no timestamp passes. Only the judge makes one.
pub struct Revision {
    pub(super) history: History,
}

impl Revision {
    pub fn into_history(self) -> History {
        self.history
    }
}

impl Judge<'_> {
    /// Moves the history on to the root `next`, which the caller has verified to follow from the present root.
    pub fn take_root(&self, next: &Root) -> Revision {
        let mut history = self.history.clone();
        history.root_version = next.version();
        history.epoch.take_root(next, self.trust.auditors);
        Revision { history }
    }

    /// Returns the root that the operator gave, if it has the next version. If it has that version but does not follow
    /// from the present root, the operator has made a mistake, so the error is a local one.
    pub fn next_given_root<'r>(&self, given: &'r RootFile) -> anyhow::Result<Option<&'r RootFile>> {
        let present = self.trust.root;
        let (root, _) = given;
        if root.version() - 1 != present.version() {
            return Ok(None);
        }
        present.check_the_successor(root).map_err(|problem| {
            anyhow::anyhow!(
                "the given root version {} does not follow from version {} of this history: {problem}; give a root \
                 of this repository, or start another history",
                root.version(),
                present.version()
            )
        })?;
        Ok(Some(given))
    }

    /// Fails until the chain of roots has reached the one that the operator gave. The roots in between may revoke any
    /// key, so nothing is signed before then.
    pub fn check_that_it_has_reached(&self, given: &Root) -> Result<(), Fault> {
        let present = self.trust.root;
        if present.version() >= given.version() {
            return Ok(());
        }
        let gap = format!(
            "the given root has version {}, and no mirror or peer has {}",
            given.version(),
            FileName::root_after(present.version()).name
        );
        if !given.shares_a_key_with(present) {
            let message = format!(
                "{gap}. It has no key in common with version {} of this history, so it seems to be another \
                 repository's; give a root of this one, or each root in between",
                present.version()
            );
            return Err(anyhow::anyhow!(message).into());
        }
        let advice =
            "nothing is signed until the chain reaches it, so have that served, or give it as the root first";
        Err(Cause::MissingFile.because(gap).with_advice(advice).into())
    }

    /// Whether the earlier roots must still be read. A new auditor that is given a later root than the first needs them
    /// to learn where its epoch began.
    pub fn needs_earlier_roots(&self) -> bool {
        self.history.began_late
    }

    /// Works the epoch out again from the roots before the present one. `earlier` is as much of that chain as could be
    /// had, oldest first.
    pub fn take_earlier_roots(&self, earlier: &[Verified<Root>]) -> Revision {
        let oldest = earlier.first().unwrap_or(self.trust.root);
        let mut epoch = Epoch::begin(oldest);
        // Anyone can hide a root, and a missing one may have had any keys. So a chain that does not go back to version
        // 1 is treated as beginning with a revocation.
        if oldest.version() > 1 {
            epoch.revoke_timestamp_keys(oldest);
        }
        for root in earlier.iter().chain([self.trust.root]) {
            epoch.take_root(root, self.trust.auditors);
        }
        let mut history = self.history.clone();
        history.epoch = epoch;
        history.began_late = false;
        Revision { history }
    }

    /// Whether another root with the present version could be the cause: clients on its side of the fork would
    /// accept what is badly signed here.
    pub fn could_be_a_fork(&self, problem: &Unverifiable) -> bool {
        problem.cause == Cause::BadSignature
    }

    /// `twin` is a second valid root with the present version. The auditor stays on its own chain.
    pub fn convict_root(&self, twin: &Verified<Root>) -> Findings {
        let mut findings = Findings::default();
        findings.add(Finding::two_roots(twin.version()));
        findings
    }

    /// Takes the present root again, since a change of `co_auditors` can alter which keys count as revoked. None if the
    /// epoch stays as it is.
    pub fn review_the_root(&self) -> Option<Revision> {
        let revision = self.take_root(self.trust.root);
        (revision.history.epoch != self.history.epoch).then_some(revision)
    }
}
