//! Checks the proof that two roots have one version. No reset excuses that.

use super::{Evidence, require, verify::chain_from};
use crate::{
    audit::{Finding, ViolationKind},
    fault::{Checked, malformed},
    limits::DEEPEST_JSON,
    tuf::{Root, Verified},
};

impl Evidence {
    pub(super) fn verify_two_roots(&self, trusted: Verified<Root>, twin: &str) -> Checked<String> {
        let known = self.earlier.as_ref().and_then(|earlier| earlier.root.as_deref());
        let known = known.ok_or_else(|| malformed("the evidence shows only one root"))?;
        require(self.kind == ViolationKind::Equivocation, "the exhibits do not fit the kind of violation")?;
        let first = trusted.version();
        let version = version_of(known)?;
        require(first <= version, "the given root is later than the two that differ; give an earlier one")?;

        if first == version {
            // The trusted root may be on either side of the fork, so it is compared with whichever root is not itself.
            let is_known =
                Root::trust(known.as_bytes(), DEEPEST_JSON)?.envelope.digest() == trusted.envelope.digest();
            let other = if is_known { twin } else { known };
            trusted.twin(None, other.as_bytes(), DEEPEST_JSON)?;
        } else {
            let before = self.roots.iter().filter(|text| version_of(text).is_ok_and(|found| found < version));
            let chain = chain_from(trusted, before)?;
            let previous = &chain[chain.len() - 1];
            let known =
                previous.next(known.as_bytes(), DEEPEST_JSON).map_err(|problem| problem.at("earlier"))?;
            known
                .twin(Some(previous), twin.as_bytes(), DEEPEST_JSON)
                .map_err(|problem| problem.at("offending"))?;
        }
        Ok(format!("by the repository's own root keys, {}", Finding::two_roots(version).message))
    }
}

fn version_of(root: &str) -> Checked<u64> {
    Ok(Root::trust(root.as_bytes(), DEEPEST_JSON)?.version())
}
