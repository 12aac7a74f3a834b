//! Stored role files that have been parsed. A delegator is on the way to many targets, and may be large.

use std::{collections::HashMap, sync::Arc};

use parking_lot::{Mutex, MutexGuard};
use tuf_auditor_core::{
    digest::Digest,
    fault::Fault,
    limits::DEEPEST_JSON,
    serving::{RoleFile, StoredFile},
    tuf::{Envelope, Targets},
};

use crate::store::Store;

/// Of the files. Twice the default of `max_role_size`, so that a large role does not push out its delegator.
const MOST_BYTES: u64 = 256 << 20;
const MOST_ROLES_WITHOUT_DELEGATIONS: usize = 1024;

/// Clones share their contents.
#[derive(Clone, Default)]
pub struct ParsedRoles(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    by_sha256: HashMap<Digest, Parsed>,
    bytes: u64,
    without_delegations: usize,
}

struct Parsed {
    role: Arc<Targets>,
    bytes: u64,
    was_used: bool,
}

impl ParsedRoles {
    pub fn read(store: &Store, role: &RoleFile) -> Result<Targets, Fault> {
        Ok(Targets::from_envelope(&Envelope::parse(&store.blob(&role.file.blob)?, DEEPEST_JSON)?)?)
    }

    pub fn get(&self, store: &Store, file: &RoleFile) -> Result<Arc<Targets>, Fault> {
        if let Some(parsed) = self.contents().by_sha256.get_mut(&file.file.sha256) {
            parsed.was_used = true;
            return Ok(parsed.role.clone());
        }
        let role = Arc::new(Self::read(store, file)?);
        self.insert(&file.file, role.clone());
        Ok(role)
    }

    pub(super) fn insert(&self, file: &StoredFile, role: Arc<Targets>) {
        let mut contents = self.contents();
        if contents.bytes + file.length > MOST_BYTES
            || contents.without_delegations >= MOST_ROLES_WITHOUT_DELEGATIONS
        {
            contents.keep_delegators(|_| true);
        }
        if contents.bytes + file.length > MOST_BYTES {
            *contents = Contents::default();
        }
        contents.bytes += file.length;
        contents.without_delegations += usize::from(role.delegations.is_empty());
        contents.by_sha256.insert(file.sha256, Parsed { role, bytes: file.length, was_used: true });
    }

    /// After a piece of work. Only the delegators that it has used are left for the next.
    pub fn shrink(&self) {
        self.contents().keep_delegators(|parsed| std::mem::take(&mut parsed.was_used));
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock()
    }
}

impl Contents {
    fn keep_delegators(&mut self, is_wanted: impl Fn(&mut Parsed) -> bool) {
        self.by_sha256.retain(|_, parsed| !parsed.role.delegations.is_empty() && is_wanted(parsed));
        self.bytes = self.by_sha256.values().map(|parsed| parsed.bytes).sum();
        self.without_delegations = 0;
    }
}
