//! One model for the four delegation formats: TUF 1.0, TAP 15, TAP 3 and TAP 3's 2016 draft.

use std::{collections::BTreeSet, sync::Arc};

use super::{Json, Object, Scope, Signers, scope::refuse_long, signers::KeyRing};
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, malformed},
};

/// The most bytes in a delegated role's name, or in the name prefix of bins. The prefix is copied into every bin's
/// name, so a long one would multiply in memory.
pub(super) const LONGEST_NAME: usize = 1024;

/// A role as its delegator sees it.
#[derive(Clone, Debug)]
pub struct Delegate {
    /// The name of the role's file and of its leaf. In the draft of TAP 3, several roles may share one file.
    pub role: Arc<str>,
    pub signers: Signers,
}

impl Delegate {
    pub(super) fn new(role: String, signers: Signers) -> Checked<Self> {
        // Such a role's file would take the place of the top-level one in a client's directory.
        if ["", "root", "timestamp", "snapshot", "targets"].contains(&role.as_str()) {
            return Err(malformed(format!("a delegated role cannot be named {}", Quoted(&role))));
        }
        refuse_long(&role, LONGEST_NAME)?;
        Ok(Self { role: role.into(), signers })
    }

    /// Equal for two delegates exactly when the same file and signatures satisfy both.
    pub fn identity(&self) -> Digest {
        Digest::of(format!("{}{}", self.signers.identity(), self.role))
    }
}

#[derive(Clone, Debug)]
pub struct Delegation {
    pub scope: Scope,
    pub terminating: bool,
    /// The roles that are delegated to, in order of priority.
    pub delegates: Vec<Delegate>,
    pub agreement: usize,
    /// The draft of TAP 3 ends the search when only some of the roles list a target.
    pub dissent_is_fatal: bool,
}

impl Delegation {
    pub(super) fn new(entry: &Object, delegates: Vec<Delegate>, agreement: usize) -> Checked<Self> {
        if agreement == 0 || agreement > delegates.len() {
            return Err(malformed(format!(
                "a delegation needs {agreement} of {} roles to agree",
                delegates.len()
            )));
        }
        let terminating = entry.optional("terminating", Json::boolean)?.unwrap_or(false);
        Ok(Self { scope: Scope::parse(entry)?, terminating, delegates, agreement, dissent_is_fatal: false })
    }
}

/// The succinct hash bins of TAP 15. There can be 2^32 bins, so each is computed when needed and they are never listed.
#[derive(Clone, Debug)]
pub struct Bins {
    pub prefix: String,
    pub bit_length: u32,
    pub signers: Signers,
}

impl Bins {
    pub(super) fn parse(entry: &Object, ring: &KeyRing) -> Checked<Self> {
        let Ok(bit_length @ 1..=32) = u32::try_from(entry.required("bit_length", Json::unsigned)?) else {
            return Err(malformed("bit_length must be from 1 to 32"));
        };
        let prefix = entry.required("name_prefix", Json::owned_string)?;
        refuse_long(&prefix, LONGEST_NAME)?;
        Ok(Self { prefix, bit_length, signers: Signers::parse(entry, ring)? })
    }

    pub fn count(&self) -> u64 {
        1 << self.bit_length
    }

    pub fn name(&self, number: u64) -> String {
        format!("{}-{number:0width$x}", self.prefix, width = self.bit_length.div_ceil(4) as usize)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        let number = u64::from_str_radix(name.rsplit_once('-')?.1, 16).ok()?;
        (number < self.count() && self.name(number) == name).then_some(number)
    }

    pub fn delegate(&self, number: u64) -> Delegate {
        Delegate { role: self.name(number).into(), signers: self.signers.clone() }
    }

    pub fn delegation(&self, number: u64) -> Delegation {
        Delegation {
            scope: Scope::Bin { bit_length: self.bit_length, number },
            // TAP 15 says that a bin is not terminating, but python-tuf ends its search here. A target that python-tuf
            // would not find must not be installed, so this follows python-tuf.
            terminating: true,
            delegates: vec![self.delegate(number)],
            agreement: 1,
            dissent_is_fatal: false,
        }
    }
}

/// Fails if a name is listed twice, since that one role or repository would count twice towards an agreement.
pub(super) fn refuse_repeats<'a>(mut names: impl Iterator<Item = &'a str>) -> Checked<()> {
    let mut seen = BTreeSet::new();
    match names.find(|name| !seen.insert(*name)) {
        Some(name) => Err(malformed(format!("{} is listed twice", Quoted(name)))),
        None => Ok(()),
    }
}
