//! The role files that the last deep audit verified.

use std::{collections::BTreeMap, rc::Rc};

use crate::{
    digest::Digest,
    fault::{Cause, Checked, Fault},
    limits::DEEPEST_JSON,
    store::Store,
    tuf::{Delegate, Envelope, RoleLoader, Targets},
};

const MOST_PARSED_ROLES: usize = 1024;

pub struct CachedRoles<'a> {
    store: &'a Store,
    parsed: BTreeMap<Digest, Rc<Targets>>,
}

impl<'a> CachedRoles<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, parsed: BTreeMap::new() }
    }

    pub fn parse(file: &[u8]) -> Checked<Targets> {
        Targets::from_envelope(&Envelope::parse(file, DEEPEST_JSON)?)
    }

    fn by_identity(&mut self, identity: Digest) -> Result<Rc<Targets>, Fault> {
        if let Some(role) = self.parsed.get(&identity) {
            return Ok(role.clone());
        }
        let (_, file) = self
            .store
            .cached_role(identity)?
            .ok_or_else(|| Cause::MissingFile.because("the role is not verified"))?;
        let role = Rc::new(Self::parse(&file)?);
        if self.parsed.len() >= MOST_PARSED_ROLES {
            self.parsed.pop_last();
        }
        self.parsed.insert(identity, role.clone());
        Ok(role)
    }
}

impl RoleLoader for CachedRoles<'_> {
    fn load(&mut self, delegate: &Delegate) -> Result<Rc<Targets>, Fault> {
        self.by_identity(delegate.identity())
    }
}
