//! What signed metadata says about another file: its version, length and hashes.

use std::collections::BTreeMap;

use blake2::{Blake2b, digest::consts::U32};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256, Sha512};

use super::{Header, Json, Object};
use crate::{
    digest::Digest,
    fault::{Cause, Checked},
};

/// The hash algorithms that this program can check, with the preferred one first.
const KNOWN_HASHES: [&str; 3] = ["sha256", "sha512", "blake2b-256"];

/// The fewest hex digits that a listed hash must have to be used in a file's name.
const SHORTEST_HASH: usize = 32;
const MOST_NAMES: usize = 6;

#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub length: Option<u64>,
    pub hashes: BTreeMap<String, String>,
}

impl Content {
    pub(super) fn parse(entry: &Object) -> Checked<Self> {
        let hashes = |hashes: Json| {
            hashes
                .members()?
                .map(|(name, hex)| Ok((name.into_owned(), hex.owned_string()?)))
                .collect::<Checked<_>>()
        };
        Ok(Self {
            length: entry.optional("length", Json::unsigned)?,
            hashes: entry.optional("hashes", hashes)?.unwrap_or_default(),
        })
    }

    /// A digest of the length and the hashes. Two values with the same identity accept the same files.
    pub fn identity(&self) -> Digest {
        Digest::of(serde_json::json!([self.length, self.hashes]).to_string())
    }

    /// Whether the hashes single out one file.
    pub fn is_pinned(&self) -> bool {
        self.known_hash().is_some()
    }

    pub fn known_hash(&self) -> Option<&str> {
        KNOWN_HASHES.into_iter().find_map(|name| self.hashes.get(name)).map(String::as_str)
    }

    /// The hashes that may begin the file's name under consistent snapshots, with the known algorithms first. A
    /// publisher could list any text and any number of hashes, so only hex counts, and at most `MOST_NAMES` are
    /// returned.
    pub fn hashes_for_names(&self) -> impl Iterator<Item = &str> {
        let is_a_hash = |text: &&str| text.len() >= SHORTEST_HASH && const_hex::check_raw(text);
        let known = KNOWN_HASHES.into_iter().filter_map(|name| self.hashes.get(name));
        let others = self
            .hashes
            .iter()
            .filter(|(name, _)| !KNOWN_HASHES.contains(&name.as_str()))
            .map(|(_, hash)| hash);
        known.chain(others).map(String::as_str).filter(is_a_hash).take(MOST_NAMES)
    }

    pub fn start_check(&self) -> ContentCheck<'_> {
        ContentCheck {
            expected: self,
            length: 0,
            sha256: self.hashes.contains_key("sha256").then(Sha256::new),
            sha512: self.hashes.contains_key("sha512").then(Sha512::new),
            blake2b: self.hashes.contains_key("blake2b-256").then(Blake2b::new),
        }
    }

    pub fn check(&self, bytes: &[u8]) -> Checked<()> {
        let mut check = self.start_check();
        check.update(bytes);
        check.finish()
    }
}

/// Checks a file as it streams past.
pub struct ContentCheck<'a> {
    expected: &'a Content,
    length: u64,
    sha256: Option<Sha256>,
    sha512: Option<Sha512>,
    blake2b: Option<Blake2b<U32>>,
}

impl ContentCheck<'_> {
    pub fn update(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.sha256.iter_mut().for_each(|hash| hash.update(bytes));
        self.sha512.iter_mut().for_each(|hash| hash.update(bytes));
        self.blake2b.iter_mut().for_each(|hash| hash.update(bytes));
    }

    pub fn finish(self) -> Checked<()> {
        let mismatch = |message: String| Err(Cause::HashMismatch.because(message));
        if let Some(length) = self.expected.length.filter(|&length| length != self.length) {
            return mismatch(format!("{} bytes, but the signed length is {length}", self.length));
        }
        if !self.expected.hashes.is_empty() && !self.expected.is_pinned() {
            return mismatch("the signed metadata lists no sha256, sha512 or blake2b-256 hash for it".into());
        }
        let found = [
            ("sha256", self.sha256.map(|hash| const_hex::encode(hash.finalize()))),
            ("sha512", self.sha512.map(|hash| const_hex::encode(hash.finalize()))),
            ("blake2b-256", self.blake2b.map(|hash| const_hex::encode(hash.finalize()))),
        ];
        for (algorithm, found) in found {
            if found.zip(self.expected.hashes.get(algorithm)).is_some_and(|(a, b)| !a.eq_ignore_ascii_case(b))
            {
                return mismatch(format!("its {algorithm} hash is not the signed one"));
            }
        }
        Ok(())
    }
}

/// An entry of a timestamp's or a snapshot's `meta`.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct MetaFile {
    pub version: u64,
    pub content: Content,
}

impl MetaFile {
    pub fn parse(entry: Json) -> Checked<Self> {
        let entry = entry.object()?;
        entry.refuse_other_spellings(&["version", "length", "hashes"])?;
        Ok(Self { version: entry.required("version", Json::unsigned)?, content: Content::parse(&entry)? })
    }

    pub(super) fn check_version(&self, header: &Header) -> Checked<()> {
        if header.version == self.version {
            return Ok(());
        }
        Err(Cause::HashMismatch
            .because(format!("version {}, where {} is listed", header.version, self.version)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_known_hash_must_match_and_an_unknown_one_is_not_enough() {
        let good = Digest::of("x").to_string();
        let passes = |hashes: &[(&str, &str)]| {
            let hashes = hashes.iter().map(|&(name, hex)| (name.into(), hex.into())).collect();
            Content { length: None, hashes }.check(b"x").is_ok()
        };
        assert!(passes(&[("sha256", &good), ("md5", "00")]));
        assert!(passes(&[("sha256", &good.to_uppercase())]));
        assert!(!passes(&[("sha256", &good), ("sha512", "00")]));
        assert!(!passes(&[("md5", "00")]));
    }
}
