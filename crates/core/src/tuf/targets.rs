//! The targets role, top-level or delegated.

use std::collections::BTreeMap;

use super::{Content, Delegations, Envelope, Header, Json, Object};
use crate::{
    digest::Digest,
    fault::{Checked, Quoted, Unverifiable, malformed},
};

#[derive(Clone, Debug)]
pub struct Targets {
    pub header: Header,
    pub targets: BTreeMap<String, Content>,
    /// The digest of each target's `custom`, for those that have one.
    pub customs: BTreeMap<String, Digest>,
    pub delegations: Delegations,
    /// The digests of the fields that can hold delegations or their keys, in any of the formats. Comparing them is a
    /// quick way to tell whether a role's delegations have changed.
    pub delegation_digests: Vec<Digest>,
}

impl Targets {
    pub fn from_envelope(envelope: &Envelope) -> Checked<Self> {
        let signed = envelope.signed().object()?;
        let header = Header::parse(&signed, "targets")?;
        let mut customs = BTreeMap::new();
        let targets = signed.required("targets", |targets| {
            let mut read = |path: &str, entry: Json| {
                let entry = entry.object()?;
                customs
                    .extend(entry.get("custom").map(|custom| (path.to_owned(), Digest::of(custom.as_str()))));
                Ok((path.to_owned(), target(&entry)?))
            };
            let at = |path: &str, problem: Unverifiable| problem.at(Quoted(path));
            targets.members()?.map(|(path, entry)| read(&path, entry).map_err(|it| at(&path, it))).collect()
        })?;
        let fields = ["delegations", "keys_for_delegations", "keys", "roles"].map(|name| signed.get(name));
        let delegation_digests = fields.into_iter().flatten().map(|it| Digest::of(it.as_str())).collect();
        Ok(Self { header, targets, customs, delegations: Delegations::parse(&signed)?, delegation_digests })
    }
}

fn target(entry: &Object) -> Checked<Content> {
    let content = Content::parse(entry)?;
    if content.length.is_none() || content.hashes.is_empty() {
        return Err(malformed("a target needs a length and hashes"));
    }
    Ok(content)
}
