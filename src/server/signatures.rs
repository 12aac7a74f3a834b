//! A cache of the answers of `signatures/DIGEST`, the route that every client asks.

use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;

use serde_json::json;
use tuf_auditor_core::digest::Digest;

use crate::{
    cache::{SizedCache, sized_cache},
    store::Store,
};

const MOST_ANSWERS: u64 = 256;

#[derive(Clone)]
pub enum SignatureAnswer {
    Signed(Bytes),
    Refused(Bytes),
}

impl SignatureAnswer {
    pub fn look_up(store: &Store, digest: Digest) -> Result<Option<Self>> {
        if let Some(signature) = store.countersignature(digest)? {
            return Ok(Some(Self::Signed(serde_json::to_vec(&signature)?.into())));
        }
        let Some(findings) = store.refusal(digest)? else {
            return Ok(None);
        };
        let body = json!({"verdict": findings.verdict(), "findings": findings.listed, "finding_count": findings.total()});
        Ok(Some(Self::Refused(body.to_string().into())))
    }
}

/// Each answer holds for one generation of the store.
pub struct SignatureCache(Mutex<SizedCache<Digest, (u64, SignatureAnswer)>>);

impl Default for SignatureCache {
    fn default() -> Self {
        Self(Mutex::new(sized_cache(MOST_ANSWERS)))
    }
}

impl SignatureCache {
    pub fn get(&self, generation: u64, digest: Digest) -> Option<SignatureAnswer> {
        let answers = self.0.lock();
        let ((held, answer), _) = answers.get(&digest)?;
        (*held == generation).then(|| answer.clone())
    }

    pub fn put(&self, generation: u64, digest: Digest, answer: SignatureAnswer) {
        self.0.lock().insert(digest, ((generation, answer), 1));
    }
}
