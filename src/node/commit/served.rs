//! Keeps the served copy of the last signed timestamp usable. Nothing is signed here.

use anyhow::{Context, Result};

use super::Committer;
use crate::{
    audit::Authentic, limits::DEEPEST_JSON, node::polling::Memory, signer, store::Latest, tuf::Signature,
};

impl Committer<'_> {
    /// Gives the stored counter-signature of `current`. A new root may have relabelled the keys since it was
    /// made, or the repository may have added signatures.
    pub fn serve(&mut self, current: &Authentic) -> Result<Signature> {
        let latest = self.head.latest.clone().filter(|latest| latest.timestamp_sha256 == current.digest());
        let latest = latest.context("the current timestamp is not the last signed one")?;
        let countersignature = Signature {
            keyid: signer::keyid(&self.signer.public, Some(self.root)),
            ..latest.countersignature.clone()
        };
        let mut envelope = current.envelope.clone();
        if let Ok(served) = self.judge().trust.authenticate(latest.timestamp.as_bytes(), DEEPEST_JSON) {
            envelope.merge_signatures(served.envelope.signatures.clone());
        }
        envelope.merge_signatures([countersignature.clone()]);
        let timestamp = envelope.to_json();
        if timestamp != latest.timestamp {
            let updated = Latest { countersignature: countersignature.clone(), timestamp, ..latest };
            self.commit(|_, transaction| transaction.put_latest(updated))?;
        }
        Ok(countersignature)
    }
}
