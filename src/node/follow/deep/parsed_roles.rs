//! Stored role files that have been parsed. A delegator is on the way to many targets, and may be large.

use std::{cell::Cell, sync::Arc};

use parking_lot::Mutex;
use tuf_auditor_core::{
    digest::Digest,
    fault::Fault,
    limits::DEEPEST_JSON,
    serving::{RoleFile, StoredFile},
    tuf::{Envelope, Targets},
};

use crate::{
    cache::{SizedCache, sized_cache},
    store::Store,
};

/// Of the files. Twice the default of `max_role_size`, so that a large role does not push out its delegator.
const MOST_BYTES: u64 = 256 << 20;
/// A role that delegates nothing counts for at least this much, so that no more than 1,024 of those are kept.
const SMALLEST_ROLE_WITHOUT_DELEGATIONS: u64 = MOST_BYTES / 1024;

/// By the SHA-256 of each file. Clones share their contents.
#[derive(Clone)]
pub struct ParsedRoles(Arc<Mutex<SizedCache<Digest, ParsedRole>>>);

struct ParsedRole {
    role: Arc<Targets>,
    /// Since the last [`ParsedRoles::shrink`].
    was_used: Cell<bool>,
}

impl Default for ParsedRoles {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(sized_cache(MOST_BYTES))))
    }
}

impl ParsedRoles {
    pub fn read(store: &Store, role: &RoleFile) -> Result<Targets, Fault> {
        Ok(Targets::from_envelope(&Envelope::parse(&store.blob(&role.file.blob)?, DEEPEST_JSON)?)?)
    }

    pub fn get(&self, store: &Store, file: &RoleFile) -> Result<Arc<Targets>, Fault> {
        if let Some((parsed, _)) = self.0.lock().get(&file.file.sha256) {
            parsed.was_used.set(true);
            return Ok(parsed.role.clone());
        }
        let role = Arc::new(Self::read(store, file)?);
        self.insert(&file.file, role.clone());
        Ok(role)
    }

    pub(super) fn insert(&self, file: &StoredFile, role: Arc<Targets>) {
        let smallest = if role.delegations.is_empty() { SMALLEST_ROLE_WITHOUT_DELEGATIONS } else { 0 };
        let parsed = ParsedRole { role, was_used: Cell::new(true) };
        // The cache would refuse a role above half of its size, which would then be parsed for each target.
        self.0.lock().insert(file.sha256, (parsed, file.length.clamp(smallest, MOST_BYTES / 2)));
    }

    /// Ends a piece of work. Only the delegators that this work has used are kept for the next.
    pub fn shrink(&self) {
        self.0.lock().retain(|_, (parsed, _)| !parsed.role.delegations.is_empty() && parsed.was_used.take());
    }
}
