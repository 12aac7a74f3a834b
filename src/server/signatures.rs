//! Prepared answers for the route that every client asks.

use std::collections::HashMap;

use anyhow::Result;
use bytes::Bytes;
use parking_lot::RwLock;
use serde_json::json;
use tuf_auditor_core::digest::Digest;

use crate::store::Store;

const MOST_ANSWERS: usize = 256;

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
#[derive(Default)]
pub struct SignatureCache(RwLock<HashMap<Digest, (u64, SignatureAnswer)>>);

impl SignatureCache {
    pub fn get(&self, generation: u64, digest: Digest) -> Option<SignatureAnswer> {
        let answers = self.0.read();
        answers.get(&digest).filter(|(held, _)| *held == generation).map(|(_, answer)| answer.clone())
    }

    pub fn put(&self, generation: u64, digest: Digest, answer: SignatureAnswer) {
        let mut answers = self.0.write();
        if answers.len() >= MOST_ANSWERS {
            answers.clear();
        }
        answers.insert(digest, (generation, answer));
    }
}
