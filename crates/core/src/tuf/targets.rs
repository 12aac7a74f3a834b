//! The targets role, top-level or delegated.

use std::collections::BTreeMap;

use super::{Content, Delegations, Envelope, Header, Json};
use crate::fault::{Checked, Quoted, malformed};

#[derive(Clone, Debug)]
pub struct Targets {
    pub header: Header,
    pub targets: BTreeMap<String, Content>,
    pub delegations: Delegations,
}

impl Targets {
    pub fn from_envelope(envelope: &Envelope) -> Checked<Self> {
        let signed = envelope.signed().object()?;
        let header = Header::parse(&signed, "targets")?;
        let targets = signed.required("targets", |targets| {
            let entry = |path: &str, entry| {
                Ok((path.to_owned(), target(entry).map_err(|problem| problem.at(Quoted(path)))?))
            };
            targets.members()?.map(|(path, value)| entry(&path, value)).collect()
        })?;
        Ok(Self { header, targets, delegations: Delegations::parse(&signed)? })
    }
}

fn target(entry: Json) -> Checked<Content> {
    let content = Content::parse(&entry.object()?)?;
    if content.length.is_none() || content.hashes.is_empty() {
        return Err(malformed("a target needs a length and hashes"));
    }
    Ok(content)
}
