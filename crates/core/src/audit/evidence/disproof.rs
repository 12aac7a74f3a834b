//! What evidence from an auditor means for a client that is about to take a release.

use super::{Evidence, Exhibit, require};
use crate::{
    audit::{ViolationKind, finding::SNAPSHOT},
    digest::Digest,
    fault::{Checked, malformed},
    limits::DEEPEST_JSON,
    tuf::{KeySet, Root, Snapshot, Timestamp, Verified},
};

/// Verified evidence against one timestamp.
pub struct Disproof {
    /// What the evidence proves, in one sentence.
    pub proved: String,
    /// If the evidence shows only that the snapshot was swapped, the digest of the audited snapshot. The timestamp may
    /// still be used with that one.
    pub spares: Option<Digest>,
}

impl Evidence {
    /// Verifies that this evidence proves a violation by `timestamp`. If the caller has no `root`, the newest root in
    /// the evidence is trusted. A pinned auditor could then make up a proof, but ignoring a real proof for want of a
    /// root would be worse.
    pub fn disprove(
        &self,
        timestamp: &Timestamp,
        root: Option<&Verified<Root>>,
        auditors: &KeySet,
    ) -> Checked<Disproof> {
        let shows_it = |exhibit: &Exhibit| {
            Timestamp::parse(exhibit.timestamp.as_bytes(), DEEPEST_JSON)
                .is_ok_and(|shown| shown.digest() == timestamp.digest())
        };
        let is_an_equivocation = self.kind == ViolationKind::Equivocation;
        let is_its_rival = is_an_equivocation && self.earlier.as_ref().is_some_and(shows_it);
        require(
            self.offending.root.is_none() && (shows_it(&self.offending) || is_its_rival),
            "the evidence is not about this timestamp",
        )?;
        let root = match root {
            Some(root) => root.clone(),
            None => {
                let newest = self.roots.last().ok_or_else(|| malformed("the evidence has no root"))?;
                Root::trust(newest.as_bytes(), DEEPEST_JSON)?
            }
        };
        let auditors = Vec::from_iter(auditors.iter().map(ToString::to_string));
        // The caller's root may have raised a threshold since the earlier exhibit was signed, without revoking
        // anything. So if the proof fails under that root, it is tried again from an older one.
        let proved = self.verify_from(root.clone(), &auditors).or_else(|problem| {
            self.oldest_root_that_leads_to(&root)
                .map_or(Err(problem), |oldest| self.verify_from(oldest, &auditors))
        })?;
        let mut spares = None;
        if is_an_equivocation && self.role.as_deref() == Some(SNAPSHOT) {
            let audited = self.earlier.as_ref().and_then(|earlier| earlier.snapshot.as_deref());
            spares = Some(
                Snapshot::parse(audited.unwrap_or_default().as_bytes(), DEEPEST_JSON)?.envelope.digest(),
            );
        }
        Ok(Disproof { proved, spares })
    }

    /// The oldest root in the evidence that can be verified backwards from `root`. None unless the evidence includes
    /// `root` itself, since it could otherwise leave out a revocation that `root` made.
    fn oldest_root_that_leads_to(&self, root: &Verified<Root>) -> Option<Verified<Root>> {
        let is_it = |text: &String| {
            Root::parse(text.as_bytes(), DEEPEST_JSON)
                .is_ok_and(|it| it.envelope.digest() == root.envelope.digest())
        };
        let mut oldest: Option<Verified<Root>> = None;
        for text in self.roots[..self.roots.iter().position(is_it)?].iter().rev() {
            let Ok(previous) = oldest.as_ref().unwrap_or(root).previous(text.as_bytes(), DEEPEST_JSON) else {
                break;
            };
            oldest = Some(previous);
        }
        oldest
    }
}
