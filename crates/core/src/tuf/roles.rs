//! The fields that every role has, and the timestamp and snapshot roles.

use std::borrow::Cow;

use super::{Envelope, Json, MerkleRoot, MetaFile, Object, Shape, ShapeKind};
use crate::{
    digest::Digest,
    fault::{Cause, Checked, Quoted, malformed},
};

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub version: u64,
    pub expires: jiff::Timestamp,
}

impl Header {
    pub(super) fn parse(signed: &Object, role: &str) -> Checked<Self> {
        signed.refuse_other_spellings(&["_type", "version", "expires", "meta", "merkle_root"])?;
        let found = signed.required("_type", Json::string)?;
        if !found.eq_ignore_ascii_case(role) {
            return Err(malformed(format!(
                "_type is {}, where {role} metadata was expected",
                Quoted(&found)
            )));
        }
        match signed.optional("spec_version", Json::string)? {
            Some(version) if version.split('.').next() != Some("1") => {
                Err(malformed(format!("spec_version is {}; only TUF 1.x is read", Quoted(&version))))
            }
            // The 2016 draft of TAP 3 has no spec_version, so only a root must name one.
            None if role == "root" => Err(malformed(
                "no spec_version: this is a pre-1.0 dialect of TUF, such as Notary v1 or Hackage, \
                 whose keys and signatures are not supported",
            )),
            _ => Ok(Self {
                version: signed.required("version", Json::positive)?,
                expires: signed.required("expires", date)?,
            }),
        }
    }

    pub fn check_expiry(&self, role: &str, now: jiff::Timestamp) -> Checked<()> {
        if now < self.expires {
            return Ok(());
        }
        Err(Cause::Expired.because(format!("{role} version {} expired at {}", self.version, self.expires)))
    }
}

fn date(value: Json) -> Checked<jiff::Timestamp> {
    let text = value.string()?;
    match text.parse() {
        Ok(time) => Ok(time),
        // A common way to say "never" lies just past the last time that jiff can hold.
        Err(_) if text.starts_with("9999-12-3") && jiff::fmt::temporal::Pieces::parse(&*text).is_ok() => {
            Ok(jiff::Timestamp::MAX)
        }
        Err(_) => Err(malformed(format!("{} is not an RFC 3339 date", Quoted(&text)))),
    }
}

#[derive(Clone, Debug)]
pub struct Timestamp {
    pub envelope: Envelope,
    pub header: Header,
    pub shape: Shape,
}

impl Timestamp {
    pub fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let envelope = Envelope::parse(bytes, max_depth)?;
        let signed = envelope.signed().object()?;
        let header = Header::parse(&signed, "timestamp")?;
        let shape = Shape::parse(&signed)?;
        Ok(Self { envelope, header, shape })
    }

    pub fn is_plain(&self) -> bool {
        self.shape.kind() == ShapeKind::Plain
    }

    /// How it names its snapshot, if it names one.
    pub fn snapshot(&self) -> Option<&MetaFile> {
        match &self.shape {
            Shape::Plain { snapshot } => Some(snapshot),
            Shape::SortedTree { snapshot, .. } | Shape::PrefixTree { snapshot, .. } => snapshot.as_ref(),
        }
    }

    pub fn merkle_root(&self) -> Option<MerkleRoot> {
        match self.shape {
            Shape::Plain { .. } => None,
            Shape::SortedTree { root, .. } => Some(MerkleRoot::Sorted(root)),
            Shape::PrefixTree { root, .. } => Some(MerkleRoot::Prefix(root)),
        }
    }

    /// The root that its Merkle files lead to, if it has those.
    pub fn sorted_root(&self) -> Option<Digest> {
        match self.shape {
            Shape::SortedTree { root, .. } => Some(root),
            Shape::Plain { .. } | Shape::PrefixTree { .. } => None,
        }
    }

    pub fn version(&self) -> u64 {
        self.header.version
    }

    pub fn digest(&self) -> Digest {
        self.envelope.digest()
    }

    pub fn pins_snapshot(&self) -> bool {
        self.snapshot().is_some_and(|listed| listed.content.is_pinned())
    }

    /// Whether it names a snapshot without a hash, so that another of that version would fit too.
    pub fn names_snapshot_loosely(&self) -> bool {
        self.snapshot().is_some_and(|listed| !listed.content.is_pinned())
    }

    /// The number in the names of this timestamp's Merkle files, listing and delta.
    pub fn tree_version(&self) -> u64 {
        self.snapshot().map_or(self.header.version, |snapshot| snapshot.version)
    }
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub envelope: Envelope,
    pub header: Header,
}

impl Snapshot {
    pub fn parse(bytes: &[u8], max_depth: usize) -> Checked<Self> {
        let envelope = Envelope::parse(bytes, max_depth)?;
        let header = Header::parse(&envelope.signed().object()?, "snapshot")?;
        Ok(Self { envelope, header })
    }

    /// Sections 5.5.2 and 5.5.4: the file must be the one that the timestamp names.
    pub fn parse_listed(bytes: &[u8], listed: &MetaFile, max_depth: usize) -> Checked<Self> {
        listed.content.check(bytes)?;
        let snapshot = Self::parse(bytes, max_depth)?;
        listed.check_version(&snapshot.header)?;
        Ok(snapshot)
    }

    /// File names and their entries, in ascending order.
    pub fn entries(&self) -> Checked<impl Iterator<Item = (Cow<'_, str>, Json<'_>)>> {
        self.envelope.signed().object()?.required("meta", Json::members)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::tuf::Canonical;

    fn header(changes: serde_json::Value, role: &str) -> Checked<Header> {
        let mut signed = json!({"_type": "Timestamp", "version": 1, "expires": "2030-01-01T00:00:00Z"});
        signed.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        Header::parse(&Canonical::of(&signed)?.json().object()?, role)
    }

    #[test]
    fn dates_have_fractions_and_offsets() {
        let expires = |text: &str| header(json!({"expires": text}), "timestamp").map(|header| header.expires);
        assert_eq!(
            expires("2021-12-18T13:28:12.99008-06:00").unwrap().to_string(),
            "2021-12-18T19:28:12.99008Z"
        );
        assert_eq!(expires("9999-12-31T23:59:59Z").unwrap(), jiff::Timestamp::MAX);
        assert!(expires("2030-01-01").is_err());
    }

    #[test]
    fn old_dialects_are_named() {
        assert!(header(json!({"_type": "Root"}), "root").unwrap_err().message.contains("Notary v1"));
        assert!(header(json!({"spec_version": "2.0"}), "timestamp").is_err());
    }

    #[test]
    fn a_field_in_another_case_is_refused() {
        assert!(header(json!({"Meta": {}}), "timestamp").is_err());
        assert!(header(json!({"verſion": 9}), "timestamp").is_err());
        assert!(header(json!({"Other": 9}), "timestamp").is_ok());
    }
}
